"""The ranks of a dry run, on which a job goes as far as its plan."""

from __future__ import annotations

from typing import NoReturn, cast

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.parallel.collectives import Note, Number
from hpcparticles.parallel.communicator import Communicator


class Foreseen(BaseException):
    """Ends a dry run. It is no error, and so passes every handler of those."""


class PretendedRanks(Communicator):
    """This process as the first of `size` ranks that are all like it. It collects what the job says that it needs."""

    is_pretended = True

    def __init__(self, size: int) -> None:
        super().__init__()
        self._node = self.node
        self.size = size
        self.memory_bytes: float | None = None  # for the arrays of each rank
        self.reserved_bytes: float | None = None  # beside those, if a plan says so
        self.result_bytes = 0.0  # beside both, of a result that no plan counts
        self.device_bytes = 0.0
        self.scratch_bytes = 0.0  # of all ranks
        self.output_bytes: float | None = None
        self.streams = False

    def check(self, error: BaseException | None = None) -> None:
        pass

    def abort(self, status: int) -> None:
        pass

    def _reduce(self, value: Number, operation: str) -> Number:
        return value * self.size if operation == "SUM" else value

    def any(self, flag: object) -> bool:
        return bool(flag)

    def allgather(self, note: Note) -> list[Note]:
        return [note] * self.size

    def broadcast(self, note: Note | None) -> Note:
        return cast(Note, note)

    def bounds(self, count: int) -> list[int]:
        return [int(count) * rank for rank in range(self.size + 1)]

    def share(self, count: int) -> slice:
        return slice(0, -(-count // self.size))

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(self.allgather(rows))

    def redistribute(self, backend: Backend, rows: Array, sent: np.ndarray, received: np.ndarray) -> Array:
        """An even sample, since it stands for what all ranks get."""
        return rows[np.linspace(0, len(rows) - 1, int(received.sum())).astype(int)]

    def _all_reduce(self, values: np.ndarray, operation: str) -> NoReturn:
        """Every other exchange starts with this, and is work."""
        raise Foreseen
