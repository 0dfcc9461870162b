"""What a density job maps, and in which units."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, to_host
from hpcparticles.backend.arrays import ArrayModule
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import Column, ParticleInput
from hpcparticles.inputs.velocities import VELOCITIES, velocity_columns
from hpcparticles.jobs.density.expressions import expression_in
from hpcparticles.jobs.density.map_units import MapUnits, mean_in, suits_a_map
from hpcparticles.memory.estimate import bytes_of

Fields: TypeAlias = ArrayLike | Sequence[str] | Mapping[str, ArrayLike]
LINE_OF_SIGHT_VELOCITY = "vlos"


def stored_fields(text: str) -> list[str]:
    """What a file must give for a text that is no field of its own."""
    expression = expression_in(text)
    names = expression.fields if expression else [text]
    return [each for name in names for each in (VELOCITIES if name == LINE_OF_SIGHT_VELOCITY else [name])]


def _has_field(particle_input: ParticleInput, name: str) -> bool:
    try:
        return name in particle_input.with_fields([name]).particles.fields
    except InputError:
        return False


class Quantity(NamedTuple):
    role: str  # "weight" or "mean"
    name: str
    values: object  # an array, the name of a field, or an expression of fields

    @property
    def column(self) -> str:
        return f"field {self.name}"

    def operand(self, name: str) -> str:
        """The column of a field that it is worked out from."""
        return f"{name} in {self.column}"

    def columns(self, particle_input: ParticleInput) -> dict[str, Column]:
        """One that is worked out has its operands, and a column of ones that takes any change of unit."""
        text = self.values
        is_plain = not isinstance(text, str) or (text.isidentifier() and text != LINE_OF_SIGHT_VELOCITY)
        if is_plain or _has_field(particle_input, str(text)) or stored_fields(str(text)) == [text]:
            return {self.column: particle_input.value_column(self.name, text)}
        expression = expression_in(str(text))
        if expression and not expression.fields:
            raise InputError(f"{self.role} must name a field of the particles, and {text!r} has none")
        columns: dict[str, Column] = {}
        units = {}
        for name in expression.fields if expression else [LINE_OF_SIGHT_VELOCITY]:
            if name == LINE_OF_SIGHT_VELOCITY:
                operands = {f"{name} {part}": each for part, each in velocity_columns(particle_input).items()}
            else:
                operands = {name: particle_input.value_column(name, name)}
            columns |= {self.operand(key): each for key, each in operands.items()}
            units[name] = next(iter(operands.values())).unit
        unit = None if expression else units[LINE_OF_SIGHT_VELOCITY]
        if expression and any(units.values()):
            from hpcparticles.jobs.density.expression_units import ExpressionUnits  # it loads Astropy

            found = ExpressionUnits(expression, units, particle_input.units)
            unit = found.unit
            for part, factor in found.factors.items():
                columns[self.operand(expression.parts[part])] = Column(self.name, factor)
        return columns | {self.column: Column(self.name, 1.0, True, unit, unit)}

    def is_worked_out(self, columns: Mapping[str, object]) -> bool:
        return any(name.endswith(self.operand("")) for name in columns)

    def of_particles(self, columns: Mapping[str, Array], away: np.ndarray | None, xp: ArrayModule) -> Array:
        if not (isinstance(self.values, str) and self.is_worked_out(columns)):
            return columns[self.column]

        def values_of(name: str) -> Array:
            if name != LINE_OF_SIGHT_VELOCITY:
                return columns[self.operand(name)]
            if away is None:
                raise InputError("vlos needs a line of sight, which only a map has")
            x, y, z = (columns[self.operand(f"{name} {part}")] * step for part, step in zip(VELOCITIES, away.tolist()))
            return x + y + z

        if expression := expression_in(self.values):
            fields = {name: to_host(values_of(name)) for name in expression.fields}
            converted = {part: name for part, name in expression.parts.items() if self.operand(name) in columns}
            factors = {part: to_host(values_of(name)) for part, name in converted.items()}
            values = xp.asarray(expression.evaluate(fields, factors))
        else:
            values = values_of(self.values)
        return values * columns[self.column]


def _is_several(given: object) -> bool:
    """Whether it is a dict of arrays or a list of names, even of one."""
    is_list = isinstance(given, list | tuple) and bool(given) and all(isinstance(name, str) for name in given)
    return is_list or isinstance(given, Mapping)


def _quantities_in(role: str, given: Fields | None) -> list[Quantity]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        return [Quantity(role, str(name), values) for name, values in given.items()]
    if _is_several(given):
        return [Quantity(role, name, name) for name in cast(Sequence[str], given)]
    return [Quantity(role, given if isinstance(given, str) else role, given)]


@dataclass(frozen=True)
class Quantities:
    """The one that takes the place of the density, if any, and the further ones."""

    main: Quantity | None = None
    further: tuple[Quantity, ...] = ()

    @classmethod
    def of(cls, weight: Fields | None, mean: Fields | None) -> Quantities:
        found = [*_quantities_in("weight", weight), *_quantities_in("mean", mean)]
        names = [quantity.name for quantity in found]
        if len(set(names)) < len(names):
            raise InputError(f"a field can be mapped only once in a run, and these are {', '.join(names)}")
        if len(found) == 1 and (weight is None or mean is None) and not (_is_several(weight) or _is_several(mean)):
            return cls(main=found[0])
        return cls(further=tuple(found))

    @property
    def _all(self) -> tuple[Quantity, ...]:
        return (self.main,) if self.main else self.further

    def columns(self, particle_input: ParticleInput, units: MapUnits, dims: int) -> dict[str, Column]:
        plain = [each.values for each in self._all if isinstance(each.values, str) and each.values.isidentifier()]
        particle_input = particle_input.with_fields(name for name in plain if name != LINE_OF_SIGHT_VELOCITY)
        columns = {name: column for each in self._all for name, column in each.columns(particle_input).items()}
        return self._weights_in(columns, units, dims)

    def _weights_in(self, columns: dict[str, Column], units: MapUnits, dims: int) -> dict[str, Column]:
        weights = [each for each in self._all if each.role == "weight"]
        return columns | {
            each.column: units.of_weight(columns[each.column], dims, each is self.main) for each in weights
        }

    def in_units(
        self, columns: dict[str, Column], particle_input: ParticleInput, asked: object, dims: int
    ) -> tuple[MapUnits, dict[str, Column]]:
        """`asked` is the unit of the density, of a lone weight's map, or of a lone mean."""
        if asked is not None and self.main and self.main.role == "mean":
            is_of_map = suits_a_map(asked, dims)
            columns = columns | {self.main.column: mean_in(columns[self.main.column], asked, not is_of_map)}
            asked = asked if is_of_map else None
        units = MapUnits.of(particle_input, asked, dims, self.total_column != "mass")
        return units, self._weights_in(columns, units, dims)

    @property
    def names_fields(self) -> bool:
        return any(isinstance(each.values, str) for each in self._all)

    def is_worked_out(self, column: str, columns: Mapping[str, object]) -> bool:
        return any(each.column == column and each.is_worked_out(columns) for each in self._all)

    @property
    def total_column(self) -> str:
        """The one whose total the result reports."""
        return self.main.column if self.main and self.main.role == "weight" else "mass"

    @property
    def weights(self) -> list[str]:
        """What to deposit."""
        return list(dict.fromkeys([self.total_column, *(each.column for each in self._all)]))

    @property
    def maps(self) -> float:
        """How many arrays of the grid's size exist at once."""
        has_means = any(each.role == "mean" for each in self._all)
        return len(self.weights) + (bytes_of(divisors=1, empty_marks=0.2) if has_means else 0)

    @property
    def parameters(self) -> dict[str, Setting]:
        parameters: dict[str, Setting] = {self.main.role: self.main.name} if self.main else {}
        for role in ("weight", "mean"):
            parameters[f"{role}s"] = [each.name for each in self.further if each.role == role] or None
        return parameters

    def weighted(self, columns: Mapping[str, Array], away: np.ndarray | None, xp: ArrayModule) -> dict[str, Array]:
        """What the estimator needs of a chunk's columns. A mean deposits its values times the masses.

        `away` is the direction in which a velocity counts as receding.
        """
        kept = {name: columns[name] for name in (*self.weights, "radii") if name in columns}
        for each in self._all:
            values = each.of_particles(columns, away, xp)
            kept[each.column] = columns["mass"] * values if each.role == "mean" and "mass" in columns else values
        return kept

    def finish(self, sums: dict[str, Array], xp: ArrayModule, cell: float, mass: float) -> None:
        """Turns deposited sums into maps, in place, for cells of that size and that unit of mass."""
        for each in self._all:
            if each.role == "weight":
                sums[each.column] /= cell
            else:
                sums[each.column] /= xp.where(sums["mass"] == 0, np.nan, sums["mass"])
        if not self.main:
            sums["mass"] /= cell / mass

    def maps_of(self, finished: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
        """The main one and the further ones."""
        main = finished[self.main.column if self.main else "mass"]
        return main, {each.name: finished[each.column] for each in self.further}


def is_simulations_smoothing(smoothing: object) -> bool:
    """Whether it names the lengths that a simulation has written, which go with its own kernel."""
    return isinstance(smoothing, str) and bool(re.search("^file$|smoothing|hsml", smoothing, re.IGNORECASE))
