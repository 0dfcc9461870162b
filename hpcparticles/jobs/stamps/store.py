"""Where finished stamps go: each to the rank that has its place in the file, and to the disk if they are many."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.backend.disk import DiskRows, require_scratch, row_chunks
from hpcparticles.jobs.stamps.renderer import Stamp
from hpcparticles.jobs.stamps.request import STORE_SHARE_OF_MEMORY
from hpcparticles.parallel.communicator import Message, even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import State

_AXES, _TOTAL = slice(0, 9), 9  # the columns of a stamp's record


class StampStore:
    def __init__(self, driver: Driver, count: int, shape: tuple[int, ...], maps: int) -> None:
        self.comm, self.count = driver.comm, count
        self.own = self.comm.share(count)
        size = 8.0 * maps * math.prod(shape) * math.ceil(count / self.comm.size)
        on_disk = size > STORE_SHARE_OF_MEMORY * driver.budget_bytes
        if on_disk:
            require_scratch(driver.scratch, size, f"a stack of {count} stamps")
        local = (self.own.stop - self.own.start, *shape)
        self._maps: list[Any] = [DiskRows(driver.scratch, local) if on_disk else np.zeros(local) for _ in range(maps)]
        self._records = np.full((local[0], _TOTAL + 1), np.nan)  # NaN until the stamp is made

    @property
    def axes(self) -> np.ndarray:
        return self._records[:, _AXES].reshape(-1, 3, 3)

    @property
    def totals(self) -> np.ndarray:
        return self._records[:, _TOTAL]

    def add(self, stamps: Sequence[Stamp]) -> None:
        bounds = even_bounds(self.count, self.comm.size)
        messages = []
        for stamp in stamps:
            rank = bisect.bisect_right(bounds, stamp.number) - 1
            messages.append(Message(rank, stamp.number, [np.append(stamp.axes, stamp.total), *stamp.maps]))
        for _, number, (record, *images) in self.comm.deliver(CpuBackend(), messages):
            place = number - self.own.start
            self._records[place] = record
            for stack, image in zip(self._maps, images):
                stack[place : place + 1] = image[None]

    def _numbers_where(self, chosen: np.ndarray) -> list[int]:
        return self.comm.concatenate(self.own.start + np.flatnonzero(chosen)).tolist()

    def missing(self) -> list[int]:
        """The numbers of those not yet made, on all ranks."""
        return self._numbers_where(np.isnan(self._records[:, 0]))

    def empty(self) -> list[int]:
        return self._numbers_where(self.totals == 0)

    def state(self) -> State:
        return State({"records": self._records} | {str(number): stack for number, stack in enumerate(self._maps)}, {})

    def restore(self, state: State) -> None:
        """A checkpoint's rows come in even shares, as the store's do."""
        self._records[:] = state.rows["records"]
        for number, stack in enumerate(self._maps):
            for first, rows in row_chunks(state.rows[str(number)]):
                stack[first : first + len(rows)] = rows

    def stacks(self) -> list[np.ndarray]:
        return [each.mapped() if isinstance(each, DiskRows) else each for each in self._maps]
