"""What the estimators have in common."""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.chunks import Chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Layers, Partition
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.points import coincident_leaders

JobBlock = TypeVar("JobBlock", bound=Block)
# Blocks behind each other have patches on the same pixels. So many layers of them may lie along the line of sight:
_LEAST_LAYERS, _LAYERS_PER_PARTICLE_IN_A_PIXEL = 2, 3


class Selection(NamedTuple):
    """The particles that an estimator gets, in the rotated frame of its view."""

    chunks: Chunks
    total: int  # on all ranks
    weights: Sequence[str]  # the columns to deposit; one that the chunks lack is all ones
    spacing: float | None = None  # a bound of the distance between particles around the window, if one is proven

    def with_ids(self, backend: Backend) -> Chunks:
        return self.chunks.changed(lambda chunk: chunk.with_ids(backend))


class Estimator(ABC, Generic[JobBlock]):
    """Distributes and prepares the particles once, and then deposits any of their weights."""

    memory_per_particle: ClassVar[MemoryEstimate]  # for each particle, without its columns
    runs_on_host: ClassVar[bool] = False
    works_in_one_pass: ClassVar[bool] = False  # over the particles, with no tree and no ghosts
    suits_small_blocks: ClassVar[bool] = False  # whether many blocks cost it little
    grid_points_per_particle: ClassVar[float] = math.inf  # that are as much work as one particle
    patch_overhead: ClassVar[float] = 0  # what filling a patch holds besides, in patches
    blocks: list[JobBlock]

    @staticmethod
    def scratch_bytes(particles: float, grid_points: float, threads: int) -> float:
        """On a rank that works on so many at once."""
        return min(bytes_of(neighbor_lists=200) * particles, bytes_of(batch=45e6) * threads)

    def __init__(self, driver: Driver, view: View) -> None:
        self.driver, self.backend, self.view = driver, driver.backend, view
        self.images = np.zeros((1, 3))  # the shifts of the periodic images that reach the window

    def balanced(self, chunks: Chunks, total: int, loads: Sequence[tuple[Box, float]] = ()) -> Partition:
        """Blocks of like work, whose patches do not outweigh their particles."""
        driver, view = self.driver, self.view
        layers = None
        if view.projected is not None:
            per_pixel = total / math.prod(view.map_shape)
            layers = Layers(view.projected, max(_LAYERS_PER_PARTICLE_IN_A_PIXEL * per_pixel, _LEAST_LAYERS))
        return Partition.balance(driver.comm, self.backend, driver.block_count, chunks, loads, None, layers, total)

    @abstractmethod
    def reach(self, block: JobBlock) -> Box:
        """Where a block's mass may go."""

    def prepare(self, weights: Sequence[str], window: View) -> None:  # most need nothing
        """All ranks call it before a pass over the blocks, so it may communicate."""

    @abstractmethod
    def fill_maps(self, patch: KernelPatch, block: JobBlock, weights: Sequence[str], image: int) -> None:
        """Adds one block's part of the sums, in one periodic image. `patch.values[n]` is the map of `weights[n]`."""

    def steps(self, weights: Sequence[str], window: View, done: int = 0) -> Iterator[list[Patch]]:
        """The patches on `window`, which is the view or a band of it, but for the first `done` steps.

        A patch's values have a map for each weight. Blocks go in waves, so that few patches exist at once. Every rank
        takes as many steps.
        """
        driver = self.driver
        wave = 1 if driver.store else self.backend.threads
        self.prepare(weights, window)

        def patch_of(image: int, block: JobBlock) -> Patch:
            patch = self.empty_patch(window.of_image(self.images[image]), self.reach(block), len(weights))
            if patch.values.size:
                self.fill_maps(patch, block, weights, image)
            return window.in_window(patch)

        wave_starts = range(0, driver.comm.max(len(self.blocks)), wave)
        steps = list(itertools.product(range(len(self.images)), wave_starts))
        for number, (image, first) in enumerate(steps[done:], done + 1):
            yield self.backend.map(functools.partial(patch_of, image), self.blocks[first : first + wave])
            driver.progress(number / len(steps))

    def empty_patch(self, window: View, reach: Box, maps: int) -> KernelPatch:
        """Zeros for that many maps of the visible cells near `reach`."""
        patch = window.patch_around(self.backend, reach)
        values = patch.values[None] if maps == 1 else self.backend.xp.zeros((maps, *patch.values.shape))
        return patch._replace(values=values, zoomed=self.view.zoomed)

    def deposit_maps(self, weights: Sequence[str], bricks: Bricks) -> list[Array]:
        """This rank's brick of each summed weight, from one pass over the blocks."""
        sums: list[Array | None] = [None] * len(weights)
        for patches in self.steps(weights, self.view):
            sums = [bricks.add(map_number(patches, number), brick) for number, brick in enumerate(sums)]
            del patches  # before the next step makes its own
        return [bricks.add([]) if brick is None else brick for brick in sums]

    def deposit(self, weight: str, bricks: Bricks) -> Array:
        """This rank's brick of one summed weight."""
        return self.deposit_maps([weight], bricks)[0]


def map_number(patches: Sequence[Patch], number: int) -> list[Patch]:
    """One map of patches that have several."""
    return [Patch(patch.start, patch.values[number]) for patch in patches]


class Weights(NamedTuple):
    """For a kernel that fills all maps of a patch in one walk; see weights.h."""

    values: Array | None
    maps: int
    map_size: int

    @classmethod
    def of(cls, backend: Backend, patch: KernelPatch, columns: Sequence[Array | None]) -> Weights:
        """From a column for each map of the patch. None stands for ones."""
        map_size = math.prod(patch.values.shape[1:])
        if len(columns) == 1:
            return cls(columns[0], 1, map_size)
        rows = next(len(column) for column in columns if column is not None)
        values = backend.xp.empty((rows, len(columns)))
        for number, column in enumerate(columns):
            values[:, number] = 1.0 if column is None else column
        return cls(values, len(columns), map_size)


def merge_coincident(block: Block, weights: Sequence[str]) -> None:
    """Makes one particle of those that share a position, with their summed weights."""
    xp = block.backend.xp
    leaders = coincident_leaders(block.backend, block.points)
    if leaders is not None:
        rows, merged = xp.unique(leaders, return_inverse=True)
        sums = {
            name: block.backend.bincount(merged, 0, block.named_columns.get(name)).astype(float) for name in weights
        }
        block.keep_rows(rows)
        block.named_columns.update(sums)
