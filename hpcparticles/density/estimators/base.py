"""What the estimators have in common."""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.density.views.view import KernelPatch, View
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Layers, Partition
from hpcparticles.parallel.slabs import Slabs
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.points import coincident_leaders

Weights = dict[str, Array | None]  # what to deposit, by name; None stands for ones


class Estimator(ABC):
    """Distributes and prepares the particles once, and then deposits any of their weights."""

    blocks: list[Block]

    def __init__(self, driver: Driver, view: View) -> None:
        self.driver, self.backend, self.view = driver, driver.backend, view
        self.images = np.zeros((1, 3))  # the shifts of the periodic images that reach the window

    def balanced(self, points: Array, loads: Sequence[tuple[Box, float]] = ()) -> Partition:
        """Blocks behind each other have patches on the same pixels, which must not outweigh the particles."""
        driver, view, layers = self.driver, self.view, None
        if view.projected is not None:
            pixels = math.prod(view.window_shape[view.kept_axes].tolist())
            layers = Layers(view.projected, max(3 * driver.comm.sum(len(points)) / pixels, 2))
        return Partition.balance(driver.comm, self.backend, driver.block_count, points, loads, layers=layers)

    @abstractmethod
    def fill(self, block: Block, weight: str, image: int) -> KernelPatch:
        """One block's part of the sum, in one periodic image."""

    def deposit(self, weight: str) -> Array:
        """This rank's slab of the summed weight. Blocks go in waves, so that few patches exist at once."""
        driver = self.driver
        slabs = Slabs(driver, self.view.window_shape[self.view.kept_axes].tolist())
        slab, wave = None, self.backend.threads
        waves = driver.comm.max(-(-len(self.blocks) // wave))
        steps = list(itertools.product(range(len(self.images)), range(waves)))
        for done, (image, number) in enumerate(steps):
            fill = functools.partial(self.fill, weight=weight, image=image)
            patches = driver.map(fill, self.blocks[number * wave : (number + 1) * wave])
            slab = slabs.add([self.view.in_window(patch) for patch in patches], slab)
            driver.progress((done + 1) / len(steps))
        return slabs.add([]) if slab is None else slab


def merge_coincident(block: Block, weights: list[str]) -> None:
    """Makes one particle of those that share a position, with their summed weights."""
    xp = block.backend.xp
    leaders = coincident_leaders(block.backend, block.points)
    if leaders is not None:
        rows, merged = xp.unique(leaders, return_inverse=True)
        sums = {name: block.backend.bincount(merged, 0, block.private.get(name)).astype(float) for name in weights}
        block.keep_rows(rows)
        block.private.update(sums)
