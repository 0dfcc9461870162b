"""Grids held as slabs along the first axis, one a rank, and the patches of them that blocks work on."""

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


class Slabs:
    def __init__(
        self, driver: Driver, shape: Sequence[int], dtype: DTypeLike = np.float64, band: slice | None = None
    ) -> None:
        """With `band`, the grid is only those rows of one of `shape`, and each rank has what its slab has of them."""
        self.comm, self.backend = driver.comm, driver.backend
        self.shape, self.dtype = tuple(shape), dtype
        self.bounds = even_bounds(shape[0], self.comm.size)
        if band:
            self.shape = (band.stop - band.start, *shape[1:])
            self.bounds = (np.clip(self.bounds, band.start, band.stop) - band.start).tolist()
        self.start, self.stop = self.bounds[self.comm.rank : self.comm.rank + 2]
        self.local_shape = (self.stop - self.start, *self.shape[1:])

    def _pieces(self, start: Sequence[int], shape: Sequence[int]) -> Iterator[tuple[int, Slices, Slices]]:
        """Cuts a patch at the grid's ends and between slabs: (rank, place in the patch, place in that rank's slab)."""
        runs: list[list[tuple[int, slice, slice]]] = []
        for axis, (first, length) in enumerate(zip(start, shape)):
            bounds = self.bounds if axis == 0 else [0, self.shape[axis]]
            runs.append([])
            done = 0
            while done < length:
                index = (first + done) % self.shape[axis]
                part = bisect.bisect_right(bounds, index) - 1
                step = min(length - done, bounds[part + 1] - index)
                runs[-1].append(
                    (part, slice(done, done + step), slice(index - bounds[part], index - bounds[part] + step))
                )
                done += step
        for piece in itertools.product(*runs):
            yield piece[0][0], tuple(run[1] for run in piece), tuple(run[2] for run in piece)

    def add(self, patches: Sequence[Patch], slab: Array | None = None) -> Array:
        """Sums all ranks' patches into the slabs. With no `slab`, a patch that is exactly this rank's may become it."""
        messages = [
            Message(rank, in_slab, [patch.values[in_patch]])
            for patch in patches
            for rank, in_patch, in_slab in self._pieces(patch.start, patch.values.shape)
        ]
        for _, place, (values,) in self.comm.deliver(self.backend, messages):
            if slab is None and values.shape == self.local_shape and values.flags.c_contiguous:
                slab = values
                continue
            slab = self.backend.xp.zeros(self.local_shape, self.dtype) if slab is None else slab
            slab[place] += values
        return self.backend.xp.zeros(self.local_shape, self.dtype) if slab is None else slab

    def fetch(self, slabs: Sequence[Array], patches: Sequence[Patch]) -> None:
        """Fills patches from several grids at once: `values[n]` from the grid whose slab is `slabs[n]`."""
        requests = [
            Message(rank, (number, in_patch, in_slab), [])
            for number, patch in enumerate(patches)
            for rank, in_patch, in_slab in self._pieces(patch.start, patch.values.shape[1:])
        ]
        answers = [
            Message(rank, (number, in_patch), [slab[in_slab] for slab in slabs])
            for rank, (number, in_patch, in_slab), _ in self.comm.deliver(self.backend, requests)
        ]
        for _, (number, place), parts in self.comm.deliver(self.backend, answers):
            for grid, part in enumerate(parts):
                patches[number].values[(grid, *place)] = part
