"""What the results of all jobs have in common."""

# Annotations are not postponed here, since subclasses in other modules inherit those of the fields.
import copy
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hpcparticles.data.domain import Domain
from hpcparticles.data.types import Flags, Ranks, Setting
from hpcparticles.data.units import Units
from hpcparticles.errors import optional_module

Sketch = dict[str, np.ndarray]  # what a picture needs of a result: a few small arrays, the same on every rank
_PLAIN_TYPES = {str, int, float, bool, type(None)}
INPUT_PATHS = ("input", "second_input")  # the parameters that name files, which saving does not replace
Table = dict[str, np.ndarray]  # this rank's rows, by column


def _is_plain(value: object) -> bool:
    return type(value) in _PLAIN_TYPES or (type(value) is tuple and _PLAIN_TYPES.issuperset(map(type, value)))


def joined_columns(own: Table, others: Table) -> Table:
    """Ours and then the user's, which get "_value" behind a name that is taken."""
    joined = dict(own)
    for name, values in others.items():
        free = name
        while free in joined or (free != name and free in others):
            free += "_value"
        joined[free] = values
    return joined


def without_folders(parameters: Mapping[str, Setting]) -> dict[str, Setting]:
    """As they are passed on: with the names of files, and not where the user keeps them."""
    recorded = dict(parameters)
    for name, value in parameters.items():
        if isinstance(value, os.PathLike) or (name in INPUT_PATHS and isinstance(value, str)):
            recorded[name] = Path(value).name
    return recorded


class Cloud(NamedTuple):
    """A result as points with values, in a box. The table has the coordinates as "x", "y" and perhaps "z"."""

    table: Table
    origin: np.ndarray
    edges: np.ndarray
    periodic: Setting | Flags = False


class Grid(NamedTuple):
    """A result as maps on one grid, of which this rank has the rows from `start` on.

    A stack is one image for each row, each about its own center. `origin`, `spacing` and `axes` are then the images'.
    """

    maps: dict[str, np.ndarray]
    shape: tuple[int, ...]
    start: int
    origin: np.ndarray
    spacing: np.ndarray
    axes: np.ndarray | None = None  # the direction of each in space, as rows
    units: Mapping[str, str | None] = {}
    length_unit: str | None = None
    paths: Mapping[str, str] = {}  # of the maps in the HDF5 file
    degrees: float | None = None  # on the sky, of one length

    @property
    def is_stack(self) -> bool:
        return len(self.shape) > len(self.spacing)

    @property
    def names(self) -> list[str]:
        """Of the axes of an image or a volume. Those that lie along no axis of space are u, v and w."""
        axes = np.eye(3)[: len(self.spacing)] if self.axes is None else self.axes
        if (axes.max(axis=1) == 1).all():
            return ["xyz"[axis.argmax()] for axis in axes]
        return list("uvw"[: len(axes)])

    def to_xarray(self, attributes: Mapping[str, Setting]) -> Any:  # noqa: ANN401 - xarray is optional
        xarray = optional_module("xarray", "xarray", "to_xarray")
        rows = np.arange(len(next(iter(self.maps.values())))) + self.start
        indices = [rows, *map(np.arange, self.shape[1:])]
        unit = {"units": self.length_unit} if self.length_unit else {}
        coordinates: dict[str, tuple] = {"stamp": ("stamp", indices.pop(0), {})} if self.is_stack else {}
        for name, index, origin, spacing in zip(self.names, indices, self.origin, self.spacing):
            coordinates[name] = name, origin + (index + 0.5) * spacing, unit
        recorded = without_folders(attributes)
        plain = {name: value for name, value in recorded.items() if isinstance(value, str | int | float)}
        taken = {name: np.empty(0) for name in (*coordinates, *(("width", "row") if self.is_stack else ()))}
        free_names = list(joined_columns(taken, self.maps))[len(taken) :]
        arrays = {}
        for free, (name, values) in zip(free_names, self.maps.items()):
            labels = plain | {"units": self.units[name]} if self.units.get(name) else plain
            arrays[free] = xarray.DataArray(values, coordinates, list(coordinates), free, labels)
        return xarray.Dataset(arrays, attrs=plain) if len(arrays) > 1 else next(iter(arrays.values()))


@dataclass(frozen=True, repr=False)
class Result:
    """The base of every job's result. Any of them can be saved, loaded and plotted.

    Attributes
    ----------
    parameters : dict
        The settings of the run, as its file records them.
    ranks : int
        How many ranks hold a part.
    domain : Domain or None
        The box that the job worked in.
    base_units : Units
        Of the result's lengths and masses.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> grid = hp.estimate_density([[1, 1, 1]], 4, method="cic", box=4)
    >>> isinstance(grid, hp.Result), grid.parameters["method"], grid.ranks
    (True, 'cic', 1)
    """

    kind: ClassVar[str]  # as its file records it, and its key in the table of jobs
    _replicated: ClassVar[bool] = False  # whether every rank has all of it
    parameters: dict[str, Setting] = field(default_factory=dict, kw_only=True)
    ranks: int = field(default=1, kw_only=True)
    domain: Domain | None = field(default=None, compare=False, kw_only=True)
    base_units: Units = field(default_factory=Units, compare=False, kw_only=True)
    _file: str | None = field(default=None, compare=False, kw_only=True)  # from which it was loaded

    def __post_init__(self) -> None:
        """The caller may change later what it gave as a setting."""
        copies = {name: copy.deepcopy(value) for name, value in self.parameters.items() if not _is_plain(value)}
        object.__setattr__(self, "parameters", self.parameters | copies)

    @property
    def cosmology(self) -> Any:  # noqa: ANN401 - Astropy has no annotations
        """That of the snapshot, as Astropy's, or None."""
        return self.base_units.cosmology

    def _derived_rows(self, comm: Ranks) -> Table:
        """Datasets that only other programs read, by path: this rank's rows of each."""
        return {}

    def _summary(self) -> str:
        raise NotImplementedError

    def _labels(self) -> dict[str, Setting]:
        """Attributes that only other programs read."""
        return {}

    def _sketch(self, comm: Ranks) -> Sketch:
        return {}

    def _table(self, comm: Ranks) -> Table:
        raise NotImplementedError

    def _image_table(self, comm: Ranks) -> Table:
        """One row for each image of a stack."""
        raise NotImplementedError

    def _cloud(self, comm: Ranks) -> Cloud:
        raise NotImplementedError

    def _grid(self) -> Grid | None:
        return None

    def __repr__(self) -> str:
        return summary_line(self, self._summary(), self.ranks)


def summary_line(result: object, summary: str, ranks: int) -> str:
    part = f"; one part of {ranks}" if ranks > 1 else ""
    return f"<{type(result).__name__}: {summary}{part}>"
