"""Checks what a density job is asked for, whatever its particles are."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.data.conversion import as_length
from hpcparticles.data.types import BoxLike, Counts, PathLike, Setting
from hpcparticles.data.unit_names import unit_of
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, positive_number
from hpcparticles.inputs.particle_input import Column, ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.map_units import MapUnits
from hpcparticles.jobs.density.quantities import Quantities
from hpcparticles.jobs.density.views.camera import FOUND_SIGHTS, Camera, frame_of
from hpcparticles.jobs.density.views.view import Sight, View, direction, parse_grid, parse_projection
from hpcparticles.memory.limit import ASTROPY_BYTES, MemoryLimit
from hpcparticles.parallel.driver import Driver

Length: TypeAlias = float | str
# The arguments of every view that may have units.
VIEW_QUANTITIES = ("masses", "box", "width", "depth", "smoothing", "weight", "mean")
_MOST_GRID_POINTS = 2.0**62
_MOST_LAYERS = 1 << 29  # through a view, so that its grid can go on beyond it


def checked_center(units: Units, center: Sequence[Length] | np.ndarray | str | None) -> np.ndarray | str | None:
    if center is None or (isinstance(center, str) and center == "densest"):
        return center
    entries = center.split(",") if isinstance(center, str) else center
    try:
        if not (isinstance(entries, Sequence) or unit_of(entries)):
            entries = to_host(entries)
        point = np.array([as_length(entry, units, "center") for entry in entries] if len(entries) == 3 else [], float)
    except TypeError:
        point = np.zeros(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise InputError(f"center must be three finite numbers or densest, not {center!r}")
    return point


def camera_of(
    units: Units,
    center: Sequence[Length] | np.ndarray | str | None,
    width: Length | None,
    depth: Length | None,
    up: Sight | None,
    project: Sight | None,
    window: BoxLike | None,
) -> Camera | None:
    found_sight = project if isinstance(project, str) and project in FOUND_SIGHTS else None
    if width is None:
        for name, value in (("center", center), ("depth", depth), ("up", up), (found_sight, found_sight)):
            if value is not None:
                raise InputError(f"{name} belongs to a view, which needs a width")
        return None
    if window is not None:
        raise InputError("give a width, for a view, or a window, not both")
    side = positive_number("width", as_length(width, units, "width"))
    thickness = side if depth is None else positive_number("depth", as_length(depth, units, "depth"))
    upward = None if up is None else direction("up", up)
    sight: np.ndarray | str | None = found_sight
    if project is not None and not found_sight:
        sight = direction("project", project, "".join(f", {each}" for each in FOUND_SIGHTS))
        frame_of(sight, upward)  # refuses an up that lies along it
    return Camera(checked_center(units, center), side, thickness, sight, upward)


@dataclass(frozen=True)
class GridOptions:
    """Where the grid is to lie. A `camera` makes it a view."""

    shape: np.ndarray
    project: Sight | None = None
    window: BoxLike | None = None
    camera: Camera | None = None

    @classmethod
    def of(cls, grid: Counts, project: Sight | None, window: BoxLike | None, camera: Camera | None) -> GridOptions:
        """With one size, the voxels of a view are as nearly cubes as its depth allows."""
        shape = parse_grid(grid)
        if camera and np.ndim(grid) == 0:
            shape[2] = min(max(round(shape[0] * camera.depth / camera.width), 1), _MOST_LAYERS)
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
        return float(math.prod(self.shape.tolist()))

    @property
    def is_partial(self) -> bool:
        return self.camera is not None or self.window is not None

    @property
    def is_whole_and_upright(self) -> bool:
        return not self.is_partial and (self.project is None or isinstance(self.project, str))

    def __str__(self) -> str:
        return f"a grid of {' × '.join(map(str, self.shape))}"

    def aim(self, driver: Driver, source: ParticleSource, options: EstimatorOptions) -> tuple[View, np.ndarray | None]:
        """The view, and the center that a camera has found."""
        if self.grid_points > _MOST_GRID_POINTS:
            raise InputError("the grid has too many points to count in 64 bits")
        if self.camera is None:
            return View.create(source.box, self.shape, self.project, self.window), None
        center, frame = self.camera.aim(driver, source)
        folds = source.has_walls or options.has_cells
        return self.camera.view(source.box, center, frame, self.shape, folds), center


@dataclass(frozen=True)
class DensityRequest:
    options: EstimatorOptions
    grid: GridOptions
    quantities: Quantities = field(default_factory=Quantities)
    columns: Mapping[str, Column] = field(default_factory=dict)  # what each particle brings besides its mass
    scales: MapUnits = MapUnits()  # noqa: RUF009 - a tuple

    @classmethod
    def of(
        cls,
        particle_input: ParticleInput,
        options: EstimatorOptions,
        grid: GridOptions,
        quantities: Quantities,
        smoothing: object,
        units: str | None,
    ) -> DensityRequest:
        dims = len(grid.map_shape)
        scales = MapUnits.of(particle_input.units, units, dims, quantities.total_column != "mass")
        columns = quantities.columns(particle_input, scales, dims)
        if smoothing is not None:
            columns["radii"] = particle_input.length_column("smoothing", smoothing)
        if grid.camera:
            columns |= particle_input.vector_columns(grid.camera.columns)
        return cls(options, grid, quantities, columns, scales)

    def on_a_lattice(self) -> DensityRequest:
        """With the default method for particles near a lattice."""
        return replace(self, options=self.options.on_a_lattice())

    def memory_limit(
        self, driver: Driver, particle_input: ParticleInput, memory: float | str | None, scratch: PathLike | None
    ) -> MemoryLimit:
        """The limit for a job on these particles."""
        converts = self.scales.numerator is not None
        return MemoryLimit.of(driver, memory, scratch, particle_input.held_bytes + (ASTROPY_BYTES if converts else 0))

    @property
    def recorded_units(self) -> dict[str, Setting]:
        """Of the weights and means, where they are known."""
        columns = [column for name, column in self.columns.items() if name in self.quantities.weights]
        return {f"{column.label}_unit": str(column.unit) for column in columns if column.unit}

    def checkpoint_settings(self, source: ParticleSource, **views: object) -> dict[str, Any]:
        """What a resumed run must share with the stopped one. `views` are the caller's own settings."""
        settings = {**self.parameters, **source.parameters, **views}
        plain = {name: np.asarray(value).tolist() for name, value in settings.items()}
        if self.options.method in ("sph", "acic", "dtfe") and not all(source.domain.periodic):
            plain["fills_walls"] = True  # which format version 1 did not, so its sums cannot be added to
        return plain | {"positions, masses or fields": source.digest}  # called only if a checkpoint is written or read

    @property
    def parameters(self) -> dict[str, Setting]:
        options, grid = self.options, self.grid
        return {
            "method": options.method,
            "project": grid.project,
            "window": grid.window,
            "neighbors": options.neighbors,
            "grid": grid.shape,
            "kernel": options.kernel if options.method == "sph" else None,
            "tolerance": options.tolerance,
            **self.quantities.parameters,
        }

    def cell_size(self, view: View) -> float:
        """The area of a pixel or the volume of a voxel, in the result's units."""
        return math.prod((view.grid.spacing[view.kept_axes] * self.scales.length).tolist())
