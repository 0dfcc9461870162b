"""The result of the density job."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.backend.arrays import is_device_array
from hpcparticles.data.result import Grid, Result, Sketch, Table, joined_columns
from hpcparticles.data.storage import CORNERS, Attribute, Derived, Rows
from hpcparticles.data.types import Corners, Setting
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import coarse_image


def spanned_by(directions: np.ndarray) -> float:
    """The area or the volume between some unit vectors."""
    return float(np.sqrt(np.linalg.det(directions @ directions.T)))


def density_unit(mass: str | None, length: str | None, dims: int) -> str | None:
    if not (mass and length):
        return None
    return f"{mass}/{length}**{dims}" if length.isalpha() else f"{mass}/({length})**{dims}"


def field_unit(name: str, parameters: Mapping[str, Any], length: str | None, dims: int) -> str | None:
    """Of the map of a weight or of a mean."""
    own = parameters.get(f"{name}_unit")
    is_mean = name == parameters.get("mean") or name in (parameters.get("means") or ())
    return own if is_mean else density_unit(own, length, dims)


def _is_part(name: str, parameters: Mapping[str, Any]) -> bool:
    """Whether it is the density of some of the particles."""
    return name in (parameters.get("parts") or ())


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
    for name, shown in shown_names.items():
        units[shown] = unit if _is_part(name, parameters) else field_unit(name, parameters, length, dims)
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
        units = {name: field_unit(name, self.parameters, self.length_unit, self._dims) for name in self.fields}
        return units | {name: self.units for name in self.fields if _is_part(name, self.parameters)}

    @property
    def _dims(self) -> int:
        """The power of length in the unit of a density."""
        return 3 if "slice" in self.parameters else 2


@dataclass(frozen=True, repr=False)
class Density(Result, WithMapUnits):
    """This rank's slab of a density grid or image, with k axes, of particles in d dimensions.

    Attributes
    ----------
    values : array
        The rows from `start` on of an array of `shape`: mass for each volume, or for each area of a projection.
    shape : tuple of int
        Of the whole grid.
    start : int
        This rank's first row.
    axes : ndarray of shape (k, d)
        The direction in space of each axis of the array; d is 2 in the plane. In a tilted box they follow its edges,
        and grid point i is at `(origin + (i + 0.5) * spacing) @ axes`.
    origin, spacing : ndarray of shape (k,)
        The grid's lower corner and the sides of a cell, measured along the `axes`.
    box : pair of ndarray
        The lower and the upper corner of the box.
    mass_in, mass_out : float
        The total that the particles in the box bring, and the total on the grid. A slice holds densities in space, so
        its `mass_out` is for each length in depth.
    fields : dict of str to array
        The further maps, by name, each shaped as `values`.
    center : ndarray of shape (d,), or None
        Of a view, whose "width" and "depth" are in `parameters`. For a slice, a point of its plane.
    length_unit, mass_unit : str or None
        Of every length and mass, where they are known.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> image = hp.estimate_density([[1, 1, 1]], 4, method="cic", box=2, project="z")
    >>> image.shape, image.spacing.tolist(), round(image.mass_out, 9)
    ((4, 4), [0.5, 0.5], 1.0)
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

    @property
    def _follows_edges(self) -> bool:
        """Of a tilted box."""
        is_upright = self.center is not None or "shown" in self.parameters
        return self.domain is not None and self.domain.lattice is not None and not is_upright

    @property
    def cell_size(self) -> float:
        """The volume of a voxel or the area of a pixel, by which a value gives the mass there."""
        return float(self.spacing.prod()) * (spanned_by(self.axes) if self._follows_edges else 1)

    @property
    def _profile_axis(self) -> int | None:
        """The only one with several grid points, if there is such."""
        long_axes = [axis for axis, size in enumerate(self.shape) if size > 1]
        return long_axes[0] if len(long_axes) == 1 else None

    def _across_layers(self, axis: int) -> tuple[str, np.ndarray]:
        """The name of the direction across the layers of a profile, and their bounds along it."""
        dual = np.linalg.pinv(self.axes)[:, axis]
        normal = dual / np.linalg.norm(dual)
        is_upright = np.isclose(normal.max(), 1, rtol=0, atol=1e-12)
        bounds = self.origin[axis] + np.arange(self.shape[axis] + 1) * self.spacing[axis]
        return "xyz"[normal.argmax()] if is_upright else "height", bounds / np.linalg.norm(dual)

    def _table(self, comm: Communicator) -> Table:
        """A row for each grid point. That of a profile has one coordinate."""
        grid = self._grid()
        indices = np.indices(self.values.shape).reshape(len(self.shape), -1)
        indices[0] += self.start
        if (axis := self._profile_axis) is not None:
            name, bounds = self._across_layers(axis)
            places = {name: ((bounds[:-1] + bounds[1:]) / 2)[indices[axis]]}
        else:
            centers = self.origin + (indices.T + 0.5) * self.spacing
            in_space = self._follows_edges and len(self.shape) == self.axes.shape[1]
            places = dict(zip("xyz", (centers @ self.axes).T) if in_space else zip(grid.names, centers.T))
        return joined_columns(places, {name: np.ravel(values) for name, values in grid.maps.items()})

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
        if self._profile_axis is not None:
            return {name: comm.concatenate(to_host(values).ravel()) for name, values in maps.items()}
        return {name: coarse_image(comm, values, self.start, self.shape) for name, values in maps.items()}
