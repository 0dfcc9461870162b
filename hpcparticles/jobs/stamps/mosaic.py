"""Many small TESS stamps from a few launches. See mosaic.h."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports, to_host
from hpcparticles.jobs.density.estimators.tess.estimator import HEADERS as TESS_HEADERS
from hpcparticles.jobs.density.estimators.tess.estimator import OwnerCache, Shares
from hpcparticles.jobs.density.estimators.tess.frame import OwnerFrame
from hpcparticles.jobs.density.request import GridOptions
from hpcparticles.jobs.density.views.camera import frame_of
from hpcparticles.jobs.density.views.culling import RIM
from hpcparticles.jobs.density.views.tiles import around, tiles_over, tiles_over_each
from hpcparticles.jobs.density.views.view import DensityGrid, KernelPatch, View
from hpcparticles.jobs.stamps.request import camera_in
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.spatial.box import Box, Region
from hpcparticles.spatial.periodic import Periods
from hpcparticles.spatial.tree import Tree

_HEADERS = Exports("stamps")
_BORDER_SHARE = 0.7  # of the margin that a single view first asks for; the proof here is the tighter one
_BORDER_STEP = 4  # grid points; stamps of nearly equal widths then share a layout
# Past these a stamp gains nothing from company, or its surroundings are better counted as polyhedra.
_MOST_WINDOW_POINTS, _MOST_PANEL_IN_WINDOWS = 128**3, 1000
_FLATTEST_VOXELS = 2  # a flatter one's radius spans the whole border
_ASPECT_DIGITS = 14  # a ratio of two lengths may differ from stamp to stamp by rounding
_MOST_IMAGED_PARTICLES = 1 << 17  # in a panel that is wider than a period
_TILES_PER_STAMP = 512  # of those in one launch
_HIDDEN_EDGE_IN_TILES = 2  # of a tile outside a window, which the counting kernel prunes by itself
_MOST_GROWN_AT_ONCE = 1 << 16  # particles; a row's tree is deep, and each level would take two waits
_MOST_CACHED_POINTS = 1 << 21


class Layout(NamedTuple):
    """What the panels of a mosaic share, in grid points."""

    window: tuple[int, ...]
    border: int
    aspect: tuple[float, ...]  # the sides of a voxel, over that along x

    @property
    def shape(self) -> np.ndarray:
        return np.array(self.window) + 2 * self.border

    @property
    def pitch(self) -> int:
        """The gap between two panels is longer than the diagonal of one."""
        return int(self.shape[0]) + math.ceil(np.linalg.norm(self.shape * self.aspect)) + 2

    def most_panels(self, backend: Backend) -> int:
        return min(int(_HEADERS.LONGEST_ROW) // self.pitch, backend.tuning.tiles // _TILES_PER_STAMP)


class Panel(NamedTuple):
    layout: Layout
    region: Region  # which holds it

    @classmethod
    def of(cls, grid: GridOptions, box: Box, particles: int, margin: float) -> Panel | None:
        """None if the stamp does not suit a mosaic. `margin` is what its single view would first ask for."""
        camera = camera_in(grid)
        spacing = np.array([camera.width, camera.width, camera.depth]) / grid.shape
        if not isinstance(camera.sight, np.ndarray) or spacing.max() > min(_FLATTEST_VOXELS * spacing.min(), margin):
            return None
        border = math.ceil((_BORDER_SHARE * margin / spacing.min() + RIM + 1) / _BORDER_STEP) * _BORDER_STEP
        window = grid.shape.tolist()
        growth = math.prod(1 + 2 * border / side for side in window)
        if math.prod(window) > _MOST_WINDOW_POINTS or growth > _MOST_PANEL_IN_WINDOWS:
            return None
        layout = Layout(tuple(window), border, tuple((spacing / spacing[0]).round(_ASPECT_DIGITS).tolist()))
        axes = frame_of(camera.sight, camera.up)
        region = Region.of(box, np.asarray(camera.center), np.abs(axes.T) @ (layout.shape * spacing / 2))
        images = np.where(box.periodic, np.maximum(2 * region.half / box.size, 1), 1).prod()
        if layout.pitch > _HEADERS.LONGEST_ROW or (images > 1 and images * particles > _MOST_IMAGED_PARTICLES):
            return None
        if np.count_nonzero(axes) > 3 and not region.is_within(box):  # oblique walls cut through the grid
            return None
        return cls(layout, region)


def fits_mosaic(view: View) -> bool:
    """Of a stamp that has a panel. An upright one's grid must end at the walls, which it does if it meets the box."""
    return int(np.count_nonzero(view.axes)) > 3 or not view.walled


class _Panels(NamedTuple):
    """See mosaic.h."""

    shape: np.ndarray
    border: np.ndarray
    pitch: int
    in_box: Array
    frame: OwnerFrame


def _view_row(view: View, panel: Panel, center: np.ndarray) -> np.ndarray:
    """By ViewColumn."""
    grid, half, corner = view.grid, panel.region.half, view.window_start - panel.layout.border
    parts = view.axes.ravel(), grid.origin, grid.spacing, corner, center - half, center + half
    return np.concatenate([*parts, [OwnerFrame.of(view).noise]])


class Mosaic:
    """Of stamps with one layout, whose views fit it."""

    def __init__(self, backend: Backend, panels: Sequence[Panel], views: Sequence[View], centers: np.ndarray) -> None:
        self.backend, self.count, self.box = backend, len(views), views[0].box
        self.layout = layout = panels[0].layout
        self.views = backend.asarray([_view_row(*each) for each in zip(views, panels, centers)])
        assert self.views.shape[1] == _HEADERS.VIEW_COLUMNS
        starts = np.outer(np.arange(self.count), [layout.pitch, 0, 0])[:, None]
        grids = np.array([[-view.window_start, view.grid.shape - view.window_start] for view in views])
        self.in_box = np.clip(grids + layout.border, 0, layout.shape) + starts
        self.windows = np.clip(grids, 0, layout.window) + layout.border + starts
        noise = 8 * np.finfo(float).eps * _HEADERS.LONGEST_ROW
        self.frame = OwnerFrame(np.array(layout.aspect), noise, np.eye(3).ravel(), np.zeros(3), np.zeros(3), False)
        in_box = backend.asarray(self.in_box, np.int64)
        self.panels = _Panels(layout.shape, np.full(3, layout.border), layout.pitch, in_box, self.frame)

    def _placed(self, points: Sequence[Array]) -> Array:
        backend, sizes = self.backend, [len(each) for each in points]
        starts = backend.asarray(np.cumsum([0, *sizes]), np.int64)
        periods = Periods.along(self.box.periodic, self.box.size)
        arguments = sum(sizes), backend.join(points), starts, self.views, periods, self.panels
        options = {"guess": sum(sizes), "columns": _HEADERS.PLACED_COLUMNS, "workers": backend.tuning.contended_workers}
        return backend.collect("stamps.place_in_panels", *arguments, dtype=float, **options)

    def _visible_tiles(self) -> Array:
        """Where items must not add to the same entries, each takes whole lines of sight."""
        tuning, windows = self.backend.tuning, self.windows.copy()
        if not tuning.shared_sums:
            windows[:, 1, 2] = windows[:, 0, 2] + 1
        tiles = [tiles_over(each, tuning.tiles // self.count, tuning.tile_edge) for each in windows]
        if not tuning.shared_sums:
            for own, window in zip(tiles, self.windows):
                own[:, 1, 2] = window[1, 2]
        return self.backend.asarray(np.concatenate(tiles))

    def _new_cache(self, tiles: int) -> OwnerCache:
        tuning, window = self.backend.tuning, self.layout.window
        if not tuning.caches_owners:
            return OwnerCache()
        cubes = max(window) // tuning.tile_edge + 1
        capacity = min(self.count * math.prod(window), _MOST_CACHED_POINTS)
        places = np.full(tiles * cubes, TESS_HEADERS.NOT_CACHED)
        return OwnerCache(np.empty(capacity, np.int32), capacity, np.zeros(1, np.int64), places, cubes)

    def _hidden_tiles(self, tree: Tree, marks: Array, failures: Array) -> Array:
        backend, tuning = self.backend, self.backend.tuning
        longest = _HIDDEN_EDGE_IN_TILES * tuning.tile_edge
        roots = np.concatenate([self.windows, *map(around, self.in_box, self.windows)])
        if tuning.shared_sums:  # each of the many workers takes a small tile
            roots = tiles_over_each(roots, tuning.tiles, longest)
        arguments = len(roots), tree, self.panels, marks, backend.asarray(roots), longest, failures
        guess = len(roots) + _TILES_PER_STAMP * self.count
        return backend.collect("stamps.find_hidden_tiles", *arguments, guess=guess, columns=roots[0].size)

    def _empty_patch(self, maps: int) -> KernelPatch:
        """Of the windows' rows and columns, through all panels and the gaps between them."""
        layout = self.layout
        shape = np.array([self.count * layout.pitch, *layout.shape[1:]])
        grid = DensityGrid(np.zeros(3), np.ones(3), shape, (False,) * 3)
        start, extent = np.array([0, layout.border, layout.border]), np.array([shape[0], *layout.window[1:]])
        values = self.backend.xp.zeros((maps, self.count, layout.pitch, layout.window[1]))
        return KernelPatch(grid, start, extent, np.array([layout.window[1], 1, 0]), values, True)

    def _weights(self, chunks: Sequence[Chunk], names: Sequence[str]) -> Array | None:
        """A row for each name. One that the chunks lack is all ones."""
        if len(names) == 1 and names[0] not in chunks[0].columns:
            return None
        weights = self.backend.xp.full((len(names), sum(len(chunk.points) for chunk in chunks)), 1.0)
        for number, name in enumerate(names):
            if name in chunks[0].columns:
                weights[number] = self.backend.join([chunk.columns[name] for chunk in chunks])
        return weights

    def sums(self, chunks: Sequence[Chunk], names: Sequence[str]) -> list[np.ndarray | None]:
        """For each stamp, from the particles of its region, a map of each weight; None if that is not proven right."""
        backend, xp, layout = self.backend, self.backend.xp, self.layout
        placed = self._placed([chunk.points for chunk in chunks])
        slots, maps = len(placed), len(names)
        if not slots:
            return [None] * self.count
        tree = Tree(backend, backend.asarray(placed[:, : _HEADERS.PLACED_ROW]), at_once=slots <= _MOST_GROWN_AT_ONCE)
        counts, marks, failures = xp.zeros(slots, np.int64), xp.empty(slots, np.uint8), xp.zeros(self.count, np.int32)
        visible = self._visible_tiles()
        cache = self._new_cache(len(visible))
        backend.launch("density.count_owned", len(visible), tree, self.frame, visible, cache, None, counts)
        backend.launch("stamps.mark_showing", len(tree.nodes), tree, self.panels, counts, marks, failures)
        hidden = self._hidden_tiles(tree, marks, failures)
        backend.launch("density.count_owned", len(hidden), tree, self.frame, hidden, OwnerCache(), marks, counts)
        patch, rows = self._empty_patch(maps), sum(len(chunk.points) for chunk in chunks)
        shares = Shares(xp.empty((maps, slots)), slots, maps, patch.values.size // maps)
        of_slots = tree, self.panels, tree.order, placed, counts, marks
        of_maps = self._weights(chunks, names), rows, maps, shares.map_size, patch, shares.values
        backend.launch("stamps.share_weights", slots, *of_slots, *of_maps)
        backend.launch("density.deposit_shares", len(visible), tree, self.frame, visible, cache, patch, shares)
        windows = to_host(xp.ascontiguousarray(patch.values[:, :, layout.border :][:, :, : layout.window[0]]))
        return [None if failed else windows[:, number] for number, failed in enumerate(to_host(failures))]
