"""What the estimators have in common."""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Layers, Partition
from hpcparticles.parallel.pieces import Pieces
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.points import coincident_leaders


class Selection(NamedTuple):
    """The particles that an estimator gets, in the turned frame of its view."""

    pieces: Pieces
    total: int  # on all ranks
    weights: Sequence[str]  # the columns to deposit; one that the pieces lack is all ones
    spacing: float | None = None  # a bound of the distance between particles around the window, if one is proven

    def with_ids(self, backend: Backend) -> Pieces:
        return self.pieces.changed(lambda piece: piece.with_ids(backend))


class Estimator(ABC):
    """Distributes and prepares the particles once, and then deposits any of their weights."""

    need: ClassVar[MemoryEstimate]  # for each particle, without its columns
    blocks: list[Block]

    @staticmethod
    def scratch_bytes(particles: float, grid_points: float, threads: int) -> float:
        """On a rank that works on so many at once."""
        return min(bytes_of(neighbor_lists=200) * particles, bytes_of(batch=45e6) * threads)

    def __init__(self, driver: Driver, view: View) -> None:
        self.driver, self.backend, self.view = driver, driver.backend, view
        self.images = np.zeros((1, 3))  # the shifts of the periodic images that reach the window

    def balanced(self, pieces: Pieces, total: int, loads: Sequence[tuple[Box, float]] = ()) -> Partition:
        """Blocks behind each other have patches on the same pixels, which must not outweigh the particles."""
        driver, view, layers = self.driver, self.view, None
        if view.projected is not None:
            layers = Layers(view.projected, max(3 * total / math.prod(view.map_shape), 2))
        return Partition.balance(driver.comm, self.backend, driver.block_count, pieces, loads, None, layers, total)

    @abstractmethod
    def reach(self, block: Block) -> Box:
        """Where a block's mass may go."""

    @abstractmethod
    def fill(self, patch: KernelPatch, block: Block, weight: str, image: int) -> None:
        """Adds one block's part of the sum, in one periodic image."""

    def turns(self, weight: str, window: View, done: int = 0) -> Iterator[list[Patch]]:
        """The patches on `window`, which is the view or a band of it, but for the turns that are `done`.

        Blocks go in waves, so that few patches exist at once. Every rank has as many turns.
        """
        driver, wave = self.driver, 1 if self.driver.shelf else self.backend.threads

        def patch_of(image: int, block: Block) -> Patch:
            patch = window.of_image(self.images[image]).patch_around(self.backend, self.reach(block))
            if patch.values.size:
                self.fill(patch._replace(zoomed=self.view.zoomed), block, weight, image)
            return window.in_window(patch)

        steps = list(itertools.product(range(len(self.images)), range(0, driver.comm.max(len(self.blocks)), wave)))
        for number, (image, first) in enumerate(steps[done:], done + 1):
            yield self.backend.map(functools.partial(patch_of, image), self.blocks[first : first + wave])
            driver.progress(number / len(steps))

    def deposit(self, weight: str, bricks: Bricks) -> Array:
        """This rank's brick of the summed weight."""
        brick = None
        for patches in self.turns(weight, self.view):
            brick = bricks.add(patches, brick)
            del patches
        return bricks.add([]) if brick is None else brick


def merge_coincident(block: Block, weights: Sequence[str]) -> None:
    """Makes one particle of those that share a position, with their summed weights."""
    xp = block.backend.xp
    leaders = coincident_leaders(block.backend, block.points)
    if leaders is not None:
        rows, merged = xp.unique(leaders, return_inverse=True)
        sums = {name: block.backend.bincount(merged, 0, block.private.get(name)).astype(float) for name in weights}
        block.keep_rows(rows)
        block.private.update(sums)
