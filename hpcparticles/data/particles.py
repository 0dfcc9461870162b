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
    """This rank's N rows of a file. The jobs take it in place of an array of positions.

    Parameters
    ----------
    positions : ndarray of shape (N, d)
    masses : ndarray of shape (N,), optional
        By default each particle counts once.
    fields : dict of str to ndarray, optional
        The other values of each particle that were asked for.
    format : str, default "arrays"
        The name of the file's format.
    box : pair of ndarray, optional
        The lower and the upper corner of the file's box.
    notes : list of str, optional
        What the reader ignored or assumed.
    start, total : int, default 0
        This rank's first row, and the rows of the whole file.
    has_walls : bool, default False
        Whether the box stays as it is if particles lie outside its open sides. Otherwise it gives way to them.
    ids : ndarray of shape (N,), optional
    periodic : tuple of bool, optional
        What the file declares of each axis.
    lattice, origin : ndarray of shape (d, d) and (d,), optional
        The edges of a tilted box, as rows, and its corner. They take the place of `box`.
    units : Units, optional
        Of the positions and the masses.
    parameters : dict, optional
        What else the file says, such as its time.
    ranks : int, default 1
        How many ranks hold a part.
    types, elements : ndarray of shape (N,), optional
        The number and the name of each particle's kind. They are read with the ids.
    field_units : dict of str to str, optional
        The unit of each field for which the file gives one.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> points = np.random.default_rng(0).random((200, 3))
    >>> stars = hp.Particles(points, masses=np.full(200, 2.0), units=hp.Units("pc", "Msun"))
    >>> hp.estimate_density(stars, 4, method="cic").mass_in
    400.0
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
    """A file of which only the headers have been read, as `open_particles` gives it.

    Attributes
    ----------
    total : int
        Its number of particles.
    format, notes, box, periodic, lattice, origin, units, parameters
        As for `Particles`.

    Examples
    --------
    >>> import hpcparticles as hp, numpy as np, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/cloud.npy", np.zeros((50, 3)))
    ...     hp.open_particles(f"{folder}/cloud.npy").total
    50
    """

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
        """Some rows of the file.

        Parameters
        ----------
        start, stop : int
            The first row, from 0, and the one past the last.

        Returns
        -------
        Particles
        """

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
