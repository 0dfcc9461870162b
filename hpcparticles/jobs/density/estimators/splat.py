"""Images of SPH's kernels, drawn on a pyramid of ever coarser levels, and slices; see splat.h and sph_slice.h."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.jobs.density.estimators.base import Weights
from hpcparticles.jobs.density.estimators.sph_kernel import Mirrors, Shape
from hpcparticles.jobs.density.estimators.splat_profile import Profiles
from hpcparticles.jobs.density.views.view import KernelPatch
from hpcparticles.spatial.box import bounding_box

_HEADERS = Exports("density")
_LINE = 8  # pixels in a cache line
_CLASHING_COLUMNS = 128  # rows that are a multiple of this long fall in at most 4 of a first cache's 64 sets
_MOST_PADDED_BYTES, _PADDED_BYTES_PER_PARTICLE = 1 << 24, 100  # within the estimator's scratch memory
_SPARE_PIXELS = 16  # past a level's particles, for the widest vector that starts in one


class _Pyramid(NamedTuple):
    axes: list[int]
    top: int = 0
    levels: Array | None = None
    values: Array | None = None
    map_size: int = 0


class Brush(NamedTuple):
    """What all particles draw with. The `walls` are those at which the grid does not fold."""

    shape: Shape
    walls: Mirrors
    profiles: Profiles | None  # None for a slice
    is_plain: bool = False  # whether any particle may need a profile other than the whole cubic spline's
    in_single: bool = False  # whether a slice works its kernels out in single precision


class _Rectangle(NamedTuple):
    """Of pixels in the unfolded plane, which goes on past the walls."""

    first: tuple[int, ...]
    last: tuple[int, ...]


def stretch_of(profiles: Profiles) -> float:
    """How many radii from a particle the faintest of its mass may land."""
    return 1 + _HEADERS.DOUBLING_SPREAD / profiles.least_reach


def _visible_runs(patch: KernelPatch, axis: int, first: int, last: int) -> list[tuple[int, int]]:
    """The runs of indices from `first` to `last` that fold into the patch, each by its first and its last."""
    grid = patch.grid
    count, start, extent = int(grid.shape[axis]), int(patch.start[axis]), int(patch.extent[axis])
    if grid.periodic[axis]:
        starts = [start + image * count for image in range(first // count - 1, last // count + 1)]
    elif grid.mirrored[axis]:
        images = range(first // count, last // count + 1)
        starts = [(image + 1) * count - start - extent if image % 2 else image * count + start for image in images]
    else:
        starts = [start]
    runs: list[tuple[int, int]] = []
    for each in starts:
        low, high = max(each, first), min(each + extent - 1, last)
        if low > high:
            continue
        if runs and runs[-1][1] + 1 == low:
            low = runs.pop()[0]
        runs.append((low, high))
    return runs


def _padded(columns: int) -> int:
    """Rows that are an odd number of cache lines apart share no cache sets."""
    return _LINE * ((columns // _LINE + 1) | 1)


def _spatial_order(
    backend: Backend, patch: KernelPatch, axes: list[int], profiles: Profiles, points: Array, radii: Array
) -> Array:
    labels = backend.xp.empty(len(points), np.int32)
    backend.launch("density.label_splats", len(labels), patch, _Pyramid(axes), profiles, points, radii, labels)
    return backend.order_by(labels, _HEADERS.SPLAT_LABELS)


def draw_splats(
    backend: Backend, patch: KernelPatch, axes: list[int], brush: Brush, points: Array, weights: Weights, radii: Array
) -> None:
    """`axes` are those of the image. Where its rows would share cache sets, many particles go to a padded copy."""

    def draw(patch: KernelPatch, weights: Weights) -> None:
        if brush.profiles:
            _SplatImage(backend, patch, axes, brush, brush.profiles, points, radii).draw(weights)
            return
        order = _spatial_order(backend, patch, axes, Profiles(least_reach=np.inf), points, radii)
        arguments = patch, brush.shape, brush.walls, 3 - sum(axes), brush.in_single, order, points, weights, radii
        backend.launch("density.draw_slices", len(order), *arguments, workers=backend.tuning.contended_workers)

    maps, rows, columns = patch.values.shape
    afforded = _PADDED_BYTES_PER_PARTICLE * len(points) if brush.profiles else math.inf  # a slice's are large
    is_worth_a_copy = patch.values.nbytes <= min(_MOST_PADDED_BYTES, afforded)
    if columns % _CLASHING_COLUMNS or not is_worth_a_copy or backend.tuning.shared_sums:
        draw(patch, weights)
        return
    values = backend.xp.zeros((maps, rows, _padded(columns)))
    strides = patch.strides.copy()
    strides[axes[0]] = values.shape[2]
    draw(patch._replace(values=values, strides=strides), weights._replace(map_size=values[0].size))
    patch.values[...] += values[:, :, :columns]


class _SplatImage:
    """Draws some particles on one patch."""

    def __init__(
        self,
        backend: Backend,
        patch: KernelPatch,
        axes: list[int],
        brush: Brush,
        profiles: Profiles,
        points: Array,
        radii: Array,
    ) -> None:
        self.backend, self.patch, self.axes, self.profiles = backend, patch, axes, profiles
        self.brush, self.points, self.radii = brush, points, radii
        self.spacing = patch.grid.spacing[axes]
        pixel = float(self.spacing.max())
        self.threshold = pixel * (profiles.plain_reach if brush.is_plain else profiles.least_reach)
        self.largest = float(radii.max())
        self.top = _HEADERS.level_of(self.largest, pixel * profiles.least_reach)
        box = bounding_box(backend, points)
        self.corners = (np.array([box.lo, box.hi]) - patch.grid.origin)[:, axes] / self.spacing  # in pixels

    def draw(self, weights: Weights) -> None:
        """A patch that the walls show several times takes a pass for each part of the plane where it lies."""
        order = _spatial_order(self.backend, self.patch, self.axes, self.profiles, self.points, self.radii)
        parts = self._visible_parts() if self.top else []
        if not parts:
            self._draw_levels(_Pyramid(self.axes), 0, order, weights)
        for number, part in enumerate(parts):
            pyramid = self._pyramid_over(part, weights.maps)
            self._draw_levels(pyramid, min(number, 1), order, weights)  # level 0 folds by itself, so once is enough
            rows, columns = (last - first + 1 for first, last in zip(*part))
            tiles = _HEADERS.tiles_to_merge(rows, columns, self.backend.tuning.team_size)
            self._launch("merge_levels", tiles, pyramid, weights, part)

    def _launch(self, kernel: str, items: int, *arguments: object) -> None:
        workers = self.backend.tuning.contended_workers
        self.backend.launch(f"density.{kernel}", items, self.patch, *arguments, workers=workers)

    def _draw_levels(self, pyramid: _Pyramid, lowest: int, order: Array, weights: Weights) -> None:
        tools = pyramid, self.profiles, self.brush.shape, self.brush.walls, lowest
        self._launch("draw_splats", len(order), *tools, order, self.points, weights, self.radii)

    def _covered(self, radius: float, level: int) -> list[tuple[int, int]]:
        """For rows and columns, the first and last pixel of a level that lie within a radius of the particles' box."""
        lows, highs = (self.corners + np.outer([-radius, radius], 1 / self.spacing)) / 2**level
        return [(math.floor(low) - 1, math.ceil(high)) for low, high in zip(lows.tolist(), highs.tolist())]

    def _visible_parts(self) -> list[_Rectangle]:
        covered = self._covered(stretch_of(self.profiles) * self.largest, 0)
        runs = [_visible_runs(self.patch, axis, *ends) for axis, ends in zip(self.axes, covered)]
        return [_Rectangle(*zip(rows, columns)) for rows, columns in itertools.product(*runs)]

    def _pyramid_over(self, part: _Rectangle, maps: int) -> _Pyramid:
        """Each level holds the pixels that its own particles may cover, and that give to this part."""
        levels = np.empty((self.top, _HEADERS.LEVEL_ENTRIES), np.int64)
        sources = list(zip(*part))
        size = 0
        for level, entries in enumerate(levels, 1):
            sources = [((first >> 1) - 1, (last >> 1) + 1) for first, last in sources]
            covered = self._covered(min(self.threshold * 2 ** (level + 1), self.largest), level)
            (first_row, last_row), (first_column, last_column) = (
                (max(given[0], drawn[0]), min(given[1], drawn[1])) for given, drawn in zip(sources, covered)
            )
            rows = max(last_row - first_row + 1, 0)
            columns = _padded(max(last_column - first_column + _SPARE_PIXELS, 0))
            entries[_HEADERS.LEVEL_FIRST_ROW] = first_row
            entries[_HEADERS.LEVEL_FIRST_COLUMN] = first_column
            entries[_HEADERS.LEVEL_ROWS] = rows
            entries[_HEADERS.LEVEL_COLUMNS] = columns
            entries[_HEADERS.LEVEL_START] = size
            size += rows * columns
        return _Pyramid(self.axes, self.top, self.backend.asarray(levels), self.backend.xp.zeros(maps * size), size)
