"""The source of a job's pieces: checked, in their box, and with the columns that the job wants."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.converter import Converter
from hpcparticles.data.particles import ParticleFile, Particles, PointsLike
from hpcparticles.data.types import BoxLike, Flags
from hpcparticles.errors import InputError
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import checked_values, take_in, total_rows
from hpcparticles.parallel.pieces import Piece, Pieces
from hpcparticles.parallel.source import Source, positions_of
from hpcparticles.spatial.box import Box, Region


class Column(NamedTuple):
    """One value for each particle: an array, a number, or the name of a field."""

    label: str  # as messages call it
    values: object
    signed: bool = False


def field_of(particles: Particles, name: str) -> np.ndarray:
    if name not in particles.fields:
        raise InputError(f"the particles have no field {name!r}; ask read_particles for it with fields=")
    return particles.fields[name]


def values_of(particles: Particles, column: Column) -> object:
    return field_of(particles, column.values) if isinstance(column.values, str) else column.values


class Given(NamedTuple):
    """A job's input, as its caller names it."""

    positions: PointsLike
    masses: ArrayLike | None
    box: BoxLike | None
    periodic: Flags

    @property
    def header(self) -> Particles:
        """What is known of the particles without reading them."""
        if isinstance(self.positions, ParticleFile):
            return self.positions.header
        return self.positions if isinstance(self.positions, Particles) else Particles(np.empty((0, 3)))

    def count(self, driver: Driver) -> int:
        if isinstance(self.positions, ParticleFile):
            return self.positions.total
        return total_rows(driver, positions_of(self.positions))

    def has_masses(self, driver: Driver) -> bool:
        return driver.comm.any(self.masses is not None or self.header.masses is not None)

    def in_units(self, converter: Converter) -> Given:
        return self._replace(box=converter.lengths(self.box, "box"))

    def with_fields(self, names: Sequence[str]) -> Given:
        if isinstance(self.positions, ParticleFile):
            return self._replace(positions=self.positions._with_fields(names))
        return self


class Supply(ABC):
    """The pieces have the column "mass" unless all masses are 1."""

    box: Box
    has_walls: bool  # whether the box was given, and is not just the extent of the particles
    rows: int  # of the input, on all ranks
    total: int  # of those in the box
    selects = False  # whether a part of the particles costs less than all
    assumed_density = 0.4  # over the mean, when a view first asks; a guess that is too high makes it ask again

    @abstractmethod
    def pieces(self) -> Pieces: ...

    @abstractmethod
    def sum_of(self, column: str) -> float:
        """Over all particles in the box. It is NaN if an index has saved reading them."""

    def around(self, region: Region) -> Pieces:
        """All the particles in a region, and perhaps others."""
        return self.pieces()

    def reaching(self, region: Region) -> Pieces:
        """All the particles that come within their "radii" of a region, and perhaps others."""
        return self.pieces()


class HeldSupply(Supply):
    """Particles in memory, as one piece on each rank."""

    def __init__(self, driver: Driver, given: Given, columns: Mapping[str, Column], as_given: bool = False) -> None:
        source = Source.of(driver.comm, given.positions, given.box, given.periodic)
        masses = source.masses(given.masses)
        intake = take_in(driver, source.positions, [3], source.box, source.periodic, masses, as_given)
        self.comm, self.box, self.has_walls = driver.comm, intake.box, source.box is not None
        self.rows, self.total, checked = intake.bounds[-1], intake.total, {}
        for name, column in {"mass": Column("masses", masses), **columns}.items():
            values = values_of(source.particles, column)
            values = checked_values(driver, values, intake.given_rows(driver), column.label, column.signed)
            if values is not None:
                checked[name] = values if intake.kept is None else values[intake.kept]
        self._piece = Piece(intake.points, checked, intake.bounds[driver.comm.rank], intake.kept)

    def pieces(self) -> Pieces:
        return Pieces.of(self._piece)

    def sum_of(self, column: str) -> float:
        columns = self._piece.columns
        return self.comm.sum(float(columns[column].sum())) if column in columns else self.total
