"""Checks what a density job is asked for, whatever its particles are."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.data.converter import Conversion, Converter
from hpcparticles.data.types import BoxLike, Counts, Setting
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, positive_number
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.quantities import Quantities
from hpcparticles.jobs.density.views.camera import FOUND_SIGHTS, Camera, frame_of
from hpcparticles.jobs.density.views.view import Sight, View, direction, parse_grid, parse_projection
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.supply import Column, Supply

Length: TypeAlias = float | str
_MOST_GRID_POINTS = 2.0**62


def checked_center(converter: Converter, center: Sequence[Length] | np.ndarray | str | None) -> np.ndarray | str | None:
    if center is None or (isinstance(center, str) and center == "densest"):
        return center
    entries = center.split(",") if isinstance(center, str) else center
    try:
        entries = entries if isinstance(entries, Sequence) or hasattr(entries, "unit") else to_host(entries)
        point = np.array([converter.length(entry, "center") for entry in entries] if len(entries) == 3 else [], float)
    except TypeError:
        point = np.zeros(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise InputError(f"center must be three finite numbers or densest, not {center!r}")
    return point


def camera_of(
    converter: Converter,
    center: Sequence[Length] | np.ndarray | str | None,
    width: Length | None,
    depth: Length | None,
    up: Sight | None,
    project: Sight | None,
    window: BoxLike | None,
) -> Camera | None:
    principal = project if isinstance(project, str) and project in FOUND_SIGHTS else None
    if width is None:
        for name, value in (("center", center), ("depth", depth), ("up", up), (principal, principal)):
            if value is not None:
                raise InputError(f"{name} belongs to a view, which needs a width")
        return None
    if window is not None:
        raise InputError("give a width, for a view, or a window, not both")
    sides = [
        positive_number(name, converter.length(value, name))
        for name, value in (("width", width), ("depth", width if depth is None else depth))
    ]
    sight = principal or (
        None if project is None else direction("project", project, "".join(f", {each}" for each in FOUND_SIGHTS))
    )
    upward = None if up is None else direction("up", up)
    if isinstance(sight, np.ndarray):
        frame_of(sight, upward)
    return Camera(checked_center(converter, center), sides[0], sides[1], sight, upward)


@dataclass(frozen=True)
class GridOptions:
    """Where the grid is to lie. A `camera` makes it a view."""

    shape: np.ndarray
    project: Sight | None = None
    window: BoxLike | None = None
    camera: Camera | None = None

    @classmethod
    def of(cls, grid: Counts, project: Sight | None, window: BoxLike | None, camera: Camera | None) -> GridOptions:
        """With one size, the cells of a view are as nearly cubes as its depth allows."""
        shape = parse_grid(grid)
        if camera and np.ndim(grid) == 0:
            shape[2] = min(max(round(shape[0] * camera.depth / camera.width), 1), 1 << 29)
        return cls(shape, project, window, camera)

    @property
    def map_shape(self) -> tuple[int, ...]:
        projected = 2 if self.camera and self.project is not None else parse_projection(self.project)[0]
        return tuple(size for axis, size in enumerate(self.shape.tolist()) if axis != projected)

    @property
    def map_bytes(self) -> float:
        return 8.0 * math.prod(self.map_shape)

    @property
    def grid_points(self) -> float:
        return float(np.prod(self.shape, dtype=float))

    @property
    def is_partial(self) -> bool:
        return self.camera is not None or self.window is not None

    @property
    def is_whole_and_upright(self) -> bool:
        return not self.is_partial and (self.project is None or isinstance(self.project, str))

    def __str__(self) -> str:
        return f"a grid of {' × '.join(map(str, self.shape))}"

    def aim(self, driver: Driver, supply: Supply, recipe: EstimatorOptions) -> tuple[View, np.ndarray | None]:
        """The view, and the center that a camera has found."""
        if self.grid_points > _MOST_GRID_POINTS:
            raise InputError("the grid has too many points to count in 64 bits")
        if self.camera is None:
            return View.create(supply.box, self.shape, self.project, self.window), None
        center, frame = self.camera.aim(driver, supply)
        return self.camera.view(supply.box, center, frame, self.shape, supply.has_walls or recipe.has_cells), center


@dataclass(frozen=True)
class DensityRequest:
    recipe: EstimatorOptions
    framing: GridOptions
    quantities: Quantities = field(default_factory=Quantities)
    further_columns: Mapping[str, Column] = field(default_factory=dict)
    scales: Conversion = Conversion(1, "", 1, "")  # noqa: RUF009 - a tuple

    @property
    def columns(self) -> dict[str, Column]:
        """What each particle must bring besides its position and mass."""
        return {
            **self.quantities.columns,
            **self.further_columns,
            **(self.framing.camera.columns if self.framing.camera else {}),
        }

    @property
    def parameters(self) -> dict[str, Setting]:
        recipe, framing = self.recipe, self.framing
        return {
            "method": recipe.method,
            "project": framing.project,
            "window": framing.window,
            "neighbors": recipe.neighbors,
            "grid": framing.shape,
            "kernel": recipe.kernel if recipe.method == "sph" else None,
            **self.quantities.parameters,
        }

    def cell_size(self, view: View) -> float:
        """The area of a pixel or the volume of a voxel, in the result's units."""
        return math.prod((view.lattice.spacing[view.kept_axes] * self.scales.length).tolist())


def conversion_to(converter: Converter, units: str | None, dims: int) -> Conversion:
    if units is not None:
        return converter.density(units, dims)
    known = Units() if converter.units.is_guess else converter.units  # a guess is no label
    return Conversion(1, known.length_label or "", 1, known.mass or "")
