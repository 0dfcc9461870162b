"""The estimators whose window adapts to each particle: SPH and ACIC."""

from __future__ import annotations

import math
from typing import Literal, get_args

from hpcparticles.backend import Array
from hpcparticles.density.estimators.base import Estimator, Weights
from hpcparticles.density.estimators.splat import splat
from hpcparticles.density.views.view import KernelPatch, View
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.halo import Halo
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.points import surplus_copies
from hpcparticles.spatial.tree import Tree

Kernel = Literal["gaussian", "cubic"]
KERNELS = get_args(Kernel)
_DEPOSITS = {"cube": "deposit_cubes", "gaussian": "deposit_gaussians", "cubic": "deposit_cubic_balls"}


class AdaptiveEstimator(Estimator):
    """Each window is the least sphere or cube around its particle that holds `neighbors`, itself included.

    `shape` is "cube" or a kernel. Given `radii` take the place of the search.
    """

    def __init__(
        self,
        driver: Driver,
        view: View,
        points: Array,
        ids: Array,
        weights: Weights,
        shape: str,
        neighbors: int,
        radii: Array | None,
    ) -> None:
        super().__init__(driver, view)
        self.shape, self.neighbors = shape, neighbors
        with driver.phase("distribute"):
            partition = self.balanced(points)
            self.blocks = distribute(
                driver, partition, points, {"ids": ids if radii is None else None}, weights | {"radii": radii}
            )
        if radii is None:
            self._find_radii(list(weights))
        largest = max((float(block.private["radii"].max()) for block in self.blocks if block.owned), default=0.0)
        self.images = view.images_near(math.sqrt(3) * driver.comm.max(largest) + 3 * view.lattice.spacing.max())

    def _find_radii(self, weights: list[str]) -> None:
        driver, view = self.driver, self.view
        with driver.phase("ghosts"):
            driver.map(lambda block: self._drop_surplus(block, weights), self.blocks)
            Halo(driver, self.blocks, view.image_shifts(), view.box.diameter).cover_neighbors(
                self._search, self.neighbors
            )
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

    def fill(self, block: Block, weight: str, image: int) -> KernelPatch:
        view = self.view.of_image(self.images[image])
        points, radii, masses = block.points[: block.owned], block.private["radii"], block.private.get(weight)
        lows, highs = (bounding_box(self.backend, points + sign * radii[:, None]) for sign in (-1, 1))
        patch = view.patch_around(self.backend, Box(lows.lo, highs.hi))
        if not patch.values.size:
            return patch
        if self.shape == "cubic" and view.projected is not None:
            splat(self.backend, patch, view.projected, points, masses, radii)
        else:
            self.backend.launch(f"density.{_DEPOSITS[self.shape]}", block.owned, patch, points, masses, radii)
        return patch
