"""What a caller gave as particles, before any row of it is read. A job's memory is planned from this."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, Backend
from hpcparticles.data.catalog import Catalog
from hpcparticles.data.conversion import (
    as_length,
    convert,
    length_target,
    require_same_time,
    stated_unit,
    units_between,
)
from hpcparticles.data.domain import DomainOptions
from hpcparticles.data.particles import MASS_NAMES, ParticleFile, Particles, PointsLike
from hpcparticles.data.types import BoxLike, Comm, Flags, PathLike
from hpcparticles.data.unit_names import Unit, has_units, unit_named
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.adapters import as_particles
from hpcparticles.inputs.checks import checked_column, real_array
from hpcparticles.inputs.readers.column_units import AXIS_UNIT
from hpcparticles.inputs.readers.gadget_units import customary_unit
from hpcparticles.memory.limit import bytes_for_reading
from hpcparticles.parallel.agreement import require_agreement
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.parallel.communicator import Communicator, even_bounds

_NO_UNITS = Units()


class Column(NamedTuple):
    """One value for each particle: an array, a number, or the name of a field. None stands for the masses."""

    label: str  # as messages call it
    values: object
    signed: bool = False
    given_unit: Unit | None = None
    unit: Unit | None = None  # that it is converted to as it is read


def names_a_field(value: object) -> bool:
    """As against a length such as "2kpc"."""
    return isinstance(value, str) and value.strip()[:1] not in "-+.0123456789"


def field_of(particles: Particles, name: str) -> np.ndarray:
    if name in particles.fields:
        return particles.fields[name]
    if name.lower() in MASS_NAMES and particles.masses is not None:
        return particles.masses
    fields = [*particles.fields, name]
    raise InputError(f"the particles have no field {name!r}; ask read_particles for it with `fields={fields}`")


def _shaped(comm: Communicator, particles: Particles, dims: Collection[int], name: str) -> Particles:
    """With positions of shape (N, d). A rank that has none may give any empty array."""
    array = real_array(particles.positions, name)
    own_width = array.shape[1] if array.ndim == 2 else int(array.size > 0)
    says_more = particles.units is not None or particles.box is not None or particles.lattice is not None
    width, any_says_more = comm.max(own_width), comm.any(says_more)
    if any_says_more:
        require_agreement(comm, {name: particles})
    given_shape = array.shape
    if array.ndim == 1 and (width == 1 or not array.size):
        array = array.reshape(len(array), width or max(dims))
    if array.ndim != 2 or array.shape[1] not in dims or array.shape[1] != (width or max(dims)):
        wanted = " or ".join(f"(N, {count})" for count in dims)
        raise InputError(f"{name} must have shape {wanted}, the same on every rank, not {given_shape}")
    return particles if array is particles.positions else dataclasses.replace(particles, positions=array)


def _require_known_time(points: object, first: Units, name: str) -> None:
    """Astropy cannot say that a length is comoving, and one over h usually is."""
    unit = stated_unit(points) if hasattr(points, "unit") else None
    if unit and unit.h_power:
        units_between(Units(str(unit)), first, name)


def _fields_in(comm: Communicator, path: PathLike, memory: float | str | None, *names: str) -> dict[str, Any]:
    from hpcparticles.inputs.readers.dispatch import read_particles  # h5py is slow to load

    read = read_particles(path, fields=names, ids=False, memory=bytes_for_reading(memory), comm=cast(Comm, comm))
    return {"fields": read.fields, "field_units": read.field_units}


@dataclass(frozen=True)
class ParticleInput:
    comm: Communicator
    name: str  # as messages call the points
    particles: Particles  # this rank's rows, or only the header of the `file`
    file: ParticleFile | None
    bounds: list[int]  # each rank's first row, and the length of all
    units: Units
    asked: DomainOptions
    columns: Mapping[str, Column] = field(default_factory=dict)
    scale: float = 1  # takes the positions of a second set to the unit of the first
    read_fields: Callable[..., dict[str, Any]] | None = None  # of a file that was named, and is read whole

    @classmethod
    def of(
        cls,
        comm: Communicator,
        given: PointsLike,
        dims: Collection[int],
        box: BoxLike | None = None,
        periodic: Flags | None = None,
        lattice: ArrayLike | None = None,
        origin: ArrayLike | None = None,
        name: str = "positions",
        memory: float | str | None = None,
    ) -> ParticleInput:
        held = as_particles(comm, given, memory)
        file = held if isinstance(held, ParticleFile) else None
        particles = _shaped(comm, held.header if isinstance(held, ParticleFile) else held, dims, name)
        bounds = even_bounds(file.total, comm.size) if file else comm.bounds(len(particles.positions))
        units = particles.units or _NO_UNITS
        lengths = {"box": box, "lattice": lattice, "origin": origin}
        plain = {what: as_length(value, units, what) for what, value in lengths.items() if value is not None}
        read_fields = None
        if file is None and isinstance(given, str | os.PathLike):
            read_fields = functools.cache(functools.partial(_fields_in, comm, given, memory))
        asked = DomainOptions(periodic=periodic, **plain)
        return cls(comm, name, particles, file, bounds, units, asked, read_fields=read_fields)

    def second_set(self, given: PointsLike, name: str) -> ParticleInput:
        """Further points, such as `at` or `queries`, which are read in the unit of these."""
        if isinstance(given, Catalog):
            require_same_time(given.units or Units(), self.units)
        if unit := has_units(given):  # an array's unit is physical unless it says otherwise, as any length's is
            _require_known_time(given, self.units, name)
            given = as_length(given, self.units, name)
        other = ParticleInput.of(self.comm, given, [self.dims], name=name)
        own = other.units
        if self.units.length and (axis_unit := other.particles.parameters.get(AXIS_UNIT)):
            raise InputError(
                f"{name} are in {axis_unit}, which does not convert to {self.units.length}; "
                "to use them as they are, choose them with `columns`"
            )
        if unit or own.length is None:
            return dataclasses.replace(other, units=self.units.overridden(mass=own.mass))
        units = dataclasses.replace(self.units, mass=own.mass, velocity_shift=own.velocity_shift)
        return dataclasses.replace(other, units=units, scale=self.scale_of(own, name))

    def scale_of(self, units: Units, name: str) -> float:
        """One length of a second set of points, in the unit of these."""
        if units.length is None or (self.units.length is None and units.assumed):  # a custom yields to the first set
            return 1.0
        target = length_target(self.units, unit_named(units.length), name)
        return convert(1.0, units._length_unit(), target, units_between(units, self.units, name), name)

    @property
    def count(self) -> int:
        """Of the rows on all ranks."""
        return self.bounds[-1]

    @property
    def own_rows(self) -> range:
        return range(*self.bounds[self.comm.rank : self.comm.rank + 2])

    @property
    def dims(self) -> int:
        return self.particles.positions.shape[1]

    @property
    def held_bytes(self) -> int:
        """Of what has been read from a file already."""
        particles = self.particles
        arrays = [particles.positions, particles.masses, particles.ids, *particles.fields.values()]
        return sum(each.nbytes for each in arrays if each is not None) if particles.parameters.get("input") else 0

    def with_fields(self, names: Iterable[object]) -> ParticleInput:
        """Asks an open or named file for those of the values that are the names of fields."""
        names = [name for name in names if isinstance(name, str)]
        if self.read_fields and not set(names) <= set(self.particles.fields):
            read = self.read_fields(*dict.fromkeys([*self.particles.fields, *names]))
            return dataclasses.replace(self, particles=dataclasses.replace(self.particles, **read))
        if self.file is None or not names:
            return self
        file = self.file._with_fields(names)
        return dataclasses.replace(self, file=file, particles=file.header)

    def with_columns(self, columns: Mapping[str, Column]) -> ParticleInput:
        if not columns:
            return self
        asked = self.with_fields(column.values for column in columns.values())
        return dataclasses.replace(asked, columns={**self.columns, **columns})

    def with_masses(self, masses: ArrayLike | None) -> ParticleInput:
        """With the column "mass", unless all masses are 1. The caller's come before the particles' own."""
        if not self.comm.any(masses is not None or self.particles.masses is not None):
            return self
        given = stated_unit(masses)
        linear = given and given._replace(is_logarithmic=False)
        column = Column("masses", masses, False, given, linear)
        units = self.units.overridden(mass=linear and str(linear))
        return dataclasses.replace(self, units=units, columns={"mass": column, **self.columns})

    def unit_of(self, values: object) -> Unit | None:
        """Of an array, or of a field that has been asked for."""
        if not isinstance(values, str):
            return stated_unit(values)
        if unit := stated_unit(self.particles.fields.get(values)):
            return unit
        text = self.particles.field_units.get(values)
        if text is None and values.lower() in MASS_NAMES and self.particles.units:
            text = self.particles.units.mass
        return unit_named(text) if text else None

    def length_column(self, label: str, values: object) -> Column:
        """An array, a length or the name of a field, in the unit of the positions."""
        if not names_a_field(values):
            return Column(label, as_length(values, self.units, label))
        given = self.with_fields([values]).unit_of(values)
        return Column(label, values, False, given, given and length_target(self.units, given, label))

    def value_column(self, label: str, values: object) -> Column:
        """In its own unit, but that a velocity which Gadget stores over √a becomes the peculiar one."""
        given = self.with_fields([values]).unit_of(values)
        if given is None and isinstance(values, str):
            given = customary_unit(self.particles, values, self.units)
        is_over_root_a = given is not None and given.a_power == 0.5
        return Column(label, values, True, given, given._replace(a_power=0) if given and is_over_root_a else given)

    def vector_columns(self, names: Sequence[str]) -> dict[str, Column]:
        """The components of a vector, in the unit of the first."""
        asked = self.with_fields(names)
        units = [asked.unit_of(name) for name in names]
        if any(units) and not all(units):
            raise InputError(f"only some of the fields {', '.join(names)} have a unit")
        return {name: Column(name, name, True, unit, units[0]) for name, unit in zip(names, units)}

    def loaded(self) -> ParticleInput:
        """With this rank's share of the file in memory."""
        if self.file is None:
            return self
        return dataclasses.replace(self, file=None, particles=self.file._own_share(self.comm))

    def converted(self, column: Column, values: Any) -> Array:  # noqa: ANN401 - any kind of array
        array = real_array(values, column.label)
        if column.given_unit and column.unit:
            return convert(array, column.given_unit, column.unit, self.units, column.label)
        return array

    def _column(self, backend: Backend, column: Column, particles: Particles, rows: range) -> Array:
        is_own = column.values is None or isinstance(column.values, str)
        values = field_of(particles, column.values) if isinstance(column.values, str) else column.values
        if values is None:
            values = 1.0 if particles.masses is None else particles.masses
        array, own = real_array(values, column.label), self.own_rows
        if array.ndim and not (self.file and is_own):
            if array.shape != (len(own),):
                raise InputError(
                    f"{column.label} must have one entry for each of the {len(own)} particles, not shape {array.shape}"
                )
            array = array[rows.start - own.start : rows.stop - own.start]
        array = self.converted(column, array)
        return checked_column(backend, array, len(rows), rows.start, column.label, column.signed)

    def read_column(self, backend: Backend, column: Column) -> Array:
        """For all of this rank's rows, once they are loaded."""
        return self._column(backend, column, self.particles, self.own_rows)

    def read(self, backend: Backend, rows: range, keeps_single: bool = False) -> Chunk:
        """Some of this rank's rows, or any of a file's, with their columns. The points are doubles by default."""
        if self.file:
            particles = self.file.read(rows.start, rows.stop)
            points = particles.positions
        else:
            particles, first = self.particles, self.bounds[self.comm.rank]
            points = particles.positions[rows.start - first : rows.stop - first]
        columns = {name: self._column(backend, column, particles, rows) for name, column in self.columns.items()}
        stays_single = keeps_single and points.dtype == np.float32 and self.scale == 1
        points = backend.asarray(points, np.float32 if stays_single else np.float64)
        return Chunk(points if self.scale == 1 else points * self.scale, columns, rows.start)
