"""Particles, with what their file says about them."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.catalog import Catalog
from hpcparticles.data.result import Cloud, Result, Table, joined_columns, summary_line
from hpcparticles.data.types import Corners, PathLike, Ranks, Setting
from hpcparticles.data.units import Units

MASS_NAMES = ("mass", "masses")


@dataclass(repr=False)
class Particles:
    """This rank's rows of a file, from `start` on, of `total`. The jobs take it in place of an array of positions.

    `masses` and `ids` are None where the file gives none, and `fields` has the other values that were asked for.
    `box` is the two corners of the file's box, and `periodic` what the file declares of each axis. A tilted
    box has `lattice`, whose rows are its edges, and `origin` in place of `box`. `notes` says what was ignored or
    assumed. `types` numbers each particle's kind and `elements` names it, where the file does; they come with the ids.
    `units` are those of the positions and masses, and `field_units` names that of each field for which the file does.
    The box gives way to particles outside its open sides, unless it `has_walls`.
    """

    kind = "sample"
    positions: np.ndarray
    masses: np.ndarray | None = None
    fields: dict[str, np.ndarray] = field(default_factory=dict)
    format: str = "arrays"
    box: Corners | None = None
    notes: list[str] = field(default_factory=list)
    start: int = 0
    total: int = 0
    has_walls: bool = False
    ids: np.ndarray | None = None
    periodic: tuple[bool, ...] | None = None
    lattice: np.ndarray | None = None
    origin: np.ndarray | None = None
    units: Units | None = None
    parameters: dict[str, Setting] = field(default_factory=dict)
    ranks: int = 1
    types: np.ndarray | None = None
    elements: np.ndarray | None = None
    field_units: dict[str, str] = field(default_factory=dict)

    def _table(self, comm: Ranks) -> Table:
        columns = {"id": self.ids, **dict(zip("xyz", self.positions.T)), "mass": self.masses}
        columns |= {"type": self.types, "element": self.elements}
        return joined_columns({name: values for name, values in columns.items() if values is not None}, self.fields)

    def _cloud(self, comm: Ranks) -> Cloud:
        if self.lattice is not None and self.origin is not None:
            return Cloud(self._table(comm), self.origin, self.lattice, self.periodic or False)
        lo, hi = self.box or (
            comm.min(self.positions.min(axis=0, initial=np.inf)),
            comm.max(self.positions.max(axis=0, initial=-np.inf)),
        )
        return Cloud(self._table(comm), lo, np.diag(np.where(hi > lo, hi - lo, 1)), self.periodic or False)

    def _rows(self, rows: np.ndarray) -> Particles:
        per_particle = {name: getattr(self, name) for name in ("positions", "masses", "ids", "types", "elements")}
        kept: dict[str, Any] = {name: values[rows] for name, values in per_particle.items() if values is not None}
        return dataclasses.replace(self, fields={name: each[rows] for name, each in self.fields.items()}, **kept)

    def __repr__(self) -> str:
        return summary_line(self, f"{self.total or len(self.positions)} from {self.format}", self.ranks)


class RowIndex(NamedTuple):
    """A file's own word on where its particles are: run i of `counts[i]` rows lies between `lo[i]` and `hi[i]`."""

    counts: np.ndarray
    lo: np.ndarray
    hi: np.ndarray


class ParticleFile(ABC):
    """A file of which only the headers have been read. It has the attributes of `Particles` that those tell."""

    def __init__(self, header: Particles) -> None:
        self._header, self.total, self.format, self.notes = header, header.total, header.format, header.notes
        self.box, self.periodic, self.lattice, self.units = header.box, header.periodic, header.lattice, header.units
        self.origin, self.parameters = header.origin, header.parameters

    @property
    def header(self) -> Particles:
        """With no rows."""
        return dataclasses.replace(self._header, box=self.box, periodic=self.periodic, units=self.units)

    @abstractmethod
    def read(self, start: int, stop: int) -> Particles:
        """These rows."""

    @abstractmethod
    def _with_fields(self, names: Sequence[str]) -> ParticleFile:
        """The same file, from which these are read too."""

    @abstractmethod
    def _own_share(self, comm: Ranks) -> Particles: ...

    def _unpacking_bytes(self) -> float:
        return 0

    def _index(self) -> RowIndex | None:
        return None

    def __repr__(self) -> str:
        return summary_line(self, f"{self.total} in {self.format}", 1)


# Also a table, ASE's atoms, a catalog or the name of a file.
PointsLike: TypeAlias = ArrayLike | Particles | ParticleFile | Result | Catalog | PathLike
