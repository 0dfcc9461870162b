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
from hpcparticles.jobs.density.estimators.base import Estimator
from hpcparticles.jobs.density.estimators.cell_slice import CellSliceEstimator
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.map_units import MapUnits
from hpcparticles.jobs.density.placed import PlacedSource
from hpcparticles.jobs.density.quantities import Quantities
from hpcparticles.jobs.density.result import spanned_by
from hpcparticles.jobs.density.views.camera import FOUND_SIGHTS, Camera, frame_of, point_in
from hpcparticles.jobs.density.views.view import Sight, View, direction, parse_grid, parse_projection
from hpcparticles.memory.limit import ASTROPY_BYTES, MemoryLimit
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

Length: TypeAlias = float | str
# The arguments of every view that may have units.
VIEW_QUANTITIES = ("masses", "box", "width", "depth", "smoothing", "weight", "mean")
_MOST_GRID_POINTS = 2.0**62
_MOST_LAYERS = 1 << 29  # through a view, so that its grid can go on beyond it
# In pixels, the depth below which a projection is its slice times that depth. TESS samples its cells at the pixels'
# centers anyway. The others keep their own sums for as long as the grid's layers can reach across the box.
_THIN_FOR_TESS, _THIN = 1e-2, 1e-4
_FLATTEST_VOXELS = 1e5  # their width over their depth, for the methods that visit each one along a line of sight


def sight_or_slice(project: Any, slice: Any) -> tuple[Any, bool]:  # noqa: ANN401 - one direction, or many
    """The line of sight, and whether the map is a slice across it."""
    if project is not None and slice is not None:
        raise InputError("give `project` or `slice`, not both")
    return (project, False) if slice is None else (slice, True)


def checked_center(
    units: Units, center: Sequence[Length] | np.ndarray | str | None, dims: int = 3
) -> np.ndarray | str | None:
    """One in the plane gets z = 0."""
    if center is None or (isinstance(center, str) and center == "densest"):
        return center
    entries = center.split(",") if isinstance(center, str) else center
    try:
        if not (isinstance(entries, Sequence) or unit_of(entries)):
            entries = to_host(entries)
        point = np.array(
            [as_length(entry, units, "center") for entry in entries] if len(entries) == dims else [], float
        )
    except TypeError:
        point = np.zeros(0)
    if point.shape != (dims,) or not np.isfinite(point).all():
        count = "three" if dims == 3 else "two"
        raise InputError(f"center must be {count} finite numbers or densest, not {center!r}")
    return point if dims == 3 else np.append(point, 0)


def camera_of(
    units: Units,
    center: Sequence[Length] | np.ndarray | str | None,
    width: Length | None,
    depth: Length | None,
    up: Sight | None,
    project: Sight | None,
    window: BoxLike | None,
    is_slice: bool = False,
    dims: int = 3,
) -> Camera | None:
    found_sight = project if isinstance(project, str) and project in FOUND_SIGHTS else None
    if width is None:
        for name, value in (("center", center), ("depth", depth), ("up", up), (found_sight, found_sight)):
            if value is not None:
                raise InputError(f"`{name}` belongs to a view, which needs a `width`")
        return None
    if window is not None:
        raise InputError("give `width`, for a view, or `window`, not both")
    side = positive_number("width", as_length(width, units, "width"))
    thickness = side if depth is None else positive_number("depth", as_length(depth, units, "depth"))
    upward = None if up is None else direction("up", up)
    sight: np.ndarray | str | None = found_sight
    if project is not None and not found_sight:
        sight = direction("slice" if is_slice else "project", project, "".join(f", {each}" for each in FOUND_SIGHTS))
        frame_of(sight, upward)  # refuses an up that lies along it
    return Camera(checked_center(units, center, dims), side, thickness, sight, upward)


@dataclass(frozen=True)
class GridOptions:
    """Where the grid is to lie. A `camera` makes it a view. A slice lies across `project`."""

    shape: np.ndarray
    project: Sight | None = None
    window: BoxLike | None = None
    camera: Camera | None = None
    is_slice: bool = False
    through: np.ndarray | str | None = None  # a point of a slice that is no view
    in_plane: bool = False  # whose one layer is projected along z

    @classmethod
    def of(
        cls,
        grid: Counts,
        project: Sight | None,
        window: BoxLike | None,
        camera: Camera | None,
        is_slice: bool = False,
        through: np.ndarray | str | None = None,
    ) -> GridOptions:
        """With one size, the voxels of a view are as nearly cubes as its depth allows."""
        shape = parse_grid(grid)
        if camera and np.ndim(grid) == 0:
            shape[2] = min(max(round(shape[0] * camera.depth / camera.width), 1), _MOST_LAYERS)
        return cls(shape, project, window, camera, is_slice, through)

    @property
    def role(self) -> str:
        """The keyword that gave the line of sight."""
        return "slice" if self.is_slice else "project"

    @property
    def map_shape(self) -> tuple[int, ...]:
        projected = 2 if self.camera and self.project is not None else parse_projection(self.project, self.role)[0]
        return tuple(size for axis, size in enumerate(self.shape.tolist()) if axis != projected)

    @property
    def dims(self) -> int:
        """The power of length in the unit of a density."""
        return 3 if self.is_slice or self.project is None else 2

    @property
    def map_bytes(self) -> float:
        return 8.0 * math.prod(self.map_shape)

    @property
    def grid_points(self) -> float:
        return float(math.prod(self.map_shape if self.is_slice else self.shape.tolist()))

    @property
    def is_partial(self) -> bool:
        return self.is_slice or self.camera is not None or self.window is not None

    @property
    def is_whole_and_upright(self) -> bool:
        return not self.is_partial and (self.project is None or isinstance(self.project, str))

    @property
    def sizes(self) -> np.ndarray:
        """As the caller counts them."""
        return self.shape[:2] if self.in_plane else self.shape

    def __str__(self) -> str:
        return f"a grid of {' × '.join(map(str, self.map_shape))}"

    def placed(self, source: ParticleSource) -> ParticleSource:
        """Particles in the plane or in a tilted box, as the estimators take them. A layer is as thick as a pixel."""
        tilted = source.domain._tilted
        if not (self.in_plane or tilted):
            return source
        sides = source.box.size if tilted is None else np.linalg.norm(tilted.edges, axis=1)
        if self.camera:
            sides = np.full(len(sides), self.camera.width)
        elif self.window is not None:
            sides = Box.parse(self.window, len(sides), name="window").size
        return PlacedSource(source, float((sides / self.sizes).min()), follows_edges=not self.is_partial)

    def aim(self, driver: Driver, source: ParticleSource, options: EstimatorOptions) -> tuple[View, np.ndarray | None]:
        """The view, and the center that a camera has found."""
        if self.grid_points > _MOST_GRID_POINTS:
            raise InputError("the grid has too many points to count in 64 bits")
        if isinstance(source, PlacedSource):
            view, center = self._aim_at_placed(driver, source, options)
        else:
            view, center = self._aim_in_space(driver, source, options, source.box)
        if options.walks_layers and view.projected is not None and view.window_shape[view.projected] > 1:
            self._refuse_flat_voxels(view, view.projected)
        return view, center

    def _aim_at_placed(
        self, driver: Driver, source: PlacedSource, options: EstimatorOptions
    ) -> tuple[View, np.ndarray | None]:
        grid, (bottom, top) = self, (source.box.lo[2], source.box.hi[2])
        if self.in_plane and self.camera:
            grid = replace(self, camera=replace(self.camera, depth=top - bottom))
        elif self.in_plane and self.window is not None:
            window = Box.parse(self.window, 2, name="window")
            grid = replace(self, window=(np.append(window.lo, bottom), np.append(window.hi, top)))
        if source.lattice:
            self._refuse_in_tilted_box(source, options)
        if source.cell:
            view, center = source.view_along_edges(self.shape, self.project), None
        elif source.lattice and not (self.camera or self.is_slice):
            shown, projected = Box.parse(grid.window, 3, name="window"), parse_projection(self.project)[0]
            view, center = View.framed(source.held_in, np.eye(3), shown, self.shape, projected, folds=True), None
        else:
            view, center = grid._aim_in_space(driver, source, options, source.held_in)
        return replace(view, dims=source.input.dims, lattice=source.lattice), center

    def _refuse_in_tilted_box(self, source: PlacedSource, options: EstimatorOptions) -> None:
        camera = self.camera
        for found in (self.through, camera and camera.center, camera and camera.sight):
            if isinstance(found, str):
                raise InputError(f"{found} is not looked for in a tilted box; give the point or the direction")
        if not (camera or self.is_slice) and parse_projection(self.project)[1] is not None:
            raise InputError("in a tilted box, an oblique `project` needs a view; give a `width`")
        if self.is_partial and not source.has_upright_walls:
            raise InputError(
                "`window`, `width` and `slice` need the open walls of a tilted box to lie across x, y or z"
            )
        if options.method == "dtfe" and not source.has_upright_walls:
            raise InputError('`method="dtfe"` needs the open walls of a tilted box to meet at right angles; try exact')
        if options.method in ("sph", "acic") and source.cell and not source.has_square_open_edges:
            raise InputError(
                f'`method="{options.method}"` mirrors the grid in the open walls, so each open edge of a tilted box '
                "must be perpendicular to the others; try exact"
            )

    def _aim_in_space(
        self, driver: Driver, source: ParticleSource, options: EstimatorOptions, box: Box
    ) -> tuple[View, np.ndarray | None]:
        """`box` holds the particles."""
        if camera := self.camera:
            center, frame = camera.aim(driver, source)
            if self.in_plane:
                center = center * [1, 1, 0]
            view = self._view_through(camera, box, source.has_walls or options.has_cells, options, center, frame)
        elif self.is_slice and self.project is not None:
            region = source.box if self.window is None else Box.parse(self.window, 3, name="window")
            center = point_in(driver, source, self.through, region)
            view = View.plane_of(box, region, self.shape, self.project, center)
        else:
            center, view = None, View.create(box, self.shape, self.project, self.window)
            if options.method == "tess" and self.is_whole_and_upright and not (self.in_plane or source.selects):
                view = view.one_layer_if_flat(source._measure(None))
        return view, center

    def _view_through(
        self, camera: Camera, box: Box, folds: bool, options: EstimatorOptions, center: np.ndarray, frame: np.ndarray
    ) -> View:
        thin = (_THIN_FOR_TESS if options.method == "tess" else _THIN) * camera.width / self.shape[:2].max()
        is_thin = self.project is not None and options.can_slice and camera.depth < thin and not self.in_plane
        if not (self.is_slice or is_thin):
            return camera.view(box, center, frame, self.shape, np.array([folds, folds, folds or self.in_plane]))
        shown = Box(frame @ center - camera.width / 2, frame @ center + camera.width / 2)
        view = View.sliced(box, frame, shown, self.shape, 2, center, folds)
        return view if self.is_slice else replace(view, slab_depth=camera.depth)

    def _refuse_flat_voxels(self, view: View, axis: int) -> None:
        layers, flatness = int(self.shape[axis]), view.grid.spacing.max() / view.grid.spacing[axis]
        if flatness > _FLATTEST_VOXELS:
            raise InputError(
                f"{layers} layers along the line of sight are {flatness:.3g} times thinner than the pixels, which only "
                f"costs time; give `grid` at most {max(int(layers * _FLATTEST_VOXELS / flatness), 1)} there"
            )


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
        if grid.is_slice and not options.can_slice:
            raise InputError(f"a slice needs the `method` tess, exact, dtfe or sph, not {options.method}")
        columns = quantities.columns(particle_input, MapUnits(), grid.dims)
        scales, columns = quantities.in_units(columns, particle_input, units, grid.dims)
        if smoothing is not None:
            is_alias = (
                isinstance(smoothing, str) and smoothing == "file" and "file" not in particle_input.particles.fields
            )
            columns["radii"] = particle_input.length_column("smoothing", "smoothing" if is_alias else smoothing)
            options = options.with_files_kernel(particle_input.particles.parameters.get("kernel"))
        if grid.camera and grid.camera.columns:
            columns |= particle_input.vector_columns(grid.camera.columns)
        return cls(options, grid, quantities, columns, scales)

    @property
    def kind(self) -> type[Estimator]:
        is_of_cells = self.grid.is_slice and self.options.method in ("tess", "exact")
        return CellSliceEstimator if is_of_cells else self.options.kind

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
            grid.role: None if grid.in_plane else grid.project,
            "window": grid.window,
            "neighbors": options.neighbors,
            "grid": grid.sizes,
            "kernel": options.kernel if options.method == "sph" else None,
            "tolerance": options.tolerance,
            **self.quantities.parameters,
        }

    def cell_size(self, view: View) -> float:
        """What turns an estimator's sums into the result's values: the area of a pixel or the volume of a voxel."""
        if view.is_slice:  # whose sums are densities already
            return self.scales.length**self.grid.dims / (view.slab_depth or 1)
        size = math.prod((view.grid.spacing[view.kept_axes] * self.scales.length).tolist())
        return size if view.edge_directions is None else size * spanned_by(view.edge_directions[view.kept_axes])

    def total_of(self, view: View, summed: float) -> float:
        """The weight on the grid, from an estimator's sums. A slice has it for each length of the result in depth."""
        if not view.is_slice:
            return summed
        return summed * float(view.grid.spacing[view.kept_axes].prod()) * (view.slab_depth or 1 / self.scales.length)

    def total_in(self, source: ParticleSource, view: View) -> float:
        """The weight that the particles in the box bring. It is NaN where that would take a pass over a file."""
        name = self.quantities.total_column
        if not self.quantities.is_worked_out(name, self.columns):
            return source.sum_of(name)
        if source.selects and view.zoomed:
            return math.nan
        xp = source.backend.xp
        sums = [float(self.quantities.weighted(each.columns, view.away, xp)[name].sum()) for each in source.chunks()]
        return source.comm.sum(sum(sums))
