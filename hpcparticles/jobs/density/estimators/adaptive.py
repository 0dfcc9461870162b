"""The estimators whose window adapts to each particle: SPH and ACIC."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, get_args

from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.estimators.splat import splat
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.points import surplus_copies
from hpcparticles.spatial.tree import TREE_BYTES, Tree

Kernel = Literal["gaussian", "cubic"]
KERNELS = get_args(Kernel)
_DEPOSITS = {"cube": "deposit_cubes", "gaussian": "deposit_gaussians", "cubic": "deposit_cubic_balls"}


class AdaptiveEstimator(Estimator):
    """Each window is the least sphere or cube around its particle that holds `neighbors`, itself included.

    `shape` is "cube" or a kernel. With no `neighbors`, the column "radii" takes the place of the search.
    """

    need = MemoryEstimate(
        bytes_of(points=24, ids=16, radii=8, reach=27), trees=TREE_BYTES, dividing=bytes_of(copy=24, ghosts=46)
    )

    def __init__(self, driver: Driver, view: View, selection: Selection, shape: str, neighbors: int | None) -> None:
        super().__init__(driver, view.mirrored())
        self.shape, self.neighbors = shape, neighbors or 0
        with driver.phase("distribute"):
            partition = self.balanced(selection.pieces, selection.total)
            pieces = selection.with_ids(self.backend) if neighbors else selection.pieces
            self.blocks = distribute(driver, partition, pieces, ["ids"])
        if neighbors:
            self._find_radii(selection.weights)
        largest = max(driver.map(self._bound, self.blocks), default=0.0)
        self.images = view.images_near(math.sqrt(3) * driver.comm.max(largest) + 3 * view.lattice.spacing.max())

    def _find_radii(self, weights: Sequence[str]) -> None:
        driver, view = self.driver, self.view
        with driver.phase("ghosts"):
            driver.map(lambda block: self._drop_surplus(block, weights), self.blocks)
            GhostExchange(driver, self.blocks, view.image_shifts(), view.box.diameter).cover_neighbors(
                self._search, self.neighbors
            )
        with driver.phase("windows"):
            driver.map(self._measure, self.blocks)

    def _drop_surplus(self, block: Block, weights: Sequence[str]) -> None:
        """Copies of one point beyond those that fill a window only add their weight to the first."""
        xp = self.backend.xp
        surplus = surplus_copies(self.backend, block.points, self.neighbors)
        if surplus is not None:
            rows, firsts, kept = surplus
            targets = xp.arange(block.owned)
            targets[rows] = firsts[:, 0]
            for name in weights:
                block.private[name] = self.backend.bincount(targets, block.owned, block.private.get(name)).astype(float)
            block.keep_rows(kept)

    def _search(self, block: Block, tree: Tree) -> NeighborSearch:
        period = self.view.box.least_period
        return NeighborSearch(tree, block.shared["ids"], self.neighbors, period, self.shape == "cube")

    def _measure(self, block: Block) -> None:
        block.private["radii"] = radii = self.backend.xp.empty(block.owned)
        if block.owned:
            tree = block.tree()
            for slots, _, distances in self._search(block, tree).batches(tree.order < block.owned):
                radii[tree.order[slots]] = distances[:, -1]

    def _bound(self, block: Block) -> float:
        """Notes the block's reach, and gives its largest radius."""
        points, radii = block.points[: block.owned], block.private["radii"]
        lows, highs = (bounding_box(self.backend, points + sign * radii[:, None]) for sign in (-1, 1))
        block.work["reach"] = Box(lows.lo, highs.hi)
        return float(radii.max()) if block.owned else 0.0

    def reach(self, block: Block) -> Box:
        return block.work["reach"]

    def fill(self, patch: KernelPatch, block: Block, weight: str, image: int) -> None:
        points, radii, masses = block.points[: block.owned], block.private["radii"], block.private.get(weight)
        if self.shape == "cubic" and self.view.projected is not None:
            splat(self.backend, patch, self.view.projected, points, masses, radii)
        else:
            self.backend.launch(f"density.{_DEPOSITS[self.shape]}", block.owned, patch, points, masses, radii)
