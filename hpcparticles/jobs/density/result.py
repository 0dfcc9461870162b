"""The result of the density job."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.backend.arrays import is_device_array
from hpcparticles.data.result import Grid, Result, Sketch, joined_columns
from hpcparticles.data.storage import CORNERS, Attribute, Derived, Rows
from hpcparticles.data.types import Corners, Setting
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import coarse_image


def density_unit(mass: str | None, length: str | None, dims: int) -> str | None:
    if not (mass and length):
        return None
    return f"{mass}/{length}**{dims}" if length.isalpha() else f"{mass}/({length})**{dims}"


def field_unit(name: str, parameters: Mapping[str, Any], length: str | None, dims: int) -> str | None:
    """Of the map of a weight or of a mean."""
    own = parameters.get(f"{name}_unit")
    is_mean = name == parameters.get("mean") or name in (parameters.get("means") or ())
    return own if is_mean else density_unit(own, length, dims)


def named_maps(
    values: Array,
    fields: Mapping[str, Array],
    parameters: Mapping[str, Any],
    unit: str | None,
    length: str | None,
    dims: int,
) -> tuple[dict[str, Array], dict[str, str | None], dict[str, str]]:
    """The maps under the names that other programs show, with their units and their paths in our files."""
    main = str(parameters.get("mean") or parameters.get("weight") or "density")
    maps = joined_columns({main: values}, dict(fields))
    shown_names = dict(zip(fields, list(maps)[1:]))
    is_mass = not (parameters.get("mean") or parameters.get("weight"))
    units = {main: unit if is_mass else field_unit(main, parameters, length, dims)}
    units |= {shown: field_unit(name, parameters, length, dims) for name, shown in shown_names.items()}
    paths = {main: "density"} | {shown: f"fields/{name}" for name, shown in shown_names.items()}
    return {name: to_host(each) if is_device_array(each) else each for name, each in maps.items()}, units, paths


class WithMapUnits:
    """For a result that has maps."""

    parameters: dict[str, Setting]
    fields: dict[str, Array]
    length_unit: str | None
    mass_unit: str | None

    @property
    def units(self) -> str | None:
        """Of the `values`, if they are known: those of the density, of the weight's map, or of the mean."""
        if name := self.parameters.get("mean") or self.parameters.get("weight"):
            return field_unit(str(name), self.parameters, self.length_unit, self._dims)
        return density_unit(self.mass_unit, self.length_unit, self._dims)

    @property
    def field_units(self) -> dict[str, str | None]:
        """Of the `fields`, where they are known."""
        return {name: field_unit(name, self.parameters, self.length_unit, self._dims) for name in self.fields}

    @property
    def _dims(self) -> int:
        """The power of length in the unit of a density."""
        return 3 if "slice" in self.parameters else 2


@dataclass(frozen=True, repr=False)
class Density(Result, WithMapUnits):
    """This rank's slab of the grid: the rows from `start` on of an array of `shape`.

    The rows of `axes` are the directions of the array's axes. `origin`, the lower corner, and `spacing` are measured
    along them. `mass_in` is the total that the particles in the box bring, and `mass_out` the total on the grid.
    `fields` has the further maps, by name, and `center` is that of a view. Every length and mass of the result is in
    `length_unit` and `mass_unit`, where those are known. A slice holds densities in space, so its `mass_out` is for
    each length in depth; its `center` is a point of its plane. `parameters` has a view's "width" and "depth".
    """

    kind = "density"
    values: Annotated[Array, Rows("density")]
    origin: Annotated[np.ndarray, Attribute("density/origin")]
    spacing: Annotated[np.ndarray, Attribute("density/spacing")]
    shape: Annotated[tuple[int, ...], Derived("shape", "density")]
    start: Annotated[int, Derived("start", "density")]
    axes: Annotated[np.ndarray, Attribute("density/axes")]
    box: Annotated[Corners, CORNERS]
    mass_in: Annotated[float, Attribute()]
    mass_out: Annotated[float, Attribute()]
    fields: Annotated[dict[str, Array], Rows("fields/*")] = field(default_factory=dict)
    center: Annotated[np.ndarray | None, Attribute()] = None
    length_unit: Annotated[str | None, Attribute()] = None
    mass_unit: Annotated[str | None, Attribute()] = None

    @property
    def _dims(self) -> int:
        return max(super()._dims, len(self.shape))

    @property
    def _is_view(self) -> bool:
        return self.center is not None and ("width" in self.parameters or "slice" not in self.parameters)

    def to_xarray(self) -> Any:  # noqa: ANN401 - xarray is optional
        """This rank's slab with its coordinates and units: a `DataArray`, or a `Dataset` if there are `fields`."""
        return self._grid().to_xarray(self.parameters)

    def _grid(self) -> Grid:
        maps, units, paths = named_maps(
            self.values, self.fields, self.parameters, self.units, self.length_unit, self._dims
        )
        return Grid(maps, self.shape, self.start, self.origin, self.spacing, self.axes, units, self.length_unit, paths)

    def _summary(self) -> str:
        return f"{' × '.join(map(str, self.shape))} by {self.parameters.get('method')}, mass {self.mass_out:.9g}"

    def _labels(self) -> dict[str, Setting]:
        named = {name: unit for name, unit in self.field_units.items() if name.isidentifier() and name.isascii()}
        return {"density/units": self.units, **{f"fields/{name}/units": unit for name, unit in named.items()}}

    def _sketch(self, comm: Communicator) -> Sketch:
        maps = {"": self.values, **self.fields}
        return {name: coarse_image(comm, values, self.start, self.shape) for name, values in maps.items()}
