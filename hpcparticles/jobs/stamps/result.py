"""The result of the stamps job."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, cast

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Grid, Result, Sketch, Table
from hpcparticles.data.storage import CORNERS, Attribute, Derived, Rows
from hpcparticles.data.types import Corners, Setting
from hpcparticles.jobs.density.result import WithMapUnits, named_maps
from hpcparticles.parallel.communicator import Communicator

_MOST_SHOWN, _MOST_SHOWN_PIXELS = 24, 256  # stamps in a picture, and along a side of each


@dataclass(frozen=True, repr=False)
class Stamps(Result, WithMapUnits):
    """This rank's n images of the mass about centers.

    Attributes
    ----------
    values : array of shape (n, grid, grid)
        Each image is indexed [right, up].
    fields : dict of str to array
        The further maps, by name, each shaped as `values`.
    rows : ndarray of int, of shape (n,)
        The row of each image's center, among those that were given.
    centers : ndarray of shape (n, 3)
    widths, depths : ndarray of shape (n,)
        The depth of a slice is 0.
    axes : ndarray of shape (n, 3, 3)
        The rows of `axes[i]` are the image's right, its up and its line of sight.
    mass_out : ndarray of shape (n,)
        Each image's total. A slice has that for each length in depth.
    ids, masses : ndarray of shape (n,), or None
        The catalog's.
    start, total : int
        This rank's first image, and the images of all ranks.
    box : pair of ndarray
        The lower and the upper corner of the box.
    length_unit, mass_unit : str or None
        Of every length and mass, where they are known.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> points = np.random.default_rng(0).random((200, 3))
    >>> images = hp.stamps(points, [[0.5, 0.5, 0.5]], 8, width=0.5, sights=2, method="cic")
    >>> images.values.shape, images.rows.tolist()
    ((2, 8, 8), [0, 0])
    """

    kind = "stamps"

    values: Annotated[Array, Rows("density")]
    rows: Annotated[np.ndarray, Rows("rows")]
    centers: Annotated[np.ndarray, Rows("centers")]
    widths: Annotated[np.ndarray, Rows("widths")]
    depths: Annotated[np.ndarray, Rows("depths")]
    axes: Annotated[np.ndarray, Rows("axes")]
    mass_out: Annotated[np.ndarray, Rows("mass_out")]
    start: Annotated[int, Derived("start", "density")]
    total: Annotated[int, Derived("length", "density")]
    box: Annotated[Corners, CORNERS]
    ids: Annotated[np.ndarray | None, Rows("ids")] = None
    masses: Annotated[np.ndarray | None, Rows("masses")] = None
    fields: Annotated[dict[str, Array], Rows("fields/*")] = field(default_factory=dict)
    length_unit: Annotated[str | None, Attribute()] = None
    mass_unit: Annotated[str | None, Attribute()] = None

    def to_xarray(self) -> Any:  # noqa: ANN401 - xarray is optional
        """This rank's stamps. Coordinates count from the center, and are in widths if those differ."""
        return (
            self._grid()
            .to_xarray(self.parameters)
            .assign_coords(width=("stamp", self.widths), row=("stamp", self.rows))
        )

    def _summary(self) -> str:
        return f"{self.total} of {' × '.join(map(str, self.values.shape[1:]))} by {self.parameters.get('method')}"

    def _labels(self) -> dict[str, Setting]:
        return {"density/units": self.units}

    def _grid(self) -> Grid:
        maps, units, _ = named_maps(self.values, self.fields, self.parameters, self.units, self.length_unit, self._dims)
        width = cast(float | None, self.parameters.get("width"))
        shape = self.values.shape[1:]
        sides = np.full(2, width or 1.0)
        return Grid(
            maps,
            (self.total, *shape),
            self.start,
            -sides / 2,
            sides / shape,
            None,
            units,
            self.length_unit if width else None,
        )

    def _image_table(self, comm: Communicator) -> Table:
        columns = {"row": self.rows, "id": self.ids, "mass": self.masses, **dict(zip("xyz", self.centers.T))}
        columns |= {
            "width": self.widths,
            "depth": self.depths,
            **{f"sight_{axis}": each for axis, each in zip("xyz", self.axes[:, 2].T)},
        }
        return {name: values for name, values in columns.items() if values is not None}

    def _sketch(self, comm: Communicator) -> Sketch:
        shown = slice(max(_MOST_SHOWN - self.start, 0))
        step = math.ceil(max(self.values.shape[1:]) / _MOST_SHOWN_PIXELS)
        columns = {"images": to_host(self.values[shown])[:, ::step, ::step], "widths": self.widths[shown]}
        columns["labels"] = (self.rows if self.ids is None else self.ids)[shown]
        return {name: comm.concatenate(np.ascontiguousarray(values)) for name, values in columns.items()}
