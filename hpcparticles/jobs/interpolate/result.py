"""The result of the interpolate job."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Any, cast

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Cloud, Grid, Result, Sketch, Table
from hpcparticles.data.storage import CORNERS, Derived, Rows
from hpcparticles.data.types import Corners
from hpcparticles.errors import InputError
from hpcparticles.jobs.interpolate.request import grid_points
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_SHAPES, coarse_image, thinned
from hpcparticles.spatial.box import Box


@dataclass(frozen=True, repr=False)
class Interpolation(Result):
    """The `values` at this rank's points `at`, or else on its slab of a grid over the `box`, from row `start` on.

    `gradients` has one more axis, last, for x, y and z. Both are NaN outside the hull. For velocities, `fields` has the
    divergence, the vorticity and the size of the shear.
    """

    kind = "interpolate"

    values: Annotated[Array, Rows("values")]
    gradients: Annotated[Array | None, Rows("gradients")]
    at: Annotated[Array | None, Rows("at")]
    box: Annotated[Corners, CORNERS]
    start: Annotated[int, Derived("start", "values")]
    total: Annotated[int, Derived("length", "values")]
    fields: Annotated[dict[str, Array], Rows("fields/*")] = field(default_factory=dict)

    def to_xarray(self) -> Any:  # noqa: ANN401 - xarray is optional
        """This rank's slab of a grid, with its coordinates."""
        if (grid := self._grid()) is None:
            raise InputError("to_xarray takes a grid, and these values are at points")
        return grid.to_xarray(self.parameters)

    def _named(self) -> dict[str, np.ndarray]:
        """Each component by itself."""
        dims, values = len(self.box[0]), to_host(self.values)
        is_single = values.ndim == (dims if self.at is None else 1)
        columns = [values] if is_single else list(np.moveaxis(values, -1, 0))
        usual = ["value"] if is_single else [f"value_{number}" for number in range(len(columns))]
        names = cast(list[str], self.parameters.get("names") or usual)
        named = {name: to_host(each) for name, each in self.fields.items()} | dict(zip(names, columns))
        if self.gradients is not None:
            slopes = to_host(self.gradients).reshape(*columns[0].shape, len(names), dims)
            named |= {
                f"d{name}_d{'xyz'[axis]}": slopes[..., column, axis]
                for column, name in enumerate(names)
                for axis in range(dims)
            }
        return named

    def _summary(self) -> str:
        return f"{' × '.join(map(str, (self.total, *self.values.shape[1:])))} by {self.parameters.get('method')}"

    def _grid(self) -> Grid | None:
        if self.at is not None:
            return None
        (lo, hi), unit = self.box, cast(str | None, self.parameters.get("length_unit"))
        shape, paths = (self.total, *self.values.shape[1 : len(lo)]), {name: f"fields/{name}" for name in self.fields}
        paths |= {"value": "values"} if self.values.ndim == len(lo) else {}
        return Grid(self._named(), shape, self.start, lo, (hi - lo) / shape, None, {}, unit, paths)

    def _table(self, comm: Communicator) -> Table:
        (lo, hi), grid = self.box, self._grid()
        points = grid_points(comm, Box(lo, hi), grid.shape)[0] if grid else to_host(self.at)
        named = {
            f"{name}_value" if name in ("x", "y", "z") else name: each.ravel() for name, each in self._named().items()
        }
        return dict(zip("xyz", points.T)) | named

    def _cloud(self, comm: Communicator) -> Cloud:
        return Cloud(
            self._table(comm), self.box[0], np.diag(self.box[1] - self.box[0]), self.parameters.get("periodic", False)
        )

    def _sketch(self, comm: Communicator) -> Sketch:
        """Of the first component. A volume is cut at half its depth."""
        (name, values), grid = next(iter(self._named().items())), self._grid()
        if grid is None:
            return thinned(comm, MOST_SHAPES, positions=to_host(self.at), values=values) | {"name": np.array(name)}
        cut = values if values.ndim == 2 else values[:, :, values.shape[2] // 2]
        return {"image": coarse_image(comm, cut, self.start, grid.shape[:2]), "name": np.array(name)}
