"""The geometry of an estimate: the grid over the box, the window of it that is wanted, and the line of sight."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, CpuBackend, to_host
from hpcparticles.data.types import BoxLike, Counts
from hpcparticles.errors import InputError, whole_number
from hpcparticles.parallel.bricks import Patch
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.lattice import TiltedBox

Sight = str | Sequence[float] | np.ndarray
_LONGEST_AXIS = 1 << 30
_MOST_IMAGES = 100_000
_AXIS_NAMES = ("x", "y", "z")
_NO_AXES = (False,) * 3
# In grid spacings: what rounding may do to a place that we compute, and to the corner of a window that was typed.
_ROUNDING, _TYPED_ROUNDING = 1e-9, 1e-6
_CLOUD_REACH = 1.5  # of the widest spline, in grid spacings


class DensityGrid(NamedTuple):
    """See patch.h."""

    origin: np.ndarray
    spacing: np.ndarray
    shape: np.ndarray
    periodic: tuple[bool, ...]
    mirrored: tuple[bool, ...] = _NO_AXES


class KernelPatch(NamedTuple):
    """See patch.h."""

    grid: DensityGrid
    start: np.ndarray
    extent: np.ndarray
    strides: np.ndarray
    values: Array
    zoomed: bool

    def on_grid(self, grid: DensityGrid) -> KernelPatch:
        return self._replace(grid=grid)

    def in_order(self, order: np.ndarray) -> KernelPatch:
        """The same values, with the axes in another order. A projected one must have a single layer."""
        grid = DensityGrid(*(np.asarray(each)[order] for each in self.grid))  # type: ignore[arg-type]
        strides = np.maximum(self.strides, 1)[order]
        return KernelPatch(grid, self.start[order], self.extent[order], strides, self.values, self.zoomed)

    def with_layer_of(self, grid: DensityGrid) -> KernelPatch:
        """In the plane, where an estimator chooses the thickness that suits it."""
        own = self.grid
        origin, spacing = np.append(own.origin[:2], grid.origin[2]), np.append(own.spacing[:2], grid.spacing[2])
        return self.on_grid(own._replace(origin=origin, spacing=spacing))


def parse_grid(grid: Counts, dims: int = 3) -> np.ndarray:
    """A grid in the plane has one layer."""
    sizes = list(grid) if isinstance(grid, Sequence) and not isinstance(grid, str) else to_host(grid).tolist()
    if not isinstance(sizes, list):
        return np.array([whole_number("grid", sizes, 1, _LONGEST_AXIS)] * dims + [1] * (3 - dims))
    if len(sizes) != dims:
        raise InputError(f"grid must be one size or {'three' if dims == 3 else 'two in the plane'}, not {grid!r}")
    return np.array([whole_number("grid", size, 1, _LONGEST_AXIS) for size in sizes] + [1] * (3 - dims))


def direction(name: str, value: Sight, words: str = "") -> np.ndarray:
    """A unit vector. `words` are the other things that the caller takes, for a refusal to list."""
    if isinstance(value, str) and value in _AXIS_NAMES:
        return np.eye(3)[_AXIS_NAMES.index(value)]
    try:
        vector = to_host(value).astype(float).reshape(3)
    except (TypeError, ValueError):
        vector = np.zeros(3)
    if not (np.isfinite(vector).all() and vector.any()):
        raise InputError(f"{name} must be x, y, z{words} or a direction of three numbers, not {value!r}")
    vector = vector / np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def parse_projection(project: Sight | None, name: str = "project") -> tuple[int | None, np.ndarray | None]:
    """The axis to sum over and, for an oblique line of sight, the rotation that makes it the last axis."""
    if project is None:
        return None, None
    if isinstance(project, str) and project in _AXIS_NAMES:
        return _AXIS_NAMES.index(project), None
    sight = direction(name, project)
    if np.count_nonzero(sight) == 1:
        return int(np.flatnonzero(sight)[0]), None
    across = np.cross([0, 0, 1], sight) / np.hypot(sight[0], sight[1])
    return 2, np.array([across, np.cross(sight, across), sight])


def transformed(backend: Backend, points: Array, matrix: np.ndarray) -> Array:
    """Unlike a matrix product, this rounds the same however many rows a rank has."""
    columns = backend.asarray(matrix.T)
    return points[:, :1] * columns[0] + points[:, 1:2] * columns[1] + points[:, 2:] * columns[2]


class Shear(NamedTuple):
    """Takes a vector in space to its coordinates along a grid's axes; see shear.h."""

    rows: np.ndarray = np.eye(3).ravel()

    @property
    def matrix(self) -> np.ndarray:
        return self.rows.reshape(3, 3)


@dataclass(frozen=True)
class View:
    """Positions are rotated first, if there is a `rotation`; the grid lies in the rotated frame."""

    box: Box
    rotation: np.ndarray | None
    grid: DensityGrid
    window_start: np.ndarray  # in the grid; an open box may have a window that reaches past it
    window_shape: np.ndarray
    projected: int | None
    walled: bool = False  # whether the grid has points outside the box
    tiled: bool = False  # whether periodic images are particles in their own right, on a grid that does not wrap
    ends: tuple[bool, ...] = _NO_AXES  # whether the grid ends at open walls, along each axis
    # A slice is one layer thick along the projected axis. Its pixels take the field's value at their centers.
    is_slice: bool = False
    slab_depth: float | None = None  # of a projection that is so thin that such a slice stands for it
    dims: int = 3  # in the plane, the grid has one layer about z = 0, which is projected
    lattice: TiltedBox | None = None  # a tilted box by its shortest edges; `box` is then the upright one around it
    # If the grid follows a tilted box's edges: their directions in the input, and the way to coordinates along them.
    edge_directions: np.ndarray | None = None
    shear: Shear | None = None

    @classmethod
    def create(cls, box: Box, shape: np.ndarray, project: Sight | None, window: BoxLike | None) -> View:
        """For the whole box, or a `window` of it."""
        projected, rotation = parse_projection(project)
        if window is None and rotation is None:
            grid = DensityGrid(box.lo, box.size / shape, shape, box.periodic)
            return cls(box, None, grid, np.zeros(3, np.int64), shape, projected, ends=_ends_of(grid))
        shown = box if window is None else Box.parse(window, 3, name="window")
        if box.wraps and window is not None:
            box = _centered_on(box, shown, shown.size / shape, rotation is not None)
        shown = _rotated_bounds(shown, rotation)
        spacing = shown.size / shape
        first, stop = _grid_range(_rotated_bounds(box, rotation), shown.lo, spacing)
        if (stop - first).max() > _LONGEST_AXIS:
            raise InputError(f"the window is too small: the box would span over {_LONGEST_AXIS} grid points")
        if (np.minimum(stop, shape) <= np.maximum(first, 0)).any():
            raise InputError(f"no grid point of the window lies in the box, which spans {box.lo} to {box.hi}")
        periodic = box.periodic if rotation is None else _NO_AXES
        grid = DensityGrid(shown.lo + first * spacing, spacing, (stop - first).astype(np.int64), periodic)
        start = -first.astype(np.int64)
        return cls(box, rotation, grid, start, shape, projected, walled=rotation is not None, ends=_ends_of(grid))

    @classmethod
    def framed(
        cls, box: Box, axes: np.ndarray, shown: Box, shape: np.ndarray, projected: int | None, folds: bool | np.ndarray
    ) -> View:
        """`shown` is along the `axes`. With `folds`, the grid ends at open walls that lie along them."""
        rotation = None if np.array_equal(axes, np.eye(3)) else axes
        spacing = shown.size / shape
        first, stop = _grid_range(_rotated_bounds(box, rotation), shown.lo, spacing)
        is_open = np.abs(axes) @ np.array(box.periodic) == 0
        is_upright = np.count_nonzero(axes, axis=1) == 1
        meets_box = np.minimum(stop, shape) > np.maximum(first, 0)
        ends = is_open & meets_box & is_upright & folds
        # Elsewhere it covers the window, and the box or its longest cell, which is no longer than its diagonal.
        longest = 2 * np.ceil(box.diameter / spacing)
        first = np.where(ends, first, np.where(is_open, np.minimum(first, 0), -longest) - 2)
        stop = np.where(ends, stop, np.where(is_open, np.maximum(stop, shape), shape + longest) + 2)
        if (stop - first).max() > _LONGEST_AXIS:
            raise InputError(
                f"the view is too small, or too far away: it would take over {_LONGEST_AXIS} grid points to reach "
                f"across the box, which spans {box.lo} to {box.hi}"
            )
        grid = DensityGrid(shown.lo + first * spacing, spacing, (stop - first).astype(np.int64), _NO_AXES)
        walled = int(np.count_nonzero(ends)) < box.periodic.count(False)
        start = -first.astype(np.int64)
        return cls(box, rotation, grid, start, shape, projected, walled, tiled=box.wraps, ends=tuple(ends.tolist()))

    @classmethod
    def sliced(
        cls, box: Box, axes: np.ndarray, shown: Box, shape: np.ndarray, normal: int, point: np.ndarray, folds: bool
    ) -> View:
        """In the plane through a point, across one of the `axes`. Along that, `shown` and `shape` do not count."""
        is_normal = np.arange(3) == normal
        thickness = (shown.size / shape)[~is_normal].min()
        height, top = axes[normal] @ point, _rotated_bounds(box, axes).hi[normal]
        if abs(height - top) < _ROUNDING * thickness:  # a box holds its lower walls only
            height = top - _TYPED_ROUNDING * thickness
        layer = Box(
            np.where(is_normal, height - thickness / 2, shown.lo), np.where(is_normal, height + thickness / 2, shown.hi)
        )
        return replace(cls.framed(box, axes, layer, np.where(is_normal, 1, shape), normal, folds), is_slice=True)

    @classmethod
    def plane_of(cls, box: Box, region: Box, shape: np.ndarray, sight: Sight, point: np.ndarray) -> View:
        """A slice on the pixels that a projection of the region would have."""
        normal, rotation = parse_projection(sight, "slice")
        assert normal is not None
        axes = np.eye(3) if rotation is None else rotation
        return cls.sliced(box, axes, _rotated_bounds(region, rotation), shape, normal, point, folds=True)

    @functools.cached_property
    def axes(self) -> np.ndarray:
        """The rows are the directions of the grid's axes."""
        return np.eye(3) if self.rotation is None else self.rotation

    @functools.cached_property
    def kept_axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.projected]

    @property
    def away(self) -> np.ndarray:
        """From the viewer, who sees the map's first axis go right and its second up."""
        right, up = self.directions[self.kept_axes[:2]]
        normal = np.cross(up, right)
        if self.edge_directions is None:
            return normal
        line = normal if self.projected is None else self.edge_directions[self.projected]
        return line * np.sign(line @ normal) / np.linalg.norm(line)

    @property
    def directions(self) -> np.ndarray:
        """Of the grid's axes, as the input has them."""
        return self.axes if self.edge_directions is None else self.edge_directions

    @property
    def least_period(self) -> float:
        if self.lattice is None or not self.box.wraps:
            return self.box.least_period
        return float(np.linalg.norm(self.lattice.edges[list(self.box.periodic)], axis=1).min())

    @property
    def periods(self) -> np.ndarray:
        """The edges of the box, as rows."""
        return np.diag(self.box.size) if self.lattice is None else self.lattice.edges

    @property
    def folded_walls(self) -> np.ndarray:
        """For each axis of the box, whether the grid lies along it and ends at its walls."""
        return ((np.abs(self.axes) == 1) & np.array(self.ends)[:, None]).any(axis=0)

    @functools.cached_property
    def map_shape(self) -> tuple[int, ...]:
        return tuple(self._kept(self.window_shape))

    def _kept(self, values: np.ndarray) -> list[int]:
        return [value for axis, value in enumerate(values.tolist()) if axis != self.projected]

    @functools.cached_property
    def visible(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of grid indices in the window."""
        return np.maximum(self.window_start, 0), np.minimum(self.window_start + self.window_shape, self.grid.shape)

    @functools.cached_property
    def zoomed(self) -> bool:
        first, stop = self.visible
        return bool((stop - first < self.grid.shape).any())

    @property
    def misses_box(self) -> bool:
        """Whether an open wall lies between the window and every particle."""
        box = self.box
        if all(box.periodic):
            return False
        shown = self.span(*self.visible)
        if (_lie_apart(self._upright_bounds(shown), box) & np.logical_not(box.periodic)).any():
            return True
        return not box.wraps and bool(_lie_apart(shown, _rotated_bounds(box, self.rotation)).any())

    def span(self, first: np.ndarray, stop: np.ndarray, periodic: tuple[bool, ...] = ()) -> Box:
        """The space that a range of voxels fills."""
        origin, spacing = self.grid.origin, self.grid.spacing
        return Box(origin + first * spacing, origin + stop * spacing, periodic)

    def _upright_bounds(self, shown: Box) -> Box:
        return _rotated_bounds(shown, None if self.rotation is None else self.rotation.T)

    def rotated(self, backend: Backend, points: Array) -> Array:
        return points if self.rotation is None else transformed(backend, points, self.rotation)

    def along_grid(self, backend: Backend, points: Array) -> Array:
        """From the rotated frame, which is the grid's own unless that is sheared."""
        return points if self.shear is None else transformed(backend, points, self.shear.matrix)

    def bounds_along_grid(self, reach: Box) -> Box:
        is_empty = not (reach.lo <= reach.hi).all()
        return reach if self.shear is None or is_empty else _rotated_bounds(reach, self.shear.matrix)

    def image_shifts(self) -> np.ndarray:
        return (self.lattice or self.box).image_shifts() @ self.axes.T

    def images_near(self, reach: float) -> np.ndarray:
        """The rotated shift of each image of the box that comes within `reach` of the window, the nearest first."""
        if not self.tiled:
            return np.zeros((1, 3))
        box, shown = self.box, self.span(*self.visible)
        around = self._upright_bounds(shown)
        first = np.where(box.periodic, np.ceil((around.lo - reach - box.hi) / box.size), 0)
        last = np.where(box.periodic, np.floor((around.hi + reach - box.lo) / box.size), 0)
        if self.lattice:
            widened = Box(around.lo - reach - self.lattice.origin, around.hi + reach - self.lattice.origin)
            in_edges = _rotated_bounds(widened, self.lattice.duals)
            first, last = np.where(box.periodic, [np.ceil(in_edges.lo - 1), np.floor(in_edges.hi)], 0)
        if (last - first + 1).prod() > _MOST_IMAGES:
            raise InputError(f"the view meets over {_MOST_IMAGES} images of the periodic box; make it smaller")
        steps = np.array(list(itertools.product(*map(np.arange, first, last + 1)))).reshape(-1, 3)
        shifts = steps @ self.periods @ self.axes.T
        whole = _rotated_bounds(box, self.rotation)
        gaps = np.maximum(whole.lo + shifts - shown.hi, shown.lo - whole.hi - shifts).max(axis=1)
        is_near = gaps <= reach
        return shifts[is_near][gaps[is_near].argsort(kind="stable")]

    def unrolled(self) -> View | None:
        """The same grid with every periodic image in its own right, if that changes nothing."""
        if self.tiled or not self.box.wraps:
            return self
        misfits = np.abs(self.box.size / self.grid.spacing - self.grid.shape)[np.array(self.grid.periodic)]
        if not len(misfits) or misfits.max() > _ROUNDING:
            return None
        shown = self.span(self.window_start, self.window_start + self.window_shape)
        return View.framed(self.box, np.eye(3), shown, self.window_shape, self.projected, folds=True)

    def mirrored(self) -> View:
        """For wide kernels, whose mass past a wall would pile up in the last voxels."""
        return replace(self, grid=self.grid._replace(mirrored=self.ends))

    def one_layer_if_flat(self, extent: Box) -> View:
        """Particles of this extent that lie in a plane across the line of sight own the same points of each layer."""
        if self.projected is None or extent.size[self.projected]:
            return self
        is_depth = np.arange(3) == self.projected
        half = self.grid.spacing[self.kept_axes].min() / 2
        height = self.box.wrap(CpuBackend(), extent.lo[None])[0]
        lo, hi = np.where(is_depth, [height - half, height + half], [self.box.lo, self.box.hi])
        layer = Box(lo, hi, tuple((self.box.periodic & ~is_depth).tolist()))
        return View.create(layer, np.where(is_depth, 1, self.grid.shape), _AXIS_NAMES[self.projected], None)

    def with_thickness(self, thickness: float) -> View:
        """Of the one layer of a grid in the plane."""
        scale = np.array([1, 1, thickness / self.grid.spacing[2]])
        box = Box(self.box.lo * scale, self.box.hi * scale, self.box.periodic)
        cell = self.lattice and TiltedBox(self.lattice.origin * scale, self.lattice.edges * scale, box.periodic)
        return replace(self.rescaled(self.grid.origin * scale, self.grid.spacing * scale), box=box, lattice=cell)

    def band(self, rows: slice) -> View:
        """Only these rows of the map."""
        axis = self.kept_axes[0]
        start, shape = self.window_start.copy(), self.window_shape.copy()
        start[axis] += rows.start
        shape[axis] = rows.stop - rows.start
        return replace(self, window_start=start, window_shape=shape)

    def rescaled(self, origin: np.ndarray, spacing: np.ndarray) -> View:
        return replace(self, grid=self.grid._replace(origin=origin, spacing=spacing))

    def of_image(self, shift: np.ndarray) -> View:
        """The grid as the particles of that image see it."""
        return self.rescaled(self.grid.origin - shift, self.grid.spacing) if shift.any() else self

    def patch_around(self, backend: Backend, reach: Box) -> KernelPatch:
        """Zeros for the visible voxels that a cloud from within `reach` may meet."""
        lows, highs = (((corner - self.grid.origin) / self.grid.spacing).tolist() for corner in (reach.lo, reach.hi))
        start, extent = np.array([self._patch_range(axis, lows[axis], highs[axis]) for axis in range(3)]).T.copy()
        shape = self._kept(extent)
        strides = np.zeros(3, np.int64)
        strides[self.kept_axes] = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        return KernelPatch(self.grid, start, extent, strides, backend.xp.zeros(tuple(shape)), self.zoomed)

    def _patch_range(self, axis: int, lowest: float, highest: float) -> tuple[int, int]:
        """The start and the extent along one axis, for a reach in grid spacings."""
        if not lowest <= highest:
            return 0, 0
        first, stop = (int(each[axis]) for each in self.visible)
        count = int(self.grid.shape[axis])
        if self.shear and self.grid.periodic[axis]:  # the particles may lie many of the grid's periods away
            lowest, highest = lowest % count, lowest % count + (highest - lowest)
        low = math.floor(max(lowest - _CLOUD_REACH, -count))
        high = math.floor(min(highest + _CLOUD_REACH, 2 * count)) + 1
        if axis == self.projected:
            return first, stop - first
        if self.grid.periodic[axis] and (low < 0 or high > count):
            may_wrap = stop - first == count and high - low < count
            return (low % count, high - low) if may_wrap else (first, stop - first)
        start = max(min(low, count - 1), first)
        return start, max(min(max(high, 1), stop) - start, 0)

    def in_window(self, patch: KernelPatch) -> Patch:
        return Patch(tuple(self._kept(patch.start - self.window_start)), patch.values)


def _ends_of(grid: DensityGrid) -> tuple[bool, ...]:
    return tuple(not each for each in grid.periodic)


def _rotated_bounds(box: Box, rotation: np.ndarray | None) -> Box:
    if rotation is None:
        return box
    corners = box.corners() @ rotation.T
    return Box(corners.min(axis=0), corners.max(axis=0))


def _lie_apart(one: Box, other: Box) -> np.ndarray:
    """Along each axis."""
    return (one.lo > other.hi) | (one.hi < other.lo)


def _grid_range(box: Box, origin: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last-plus-one index of the grid points in a box, as floats."""
    first, stop = (np.ceil((corner - origin) / spacing - 0.5 - _ROUNDING) for corner in (box.lo, box.hi))
    return first, stop


def _centered_on(box: Box, window: Box, spacing: np.ndarray, oblique: bool) -> Box:
    """Moves a periodic box's walls away from a window that crosses them, or whose voxels do not line up with them."""
    is_larger = (window.size > box.size) & ~np.isclose(window.size, box.size, rtol=1e-12, atol=0)
    if (is_larger & box.periodic).any():
        raise InputError("the window is larger than the periodic box")
    gaps = np.array([window.lo - box.lo, box.hi - window.hi]) / spacing
    is_inside = (gaps > -_TYPED_ROUNDING).all(axis=0)
    lines_up = oblique | (np.abs(gaps - np.round(gaps)) < _TYPED_ROUNDING).all(axis=0)
    stays = (is_inside & lines_up) | np.logical_not(box.periodic)
    lo = window.lo - np.floor((box.size - window.size) / spacing / 2 + _TYPED_ROUNDING) * spacing
    return Box(np.where(stays, box.lo, lo), np.where(stays, box.hi, lo + box.size), box.periodic)
