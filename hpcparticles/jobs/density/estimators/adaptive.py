"""The estimators whose kernel adapts to each particle: SPH and ACIC."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.errors import InputError
from hpcparticles.jobs.density.estimators.base import Estimator, Selection, Weights
from hpcparticles.jobs.density.estimators.sheared import Metric, deposit_sheared_cubes
from hpcparticles.jobs.density.estimators.sph_kernel import NO_MIRRORS, SHAPES, Mirrors
from hpcparticles.jobs.density.estimators.splat import Brush, draw_splats, stretch_of
from hpcparticles.jobs.density.estimators.splat_profile import Profiles
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, block_state, distribute, owned_column, shared_column
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.points import surplus_copies
from hpcparticles.spatial.tree import TREE_BYTES, Tree

DEFAULT_TOLERANCE = 1e-3
# In diagonals of the box. Kernels that fold into it so often give a flat field, and take very long over that.
_WIDEST_ON_AVERAGE, _WIDEST = 2, 30
_MOST_CELLS_IN_REACH = 2.0**50  # beyond which double precision no longer tells cells apart
_SINGLE_PRECISION_ERROR = 1e-5  # of a kernel's peak; the terms of the sharpest cancel to a 300th of their size
_PAST_ROUNDING = 1 + 1e-9
_AXES = np.arange(3)
_SPARE_CELLS = 3  # around a kernel, for one that falls back on CIC


def window_radii(
    tree: Tree, slots: Array, found: Array, distances: Array, mirrors: Mirrors, in_cubes: bool = False
) -> Array:
    """The last neighbor's distance when mirror images count too, from a batch of a search. It spoils `distances`."""
    radii = tree.backend.xp.empty(len(slots))
    arguments = tree.points, mirrors, found.shape[1], in_cubes, slots, found, distances, radii
    tree.backend.launch("density.radii_with_mirrors", len(slots), *arguments)
    return radii


def _rows_near(backend: Backend, patch: KernelPatch, points: Array, radii: Array) -> Array:
    """Of the spheres whose cubes meet a patch that does not fold. Most images of a box have few of those."""
    half = patch.extent * patch.grid.spacing / 2
    middle = patch.grid.origin + patch.start * patch.grid.spacing + half
    x, y, z = (abs(points[:, axis] - float(middle[axis])) - radii < float(half[axis]) for axis in range(3))
    return backend.xp.flatnonzero(x & y & z)


class KernelBlock(Block):
    ids: Array | None = shared_column(optional=True)
    radii: Array = owned_column()
    reach: Box = block_state()


class AdaptiveEstimator(Estimator[KernelBlock]):
    """Each kernel fills the least sphere or cube around its particle that holds `neighbors`, itself included.

    `shape` is "cube" or a kernel. With no `neighbors`, the column "radii" takes the place of the search. An open wall
    is a mirror: it throws mass back, and the images in it count as neighbors. `has_walls` says that the box is more
    than the extent of the particles.
    """

    memory_per_particle = MemoryEstimate(
        bytes_of(points=24, ids=16, radii=8, reach=27), trees=TREE_BYTES, dividing=bytes_of(copy=24, ghosts=46)
    )
    patch_overhead = bytes_of(coarse_levels=0.4)  # a third, and their margins

    def __init__(
        self,
        driver: Driver,
        view: View,
        selection: Selection,
        shape: str,
        neighbors: int | None,
        tolerance: float | None = None,
        has_walls: bool = False,
    ) -> None:
        super().__init__(driver, view if view.is_slice else view.mirrored())
        self.shape, self.neighbors = shape, neighbors or 0
        has_mirrors = (has_walls or any(view.ends)) and not all(view.box.periodic[: view.dims])
        self.brush = self._brush(has_mirrors, DEFAULT_TOLERANCE if tolerance is None else tolerance)
        self.stretch = stretch_of(self.brush.profiles) if self.brush and self.brush.profiles else 1.0
        with driver.phase("distribute"):
            partition = self.balanced(selection.chunks, selection.total)
            chunks = selection.with_ids(self.backend) if neighbors else selection.chunks
            self.blocks = distribute(driver, partition, chunks, KernelBlock)
        if neighbors:
            mirrors = Mirrors.of(view.box, view.axes, view.dims <= _AXES) if has_mirrors else None
            self._find_radii(selection.weights, mirrors)
        largest = driver.comm.max(max(driver.map(self._bound, self.blocks), default=0.0))
        self._thick_layer = 2 * largest + view.grid.spacing[2]
        if not neighbors:
            self._refuse_absurd(largest, selection.total)
        farthest = max(math.sqrt(3), self.stretch) * largest  # a cube's corner, or the faintest of an image
        self.images = view.images_near(farthest + _SPARE_CELLS * view.grid.spacing.max())

    def _brush(self, has_mirrors: bool, tolerance: float) -> Brush | None:
        """None where all mass goes to the grid's own points."""
        view = self.view
        if self.shape == "cube" or view.projected is None or view.dims == 2 or view.shear:
            return None
        shape = SHAPES[self.shape]
        if view.is_slice:
            walls = Mirrors.of(view.box, view.axes) if has_mirrors else NO_MIRRORS
            return Brush(shape, walls, None, in_single=tolerance >= _SINGLE_PRECISION_ERROR)
        is_oblique = has_mirrors and view.rotation is not None and not (view.folded_walls | view.box.periodic).all()
        if self.shape == "gaussian" and not is_oblique:
            return None
        walls = Mirrors.of(view.box, view.axes, view.folded_walls) if is_oblique else NO_MIRRORS
        profiles = Profiles.meeting(self.backend, self.shape, tolerance, view.grid.spacing[view.kept_axes], is_oblique)
        return Brush(shape, walls, profiles, view.zoomed or self.shape != "cubic")

    def _find_radii(self, weights: Sequence[str], mirrors: Mirrors | None) -> None:
        driver, view = self.driver, self.view
        with driver.phase("ghosts"):
            driver.map(lambda block: self._drop_surplus(block, weights), self.blocks)
            exchange = GhostExchange(driver, self.blocks, view.image_shifts(), view.box.diameter)
            exchange.cover_neighbors(self._search, self.neighbors)
        with driver.phase("radii"):
            driver.map(lambda block: self._measure(block, mirrors), self.blocks)

    def _drop_surplus(self, block: KernelBlock, weights: Sequence[str]) -> None:
        """Copies of one point beyond those that fill a kernel only add their weight to the first."""
        surplus = surplus_copies(self.backend, block.points, self.neighbors)
        if surplus is None:
            return
        rows, firsts, kept = surplus
        targets = self.backend.xp.arange(block.owned)
        targets[rows] = firsts[:, 0]
        for name in weights:
            sums = self.backend.bincount(targets, block.owned, block.named_columns.get(name))
            block.named_columns[name] = sums.astype(float)
        block.keep_rows(kept)

    def _search(self, block: KernelBlock, tree: Tree) -> NeighborSearch:
        return NeighborSearch(tree, block.ids, self.neighbors, self.view.least_period, self.shape == "cube")

    def _measure(self, block: KernelBlock, mirrors: Mirrors | None) -> None:
        radii = self.backend.xp.empty(block.owned)
        if block.owned:
            tree = block.tree()
            for slots, found, distances in self._search(block, tree).batches(tree.order < block.owned):
                if mirrors is None:
                    radii[tree.order[slots]] = distances[:, -1]
                else:
                    in_cubes = self.shape == "cube"
                    radii[tree.order[slots]] = window_radii(tree, slots, found, distances, mirrors, in_cubes)
        block.radii = radii

    def _bound(self, block: KernelBlock) -> float:
        """Notes the block's reach, and gives its largest radius."""
        backend, chunk = self.backend, self.backend.tuning.pass_rows
        chunks = -(-block.owned // chunk)
        corners = backend.xp.empty((2 * chunks, 3))
        spheres = block.points, block.radii, self.stretch, block.owned
        backend.launch("density.bound_spheres", chunks, *spheres, chunk, corners)
        block.reach = self.view.bounds_along_grid(bounding_box(backend, corners))
        return float(block.radii.max()) if block.owned else 0.0

    def _refuse_absurd(self, largest: float, total: int) -> None:
        view = self.view
        diagonal = view.box.diameter
        folds = view.box.wraps or any(view.ends)
        is_absurd = largest > _MOST_CELLS_IN_REACH * view.grid.spacing.min()
        if folds and largest > _WIDEST_ON_AVERAGE * diagonal:
            mean = self.driver.comm.sum(sum(float(block.radii.sum()) for block in self.blocks)) / total
            is_absurd |= mean > _WIDEST_ON_AVERAGE * diagonal or largest > _WIDEST * diagonal
        if is_absurd:
            raise InputError(
                f"smoothing lengths of up to {largest:.3g} are far wider than the box, whose diagonal is "
                f"{diagonal:.3g}; give them in the positions' unit, or give a larger box"
            )

    def reach(self, block: KernelBlock) -> Box:
        return block.reach

    def _cropped_width(self) -> float:
        """The window's least width along the axes where it shows only a part of the grid."""
        grid, (first, stop) = self.view.grid, self.view.visible
        return float(((stop - first) * grid.spacing)[stop - first < grid.shape].min(initial=np.inf))

    def fill_maps(self, patch: KernelPatch, block: KernelBlock, weights: Sequence[str], image: int) -> None:
        backend, brush, radii = self.backend, self.brush, block.radii
        points, columns = block.points[: block.owned], [block.named_columns.get(name) for name in weights]

        def some(rows: Array | slice) -> tuple[Array, Weights, Array]:
            chosen = [None if column is None else column[rows] for column in columns]
            return points[rows], Weights.of(backend, patch, chosen), radii[rows]

        on_grid: Array | slice = slice(None)
        if self.shape == "cube" and self.view.shear:
            deposit_sheared_cubes(backend, self.view, patch, points, columns, radii)
            return
        if self.shape == "cube":
            backend.launch("density.deposit_cubes", block.owned, patch, *some(on_grid))
            return
        if brush and self.view.is_slice:
            rows = _rows_near(backend, patch, points, radii) if image else on_grid
            draw_splats(backend, patch, self.view.kept_axes, brush, *some(rows))
            return
        if brush and self.shape != "gaussian":
            draw_splats(backend, patch, self.view.kept_axes, brush, *some(slice(None)))
            return
        if brush:  # the grid cannot fold Gaussians at an oblique wall
            pixel = _PAST_ROUNDING * patch.grid.spacing[self.view.kept_axes].max()
            at_walls = brush.walls.crossed_by(backend, points, radii) & (radii > pixel)
            on_grid = backend.xp.flatnonzero(~at_walls)
            if len(on_grid) < block.owned:
                draw_splats(backend, patch, self.view.kept_axes, brush, *some(backend.xp.flatnonzero(at_walls)))
        self._deposit_balls(patch, *some(on_grid))

    def _deposit_balls(self, patch: KernelPatch, points: Array, weights: Weights, radii: Array) -> None:
        backend, view, order = self.backend, self.view, _AXES
        points = view.along_grid(backend, points)
        if view.dims == 2:
            # Only one layer is in any sphere if it is thick enough. Along the outer loop it costs nothing.
            patch, order = patch.with_layer_of(view.with_thickness(self._thick_layer).grid), np.roll(_AXES, 1)
            patch, points = patch.in_order(order), backend.xp.take(points, backend.asarray(order), axis=1)
        balls = patch, SHAPES[self.shape], points, weights, radii
        if view.shear:
            steps = np.linalg.inv(view.shear.matrix)[:, order] * patch.grid.spacing
            backend.launch("density.deposit_sheared_balls", len(points), *balls, Metric.of(steps))
        else:
            backend.launch("density.deposit_balls", len(points), *balls, self._cropped_width())
