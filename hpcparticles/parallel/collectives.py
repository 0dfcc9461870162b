"""Reductions and gathers that share an error on one rank with all the others, over MPI or within one process."""

from __future__ import annotations

import contextlib
import math
import traceback
from collections import Counter
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError, Interrupted, RankError

Number = TypeVar("Number", int, float, np.ndarray)
Note = TypeVar("Note")
_MOST_PIGGYBACKED = 200  # numbers that are summed along with the error flag
_REDUCTION_HEADER = 3  # of those: a reduction's type code, its square, and whether it needs a call of its own
_EXACT_IN_DOUBLES = 1 << 53


class Collectives:
    """Before each collective, the ranks all-reduce a flag that says whether one has failed.

    So an error inside `guard` hangs no one. Short sums are appended to that flag, and need no call of their own.
    """

    is_pretended = False  # true of the ranks of a dry run

    def __init__(self, mpi: Comm | None = None) -> None:
        self.mpi: Any = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.shared_errors: tuple[type[BaseException], ...] = (Exception,)
        self.traffic: Counter[str] = Counter()
        self._agreed_error: BaseException | None = None
        self._checks = True

    @staticmethod
    def library() -> ModuleType:
        """Importing it starts MPI, so that waits until there is a communicator."""
        from mpi4py import MPI

        return MPI

    def guard(self) -> contextlib.AbstractContextManager[None]:
        """An error within it on any rank is raised on all."""
        return contextlib.nullcontext() if self.size == 1 else self._guard()

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
            self.check()
        except self.shared_errors as error:
            if error is not self._agreed_error:
                self.check(error)
            raise

    @contextlib.contextmanager
    def unchecked(self) -> Iterator[None]:
        """For a stretch of small reductions that no input can make fail. It checks once, and any error aborts."""
        self.check()
        self._checks = False
        try:
            yield
        except BaseException:
            if self.size > 1:
                traceback.print_exc()
                self.abort(1)
            raise
        finally:
            self._checks = True

    def abort(self, status: int) -> None:
        if self.size > 1:
            self.mpi.Abort(status)

    def check(self, error: BaseException | None = None) -> None:
        """Raises on every rank if any has failed. It is a barrier too."""
        if self.size > 1:
            self._check_and_sum([], error)

    def _check_and_sum(self, piggybacked: Sequence[float], error: BaseException | None = None) -> np.ndarray:
        sums = np.zeros(1 + _MOST_PIGGYBACKED)
        own = slice(1, 1 + len(piggybacked))
        sums[0] = error is not None
        sums[own] = piggybacked
        self._all_reduce(sums, "SUM")
        if sums[0]:
            self._share_error(error)
        return sums[own]

    def _share_error(self, error: BaseException | None) -> None:
        """Raises that of the first rank to have one, except on that rank, where it is on its way already."""
        failed = int(self._all_reduce(np.array([self.size if error is None else self.rank]), "MIN")[0])
        report = error
        if not isinstance(error, InputError | Interrupted):  # which alone are sure to pickle
            report = RankError(f"rank {failed} failed: {type(error).__name__}: {error}")
        report = self.mpi.bcast(report, failed)
        self._agreed_error = error if failed == self.rank else report
        if failed != self.rank:
            raise cast(Exception, report)

    def _all_reduce(self, values: np.ndarray, operation: str) -> np.ndarray:
        library = self.library()
        self.mpi.Allreduce(library.IN_PLACE, values, getattr(library, operation))
        self.traffic["collectives"] += 1
        return values

    def _begin_collective(self) -> None:
        self.check()
        self.traffic["collectives"] += 1

    def _is_everyones(self, code: int, sums: np.ndarray) -> bool:
        """Whether all ranks gave the same small number, from the sums of it and of its square."""
        return sums.tolist() == [self.size * code, self.size * code**2]

    def _reduce(self, value: Number, operation: str) -> Number:
        if self.size == 1 and type(value) in (int, float):
            return value
        result = np.array(value)
        if self.size > 1:
            reduce = self._check_and_reduce if self._checks else self._all_reduce
            result = reduce(result, operation)
        return cast(Number, result if result.ndim else result.item())

    def _can_piggyback(self, values: np.ndarray, operation: str) -> bool:
        if operation != "SUM" or values.size > _MOST_PIGGYBACKED - _REDUCTION_HEADER:
            return False
        if values.dtype.kind == "i":
            return int(abs(values).max(initial=0)) * self.size < _EXACT_IN_DOUBLES
        return values.dtype == np.float64

    def _check_and_reduce(self, values: np.ndarray, operation: str) -> np.ndarray:
        code = values.dtype.num
        piggybacks = self._can_piggyback(values, operation)
        numbers = values.ravel().tolist() if piggybacks else []
        sums = self._check_and_sum([code, code**2, not piggybacks, *numbers])
        if not self._is_everyones(code, sums[:2]):
            # A rank with nothing to add may bring an integer zero, which MPI would take for a float.
            values = values.astype(np.result_type(*self.allgather(values.dtype)))
        any_needs_a_call = sums[2]
        if any_needs_a_call:
            return self._all_reduce(values, operation)
        return sums[_REDUCTION_HEADER:].astype(values.dtype).reshape(values.shape)

    def sum(self, value: Number) -> Number:
        return self._reduce(value, "SUM")

    def max(self, value: Number) -> Number:
        return self._reduce(value, "MAX")

    def min(self, value: Number) -> Number:
        return self._reduce(value, "MIN")

    def any(self, flag: object) -> bool:
        if self.size == 1:
            return bool(flag)
        return bool(self._check_and_sum([bool(flag)])[0])

    def allgather(self, note: Note) -> list[Note]:
        """For small objects, which travel as pickles."""
        if self.size == 1:
            return [note]
        self._begin_collective()
        return self.mpi.allgather(note)

    def broadcast(self, note: Note | None) -> Note:
        """A small object, from rank 0."""
        if self.size == 1:
            return cast(Note, note)
        self._begin_collective()
        return self.mpi.bcast(note, 0)

    def bounds(self, count: int) -> list[int]:
        """Where each rank's rows start if all are laid end to end, and their total."""
        if self.size == 1:
            return [0, int(count)]
        self._begin_collective()
        counts = np.zeros(self.size + 1, np.int64)
        self.mpi.Allgather(np.array([count], np.int64), counts[1:])
        return counts.cumsum().tolist()

    def share(self, count: int) -> slice:
        """This rank's even share of `count` rows."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """Every rank's rows on every rank. For samples and summaries, not for bulk data."""
        if self.size == 1:
            return rows
        if rows.dtype.kind not in "biufc":  # such as text, whose width may differ by rank
            return np.concatenate(self.allgather(rows))
        bounds = np.array(self.bounds(len(rows)))
        joined = np.empty((bounds[-1], *rows.shape[1:]), rows.dtype)
        sizes = np.diff(bounds) * math.prod(rows.shape[1:])
        self.traffic["collectives"] += 1
        self.mpi.Allgatherv(np.ascontiguousarray(rows), (joined, sizes))
        return joined

    def counts_from_all(self, sent: np.ndarray) -> np.ndarray:
        """Given the count that this rank has for each, the count that each has for it."""
        self._begin_collective()
        received = np.empty_like(sent)
        self.mpi.Alltoall(sent, received)
        return received
