"""The geometry of an estimate: the grid over the box, the window of it that is wanted, and the line of sight."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.data.types import BoxLike, Counts
from hpcparticles.errors import InputError, whole_number
from hpcparticles.parallel.bricks import Patch
from hpcparticles.spatial.box import Box

Sight = str | Sequence[float] | np.ndarray
_LONGEST_AXIS = 1 << 30
_MOST_IMAGES = 100_000


class DensityGrid(NamedTuple):
    origin: np.ndarray
    spacing: np.ndarray
    shape: np.ndarray
    periodic: tuple[bool, ...]
    mirrored: tuple[bool, ...] = (False,) * 3


Lattice = DensityGrid  # until its users have moved


class KernelPatch(NamedTuple):
    lattice: DensityGrid
    start: np.ndarray
    extent: np.ndarray
    strides: np.ndarray
    values: Array
    zoomed: bool

    @property
    def grid(self) -> DensityGrid:
        return self.lattice

    def on_grid(self, grid: DensityGrid) -> KernelPatch:
        return self._replace(lattice=grid)


def parse_grid(grid: Counts) -> np.ndarray:
    sizes = list(grid) if isinstance(grid, Sequence) and not isinstance(grid, str) else to_host(grid).tolist()
    sizes = sizes if isinstance(sizes, list) else [sizes] * 3
    if len(sizes) != 3:
        raise InputError(f"grid must be one size or three, not {grid!r}")
    return np.array([whole_number("grid", size, 1, _LONGEST_AXIS) for size in sizes])


def direction(name: str, value: Sight, words: str = "") -> np.ndarray:
    """A unit vector."""
    if isinstance(value, str) and value in ("x", "y", "z"):
        return np.eye(3)["xyz".index(value)]
    try:
        vector = to_host(value).astype(float).reshape(3)
    except (TypeError, ValueError):
        vector = np.zeros(3)
    if not (np.isfinite(vector).all() and vector.any()):
        raise InputError(f"{name} must be x, y, z{words} or a direction of three numbers, not {value!r}")
    vector = vector / np.abs(vector).max()
    return vector / np.linalg.norm(vector)


def parse_projection(project: Sight | None) -> tuple[int | None, np.ndarray | None]:
    """The axis to sum over and, for an oblique line of sight, the rotation that makes it the last axis."""
    if project is None:
        return None, None
    sight = direction("project", project)
    if np.count_nonzero(sight) == 1:
        return int(np.flatnonzero(sight)[0]), None
    across = np.cross([0, 0, 1], sight) / np.hypot(sight[0], sight[1])
    return 2, np.array([across, np.cross(sight, across), sight])


@dataclass(frozen=True)
class View:
    """Positions are turned by `rotation` first, if there is one; the grid lies in the turned frame."""

    box: Box
    rotation: np.ndarray | None
    grid: DensityGrid
    window_start: np.ndarray  # in the grid; an open box may have a window that reaches past it
    window_shape: np.ndarray
    projected: int | None
    walled: bool = False  # whether the grid has points outside the box
    tiled: bool = False  # whether periodic images are particles in their own right, on a grid that does not wrap

    ends: tuple[bool, ...] = (False,) * 3  # whether the grid ends at open walls, along each axis

    @classmethod
    def create(cls, box: Box, shape: np.ndarray, project: Sight | None, window: BoxLike | None) -> View:
        projected, rotation = parse_projection(project)
        shown = box if window is None else Box.parse(window, 3, name="window")
        if box.wraps and window is not None:
            box = _centered_on(box, shown, shown.size / shape, rotation is not None)
        whole, shown = (each if rotation is None else _turned(each, rotation) for each in (box, shown))
        spacing = shown.size / shape
        if (whole.size / spacing).max() > _LONGEST_AXIS:
            raise InputError(f"the window is too small: the box would span over {_LONGEST_AXIS} cells")
        # The grid has every grid point of the window's pattern that lies in the box.
        first, stop = (
            np.ceil((corner - shown.lo) / spacing - 0.5 - 1e-9).astype(np.int64) for corner in (whole.lo, whole.hi)
        )
        if (np.minimum(stop, shape) <= np.maximum(first, 0)).any():
            raise InputError(f"no grid point of the window lies in the box, which spans {box.lo} to {box.hi}")
        grid = DensityGrid(
            shown.lo + first * spacing, spacing, stop - first, box.periodic if rotation is None else (False,) * 3
        )
        ends = tuple(not each for each in grid.periodic)
        return cls(box, rotation, grid, -first, shape, projected, walled=rotation is not None, ends=ends)

    @classmethod
    def framed(
        cls, box: Box, rotation: np.ndarray, shown: Box, shape: np.ndarray, projected: int | None, folds: bool
    ) -> View:
        """`shown` is in the turned frame. With `folds`, the grid ends at open walls that lie along its axes."""
        spacing, whole = shown.size / shape, _turned(box, rotation)
        first, stop = (np.ceil((corner - shown.lo) / spacing - 0.5 - 1e-9) for corner in (whole.lo, whole.hi))
        open_axes = np.abs(rotation) @ np.array(box.periodic) == 0
        ends = (
            open_axes & (np.count_nonzero(rotation) == 3 and folds) & (np.minimum(stop, shape) > np.maximum(first, 0))
        )
        # No cell of a periodic box is longer than its diagonal.
        beyond = 2 + 2 * np.ceil(box.diameter / spacing) * ~open_axes
        first = np.where(ends, first, np.minimum(first * open_axes, 0) - beyond)
        stop = np.where(ends, stop, np.maximum(stop * open_axes, shape) + beyond)
        if (stop - first).max() > _LONGEST_AXIS:
            raise InputError(
                f"the view is too small, or too far away: it would take over {_LONGEST_AXIS} cells to reach across "
                f"the box, which spans {box.lo} to {box.hi}"
            )
        grid = DensityGrid(shown.lo + first * spacing, spacing, (stop - first).astype(np.int64), (False,) * 3)
        turn = None if np.array_equal(rotation, np.eye(3)) else rotation
        walled = int(np.count_nonzero(ends)) < box.periodic.count(False)
        return cls(box, turn, grid, -first.astype(np.int64), shape, projected, walled, box.wraps, tuple(ends.tolist()))

    def unrolled(self) -> View | None:
        """The same grid with every periodic image in its own right, if that changes nothing."""
        wraps = np.array(self.grid.periodic)
        if self.tiled or not self.box.wraps:
            return self
        if not wraps.any() or np.abs(self.box.size / self.grid.spacing - self.grid.shape)[wraps].max() > 1e-9:
            return None
        shown = self.span(self.window_start, self.window_start + self.window_shape)
        return View.framed(self.box, np.eye(3), shown, self.window_shape, self.projected, folds=True)

    def images_near(self, reach: float) -> np.ndarray:
        """The turned shift of each image of the box that comes within `reach` of the window, the nearest first."""
        if not self.tiled:
            return np.zeros((1, 3))
        shown, box = self.span(*self.visible), self.box
        around = _turned(shown, self.axes.T)
        first, last = (
            np.ceil((around.lo - reach - box.hi) / box.size),
            np.floor((around.hi + reach - box.lo) / box.size),
        )
        first, last = first * box.periodic, last * box.periodic
        if np.prod(last - first + 1) > _MOST_IMAGES:
            raise InputError(f"the view meets over {_MOST_IMAGES} images of the periodic box; make it smaller")
        steps = np.array(list(itertools.product(*map(np.arange, first, last + 1)))).reshape(-1, 3)
        shifts, whole = (steps * box.size) @ self.axes.T, _turned(box, self.axes)
        gaps = np.maximum(whole.lo + shifts - shown.hi, shown.lo - whole.hi - shifts).max(axis=1)
        return shifts[gaps <= reach][np.argsort(gaps[gaps <= reach], kind="stable")]

    def mirrored(self) -> View:
        """For wide windows, whose mass past a wall would pile up in the last cells."""
        return replace(self, grid=self.grid._replace(mirrored=self.ends))

    def band(self, rows: slice) -> View:
        """Only these rows of the map."""
        start, shape, axis = self.window_start.copy(), self.window_shape.copy(), self.kept_axes[0]
        start[axis], shape[axis] = start[axis] + rows.start, rows.stop - rows.start
        return replace(self, window_start=start, window_shape=shape)

    @property
    def map_shape(self) -> tuple[int, ...]:
        return tuple(self.window_shape[self.kept_axes].tolist())

    @property
    def misses_box(self) -> bool:
        """Whether an open wall lies between the window and every particle."""
        around, box = _turned(self.span(*self.visible), self.axes.T), self.box
        shown, whole = self.span(*self.visible), _turned(box, self.axes)
        beside = ((around.lo > box.hi) | (around.hi < box.lo)) & np.logical_not(box.periodic)
        return bool(beside.any() or (not box.wraps and ((shown.lo > whole.hi) | (shown.hi < whole.lo)).any()))

    def of_image(self, shift: np.ndarray) -> View:
        """The grid as the particles of that image see it."""
        return self.rescaled(self.grid.origin - shift, self.grid.spacing)

    @property
    def kept_axes(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.projected]

    @property
    def axes(self) -> np.ndarray:
        return np.eye(3) if self.rotation is None else self.rotation

    @property
    def visible(self) -> tuple[np.ndarray, np.ndarray]:
        """The range of grid indices in the window."""
        return np.maximum(self.window_start, 0), np.minimum(self.window_start + self.window_shape, self.grid.shape)

    @property
    def zoomed(self) -> bool:
        first, stop = self.visible
        return bool((stop - first < self.grid.shape).any())

    def span(self, first: np.ndarray, stop: np.ndarray) -> Box:
        """The space that a range of cells fills."""
        return Box(*(self.grid.origin + index * self.grid.spacing for index in (first, stop)))

    def image_shifts(self) -> np.ndarray:
        return self.box.image_shifts() @ self.axes.T

    def rotated(self, backend: Backend, points: Array) -> Array:
        if self.rotation is None:
            return points
        # Unlike a matrix product, this rounds the same however many rows a rank has.
        columns = backend.asarray(self.rotation.T)
        return points[:, :1] * columns[0] + points[:, 1:2] * columns[1] + points[:, 2:] * columns[2]

    # Until their users have moved.
    turn, turned = axes, rotated

    @property
    def lattice(self) -> DensityGrid:
        return self.grid

    def rescaled(self, origin: np.ndarray, spacing: np.ndarray) -> View:
        return replace(self, grid=self.grid._replace(origin=origin, spacing=spacing))

    def patch_around(self, backend: Backend, reach: Box) -> KernelPatch:
        """Zeros for the visible cells that meet `reach`, or come within one cell and a half of it."""
        grid = self.grid
        start, extent = np.zeros(3, np.int64), np.zeros(3, np.int64)
        for axis, (first, stop) in enumerate(zip(*self.visible)):
            count = grid.shape[axis]
            if not reach.lo[axis] <= reach.hi[axis]:
                continue
            low, high = ((corner[axis] - grid.origin[axis]) / grid.spacing[axis] for corner in (reach.lo, reach.hi))
            low, high = math.floor(max(low - 1.5, -count)), math.floor(min(high + 1.5, 2 * count)) + 1
            wraps = grid.periodic[axis] and (low < 0 or high > count)
            if wraps and stop - first == count and high - low < count and axis != self.projected:
                start[axis], extent[axis] = low % count, high - low
            elif wraps or axis == self.projected:
                start[axis], extent[axis] = first, stop - first
            else:
                start[axis] = max(min(low, count - 1), first)
                extent[axis] = max(min(max(high, 1), stop) - start[axis], 0)
        values = backend.xp.zeros(tuple(extent[self.kept_axes].tolist()))
        strides = np.zeros(3, np.int64)
        strides[self.kept_axes] = [math.prod(values.shape[axis + 1 :]) for axis in range(values.ndim)]
        return KernelPatch(grid, start, extent, strides, values, self.zoomed)

    def in_window(self, patch: KernelPatch) -> Patch:
        return Patch(tuple((patch.start - self.window_start)[self.kept_axes].tolist()), patch.values)


def _turned(box: Box, rotation: np.ndarray) -> Box:
    corners = box.corners() @ rotation.T
    return Box(corners.min(axis=0), corners.max(axis=0))


def _centered_on(box: Box, window: Box, spacing: np.ndarray, oblique: bool) -> Box:
    """Moves a periodic box's walls away from a window that crosses them, or whose cells do not line up with them."""
    if ((window.size > box.size * (1 + 1e-12)) & box.periodic).any():
        raise InputError("the window is larger than the periodic box")
    cells = np.array([window.lo - box.lo, box.hi - window.hi]) / spacing
    fits = ((cells > -1e-6) & (oblique | (np.abs(cells - np.round(cells)) < 1e-6))).all(axis=0)
    fits |= np.logical_not(box.periodic)
    lo = window.lo - np.floor((box.size - window.size) / spacing / 2 + 1e-6) * spacing
    return Box(np.where(fits, box.lo, lo), np.where(fits, box.hi, lo + box.size), box.periodic)
