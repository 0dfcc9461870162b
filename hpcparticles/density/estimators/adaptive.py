"""The estimators whose window adapts to each particle: SPH and ACIC."""

from __future__ import annotations

from hpcparticles.backend import Array
from hpcparticles.density.estimators.base import Estimator, Weights
from hpcparticles.density.views.view import KernelPatch, View
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.halo import Halo
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.points import surplus_copies
from hpcparticles.spatial.tree import Tree


class AdaptiveEstimator(Estimator):
    """Each window is the least sphere or cube around its particle that holds `neighbors`, itself included."""

    def __init__(
        self, driver: Driver, view: View, points: Array, ids: Array, weights: Weights, cubic: bool, neighbors: int
    ) -> None:
        super().__init__(driver, view)
        self.cubic, self.neighbors = cubic, neighbors
        with driver.phase("distribute"):
            partition = Partition.balance(driver.comm, self.backend, driver.block_count, points)
            self.blocks = distribute(driver, partition, points, {"ids": ids}, weights)
            driver.map(lambda block: self._drop_surplus(block, list(weights)), self.blocks)
        with driver.phase("ghosts"):
            Halo(driver, self.blocks, view.image_shifts(), view.box.diameter).cover_neighbors(self._search, neighbors)
        with driver.phase("windows"):
            driver.map(self._measure, self.blocks)

    def _drop_surplus(self, block: Block, weights: list[str]) -> None:
        """Copies of one point beyond those that fill a window only add their weight to the first."""
        xp = self.backend.xp
        surplus = surplus_copies(self.backend, block.points, self.neighbors)
        if surplus is not None:
            rows, firsts, kept = surplus
            targets = xp.arange(block.owned)
            targets[rows] = firsts[:, 0]
            for name in weights:
                block.private[name] = xp.bincount(
                    targets, weights=block.private.get(name), minlength=block.owned
                ).astype(float)
            block.keep_rows(kept)

    def _search(self, block: Block, tree: Tree) -> NeighborSearch:
        period = self.view.box.least_period
        return NeighborSearch(tree, block.shared["ids"], self.neighbors, period, self.cubic)

    def _measure(self, block: Block) -> None:
        block.private["radii"] = radii = self.backend.xp.empty(block.owned)
        if block.owned:
            tree = block.tree()
            for slots, _, distances in self._search(block, tree).batches(tree.order < block.owned):
                radii[tree.order[slots]] = distances[:, -1]

    def fill(self, block: Block, weight: str) -> KernelPatch:
        points, radii = block.points[: block.owned], block.private["radii"]
        lows, highs = (bounding_box(self.backend, points + sign * radii[:, None]) for sign in (-1, 1))
        patch = self.view.patch_around(self.backend, Box(lows.lo, highs.hi))
        kernel = "density.deposit_cubes" if self.cubic else "density.deposit_spheres"
        self.backend.launch(kernel, block.owned, patch, points, block.private.get(weight), radii)
        return patch
