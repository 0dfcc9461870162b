"""Where finished stamps go: each to the rank that has its place in the file, and to the disk if they are many."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.backend.disk import DiskRows, require_scratch, row_chunks
from hpcparticles.jobs.stamps.renderer import Picture
from hpcparticles.parallel.communicator import Message, even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import State

_SHARE_OF_MEMORY = 0.2


class StampStore:
    def __init__(self, driver: Driver, count: int, shape: tuple[int, ...], maps: int) -> None:
        self.driver, self.comm, self.count = driver, driver.comm, count
        self.own, size = driver.comm.share(count), 8.0 * maps * math.prod(shape) * -(-count // driver.comm.size)
        local, on_disk = (self.own.stop - self.own.start, *shape), size > _SHARE_OF_MEMORY * driver.budget_bytes
        if on_disk:
            require_scratch(driver.scratch, size, f"a stack of {count} stamps")
        self.maps: list[Any] = [DiskRows(driver.scratch, local) if on_disk else np.zeros(local) for _ in range(maps)]
        self.records = np.full((local[0], 10), np.nan)  # NaN until the stamp is made

    def add(self, pictures: Sequence[Picture]) -> None:
        bounds = even_bounds(self.count, self.comm.size)
        messages = [
            Message(bisect.bisect_right(bounds, each.number) - 1, each.number, [each.record, *each.maps])
            for each in pictures
        ]
        for _, number, (record, *images) in self.comm.deliver(CpuBackend(), messages):
            place = number - self.own.start
            self.records[place] = record
            for stack, image in zip(self.maps, images):
                stack[place : place + 1] = image[None]

    def missing(self) -> list[int]:
        return self.comm.concatenate(self.own.start + np.flatnonzero(np.isnan(self.records[:, 0]))).tolist()

    def state(self) -> State:
        return State({"records": self.records} | {str(number): stack for number, stack in enumerate(self.maps)}, {})

    def restore(self, state: State) -> None:
        """A checkpoint's rows come in even shares, as the album's do."""
        self.records[:] = state.rows["records"]
        for number, stack in enumerate(self.maps):
            for first, rows in row_chunks(state.rows[str(number)]):
                stack[first : first + len(rows)] = rows

    def stacks(self) -> list[np.ndarray]:
        return [each.mapped() if isinstance(each, DiskRows) else each for each in self.maps]
