"""The result of the interpolate job."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Any, cast

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Cloud, Grid, Result, Sketch, Table, joined_columns
from hpcparticles.data.storage import CORNERS, Attribute, Derived, Rows
from hpcparticles.data.types import Corners
from hpcparticles.errors import InputError
from hpcparticles.jobs.interpolate.request import grid_points
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_SHAPES, coarse_image, thinned
from hpcparticles.spatial.lattice import TiltedBox


@dataclass(frozen=True, repr=False)
class Interpolation(Result):
    """Values at this rank's points, or on its slab of a grid.

    Attributes
    ----------
    values : array of shape (M,) or (M, c), or the slab's shape in place of M
        NaN outside the hull.
    gradients : array or None
        As `values`, with one more axis, last, for x, y and z.
    at : array of shape (M, d), or None
        The points. A grid has none.
    fields : dict of str to array
        For velocities, the divergence, the vorticity and the size of the shear.
    start, total : int
        This rank's first row, and the rows of all ranks.
    box : pair of ndarray
        The lower and the upper corner of the box, or of the window if there is one.
    lattice, origin : ndarray of shape (d, d) and (d,), or None
        The edges and the corner of a tilted box with no window. The grid follows them.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> found = hp.interpolate([[0, 0], [1, 0], [0, 1]], [0, 4, 8], [[0.25, 0.25], [2, 2]])
    >>> found.values.round(9).tolist()
    [3.0, nan]
    """

    kind = "interpolate"

    values: Annotated[Array, Rows("values")]
    gradients: Annotated[Array | None, Rows("gradients")]
    at: Annotated[Array | None, Rows("at")]
    box: Annotated[Corners, CORNERS]
    start: Annotated[int, Derived("start", "values")]
    total: Annotated[int, Derived("length", "values")]
    fields: Annotated[dict[str, Array], Rows("fields/*")] = field(default_factory=dict)
    lattice: Annotated[np.ndarray | None, Attribute()] = None
    origin: Annotated[np.ndarray | None, Attribute()] = None

    def to_xarray(self) -> Any:  # noqa: ANN401 - xarray is optional
        """This rank's slab of a grid, with its coordinates."""
        if (grid := self._grid()) is None:
            raise InputError("to_xarray takes a grid, and these values are at points")
        return grid.to_xarray(self.parameters)

    def _components(self) -> Table:
        values = to_host(self.values)
        is_single = values.ndim == (len(self.box[0]) if self.at is None else 1)
        columns = [values] if is_single else list(np.moveaxis(values, -1, 0))
        usual = ["value"] if is_single else [f"value_{number}" for number in range(len(columns))]
        return dict(zip(cast(list[str], self.parameters.get("names") or usual), columns))

    def _named(self) -> Table:
        """Each derived field, component and slope by itself. A component gives way where two names would meet."""
        components, dims = self._components(), len(self.box[0])
        derived = {name: to_host(each) for name, each in self.fields.items()}
        slopes: Table = {}
        if self.gradients is not None:
            for column, (name, values) in enumerate(components.items()):
                gradient = to_host(self.gradients).reshape(*values.shape, len(components), dims)[..., column, :]
                slopes |= {f"d{name}_d{'xyz'[axis]}": gradient[..., axis] for axis in range(dims)}
        joined = joined_columns(derived | slopes, components)
        return {name: values for name, values in joined.items() if name not in slopes} | slopes

    def _summary(self) -> str:
        return f"{' × '.join(map(str, (self.total, *self.values.shape[1:])))} by {self.parameters.get('method')}"

    def _grid(self) -> Grid | None:
        if self.at is not None:
            return None
        lo, hi = self.box
        shape = (self.total, *self.values.shape[1 : len(lo)])
        paths = {name: f"fields/{name}" for name in self.fields}
        if self.values.ndim == len(lo):
            paths["value"] = "values"
        unit = cast(str | None, self.parameters.get("length_unit"))
        if self.lattice is None:
            return Grid(self._named(), shape, self.start, lo, (hi - lo) / shape, None, {}, unit, paths)
        cell = self._cell()
        sides = np.linalg.norm(cell.edges, axis=1)
        origin, axes = cell.duals @ cell.origin * sides, cell.edges / sides[:, None]
        return Grid(self._named(), shape, self.start, origin, sides / shape, axes, {}, unit, paths)

    def _cell(self) -> TiltedBox:
        lo, hi = self.box
        edges = np.diag(hi - lo) if self.lattice is None else self.lattice
        return TiltedBox(lo if self.origin is None else self.origin, edges, ())

    def _table(self, comm: Communicator) -> Table:
        if grid := self._grid():
            coordinates = list(grid_points(comm, self._cell(), grid.shape).T)
        else:
            coordinates = list(to_host(self.at).T)
        named = {name: each.ravel() for name, each in self._named().items()}
        columns = joined_columns(dict.fromkeys("xyz", np.empty(0)), named)  # in the plane too, z is a coordinate's name
        return dict(zip("xyz", coordinates)) | dict(list(columns.items())[3:])

    def _cloud(self, comm: Communicator) -> Cloud:
        cell = self._cell()
        is_whole = self.domain is None or np.array_equal(self.box, (self.domain.lo, self.domain.hi))
        return Cloud(self._table(comm), cell.origin, cell.edges, is_whole and self.parameters.get("periodic", False))

    def _sketch(self, comm: Communicator) -> Sketch:
        """Of the first component. A volume is cut at half its depth."""
        name, values = next(iter(self._named().items()))
        grid = self._grid()
        if grid is None:
            return thinned(comm, MOST_SHAPES, positions=to_host(self.at), values=values) | {"name": np.array(name)}
        cut = values if values.ndim == 2 else values[:, :, values.shape[2] // 2]
        return {"image": coarse_image(comm, cut, self.start, grid.shape[:2]), "name": np.array(name)}
