"""Grids held as one brick a rank, and the patches of them that blocks work on."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend import Array
from hpcparticles.parallel.communicator import Message, even_bounds
from hpcparticles.parallel.driver import Driver

Slices = tuple[slice, ...]


class Patch(NamedTuple):
    """Part of a grid, from index `start` on. Past the grid's ends it wraps around."""

    start: tuple[int, ...]
    values: Array


def pencil_parts(shape: Sequence[int], ranks: int) -> tuple[int, int]:
    """Into how many parts to cut the first two axes: the most ranks at work, with the fewest cuts of the second."""
    if ranks <= shape[0]:
        return ranks, 1
    counts = np.arange(1, ranks + 1)
    second = counts[ranks % counts == 0]
    best = int(second[np.argmax(np.minimum(ranks // second, shape[0]) * np.minimum(second, shape[1]))])
    return ranks // best, best


class Bricks:
    """`cuts` has the bounds of the parts along each axis. The ranks take the bricks in order, the last axis fastest."""

    def __init__(self, driver: Driver, cuts: Sequence[Sequence[int]], dtype: DTypeLike = np.float64) -> None:
        self.comm, self.backend, self.cuts, self.dtype = driver.comm, driver.backend, cuts, dtype
        self.shape = tuple([each[-1] for each in cuts])
        self.parts = tuple([len(each) - 1 for each in cuts])
        own, rest = [], self.comm.rank
        for bounds in reversed(cuts):
            rest, part = divmod(rest, len(bounds) - 1)
            own.append(slice(bounds[part], bounds[part + 1]))
        self.own = tuple(reversed(own))
        self.start = tuple([run.start for run in self.own])
        self.local_shape = tuple([run.stop - run.start for run in self.own])

    @classmethod
    def pencils(cls, driver: Driver, shape: Sequence[int]) -> Bricks:
        """Slabs, unless those would leave ranks idle. Then the second axis is cut too."""
        return cls(driver, list(map(even_bounds, shape, (*pencil_parts(shape, driver.comm.size), 1))))

    @classmethod
    def slabs(
        cls, driver: Driver, shape: Sequence[int], dtype: DTypeLike = np.float64, rows: Sequence[int] | None = None
    ) -> Bricks:
        """Cut across the first axis alone: evenly, or at the bounds `rows`."""
        first = even_bounds(shape[0], driver.comm.size) if rows is None else rows
        return cls(driver, [first, *([0, length] for length in shape[1:])], dtype)

    def _runs(self, axis: int, first: int, length: int) -> Iterator[tuple[int, slice, slice]]:
        """Cuts a range at the grid's end and between bricks: (part, place in the range, place in that part)."""
        cuts = self.cuts[axis]
        done = 0
        while done < length:
            index = (first + done) % self.shape[axis]
            part = bisect.bisect_right(cuts, index) - 1
            step = min(length - done, cuts[part + 1] - index)
            yield part, slice(done, done + step), slice(index - cuts[part], index - cuts[part] + step)
            done += step

    def _overlaps(self, start: Sequence[int], shape: Sequence[int]) -> Iterator[tuple[int, Slices, Slices]]:
        """Of a patch: (rank, place in the patch, place in that rank's brick)."""
        for runs in itertools.product(*map(self._runs, range(len(shape)), start, shape)):
            parts, in_patch, in_brick = zip(*runs)
            rank = 0
            for part, count in zip(parts, self.parts):
                rank = rank * count + part
            yield rank, in_patch, in_brick

    def add(self, patches: Sequence[Patch], brick: Array | None = None) -> Array:
        """Sums all ranks' patches into the bricks. With no `brick`, a patch that is just this rank's may become it."""
        if brick is None and self.comm.size == len(patches) == 1:
            start, values = patches[0]
            if not any(start) and values.shape == self.shape and values.flags.c_contiguous:
                return values
        messages = [
            Message(rank, in_brick, [patch.values[in_patch]])
            for patch in patches
            for rank, in_patch, in_brick in self._overlaps(patch.start, patch.values.shape)
        ]
        for _, place, (values,) in self.comm.deliver(self.backend, messages):
            if brick is None and values.shape == self.local_shape and values.flags.c_contiguous:
                brick = values
                continue
            if brick is None:
                brick = self.backend.xp.zeros(self.local_shape, self.dtype)
            brick[place] += values
        return self.backend.xp.zeros(self.local_shape, self.dtype) if brick is None else brick

    def as_slab(self, driver: Driver, brick: Array) -> Array:
        if self.parts[0] == self.comm.size:
            return brick
        return Bricks.slabs(driver, self.shape, self.dtype).add([Patch(self.start, brick)])

    def fetch(self, bricks: Sequence[Array], patches: Sequence[Patch]) -> None:
        """Fills patches from several grids at once: `values[n]` from the grid whose brick is `bricks[n]`."""
        requests = [
            Message(rank, (number, in_patch, in_brick), [])
            for number, patch in enumerate(patches)
            for rank, in_patch, in_brick in self._overlaps(patch.start, patch.values.shape[1:])
        ]
        answers = [
            Message(rank, (number, in_patch), [brick[in_brick] for brick in bricks])
            for rank, (number, in_patch, in_brick), _ in self.comm.deliver(self.backend, requests)
        ]
        for _, (number, place), parts in self.comm.deliver(self.backend, answers):
            for grid, part in enumerate(parts):
                patches[number].values[(grid, *place)] = part
