"""The collective operations that the jobs use, over MPI or within one process."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import pickle
import traceback
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from hpcparticles.backend import Array, Backend, CpuBackend, is_device_array, to_host
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError, Interrupted, RankError
from hpcparticles.parallel.launcher import cores_of_a_task, task_on_node, usable_cores

Number = TypeVar("Number", int, float, np.ndarray)
Note = TypeVar("Note")
_HEADER_TAG, _DATA_TAG = 1, 2
_PARCEL_BYTES = 1 << 18  # up to which all that one rank has for another travels as one message
# An exchange is dense, and goes as a collective, if a rank has more partners than both of these allow.
_FEW_PARTNERS, _RANKS_PER_MESSAGE = 6, 32  # one message from Python costs about as much as that many empty entries
_MOST_RIDERS = 200  # numbers whose sums ride on the question for errors
_EXACT_IN_DOUBLES = 1 << 53
_LAYOUT_CODES = 65521  # a prime, small enough that the sum of all ranks' squares is exact


class Message(NamedTuple):
    rank: int  # the destination when sent, and the source when received
    header: Any
    arrays: Sequence[Array]


def message_limit() -> int:
    """Bytes in one message or write. Open MPI refuses counts past 2³¹."""
    return int(os.environ.get("HPCPARTICLES_MESSAGE_BYTES", 1 << 30))


def byte_pieces(array: Array) -> list[Array]:
    data, limit = array.reshape(-1).view(np.uint8), message_limit()
    return [data[start : start + limit] for start in range(0, len(data), limit)]


def even_bounds(count: int, parts: int) -> list[int]:
    whole, rest = divmod(count, parts)  # so that no product passes 64 bits
    return (whole * np.arange(parts + 1) + rest * np.arange(parts + 1) // parts).tolist()


def _contents(messages: list[Message], whole: bool) -> list[tuple[Any, list[Any]]]:
    """Each one's header, with its arrays or else with the shapes to expect."""
    return [
        (
            each.header,
            [np.require(array, requirements="W") if whole else (array.shape, array.dtype.str) for array in each.arrays],
        )
        for each in messages
    ]


def _mpi() -> ModuleType:
    from mpi4py import MPI

    return MPI


@functools.cache
def _wrapper_key() -> int:
    return _mpi().Comm.Create_keyval(delete_fn=lambda comm, key, wrapper: wrapper.mpi.Free())


class Communicator:
    """Every operation starts by asking whether a rank has failed, so that an error inside `guard` hangs no one.

    The question is a sum, so short sums and votes ride on it and cost nothing more.
    """

    def __init__(self, mpi: Comm | None = None) -> None:
        self.mpi: Any = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.shared_errors: tuple[type[BaseException], ...] = (Exception,)
        self.traffic: Counter[str] = Counter()
        self._agreed_error: BaseException | None = None
        self._asks = True

    @classmethod
    def of(cls, comm: Comm | Communicator | None) -> Communicator:
        """Wraps a duplicate of an mpi4py communicator, so that our messages never meet the caller's."""
        if comm is None or isinstance(comm, cls):
            return comm or cls()
        if not hasattr(comm, "Dup"):
            raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        given: Any = comm
        if given.Get_attr(_wrapper_key()) is None:
            given.Set_attr(_wrapper_key(), cls(given.Dup()))
        return given.Get_attr(_wrapper_key())

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
            self.check()
        except self.shared_errors as error:
            if error is not self._agreed_error:
                self.check(error)
            raise

    @contextlib.contextmanager
    def group(self, number: int) -> Iterator[Communicator]:
        """The ranks that give the same number, in their order."""
        self._begin()
        group = Communicator(self.mpi.Split(number, self.rank))
        group.traffic = self.traffic
        try:
            with group.guard():
                yield group
        finally:
            group.mpi.Free()

    @contextlib.contextmanager
    def unquestioned(self) -> Iterator[None]:
        """For a stretch of small reductions that no input can make fail. It asks once, and any error aborts the job."""
        self.check()
        self._asks = False
        try:
            yield
        except BaseException:
            if self.size > 1:
                traceback.print_exc()
                self.abort(1)
            raise
        finally:
            self._asks = True

    def check(self, error: BaseException | None = None) -> None:
        """Raises on every rank if any has failed. It is a barrier too."""
        self._check_with([], error)

    def _check_with(self, riders: Sequence[float] | np.ndarray, error: BaseException | None = None) -> np.ndarray:
        """The sums of the riders over all ranks."""
        if self.size == 1:
            return np.asarray(riders)
        sums = np.zeros(1 + _MOST_RIDERS)
        sums[0], sums[1 : 1 + len(riders)] = error is not None, riders
        if self._all_reduce(sums, "SUM")[0]:
            self._share_error(error)
        return sums[1 : 1 + len(riders)]

    def _share_error(self, error: BaseException | None) -> None:
        """Raises that of the first rank to have one, except where it is on its way already."""
        failed = int(self._all_reduce(np.array([self.size if error is None else self.rank]), "MIN")[0])
        report: Any = (RankError, f"rank {failed} failed: {type(error).__name__}: {error}")
        if isinstance(error, InputError | Interrupted):
            report = (type(error), str(error))
        kind, text = self.mpi.bcast(report, failed)
        self._agreed_error = error if error is not None and failed == self.rank else kind(text)
        if self._agreed_error is not error:
            raise self._agreed_error

    def _all_reduce(self, values: np.ndarray, operation: str) -> np.ndarray:
        self.mpi.Allreduce(_mpi().IN_PLACE, values, getattr(_mpi(), operation))
        self.traffic["collectives"] += 1
        return values

    def _begin(self) -> None:
        self.check()
        self.traffic["collectives"] += self.size > 1

    def _is_everyones(self, code: int, sums: np.ndarray) -> bool:
        """Whether all ranks gave the same small number, from the sums of it and of its square."""
        return sums.tolist() == [self.size * code, self.size * code**2]

    def _reduce(self, value: Number, operation: str) -> Number:
        result = np.array(value)
        if self.size > 1:
            result = self._asked_and_reduced(result, operation) if self._asks else self._all_reduce(result, operation)
        return cast(Number, result if result.ndim else result.item())

    def _asked_and_reduced(self, values: np.ndarray, operation: str) -> np.ndarray:
        code, rides = values.dtype.num, operation == "SUM" and values.size <= _MOST_RIDERS - 3
        if rides and values.dtype != np.float64:
            rides = values.dtype.kind == "i" and int(abs(values).max(initial=0)) * self.size < _EXACT_IN_DOUBLES
        sums = self._check_with([code, code**2, not rides, *(values.ravel().tolist() if rides else ())])
        if not self._is_everyones(code, sums[:2]):
            # A rank with nothing to add may bring an integer zero, which MPI would take for a float.
            values = values.astype(np.result_type(*self.allgather(values.dtype)))
        return self._all_reduce(values, operation) if sums[2] else sums[3:].astype(values.dtype).reshape(values.shape)

    def sum(self, value: Number) -> Number:
        return self._reduce(value, "SUM")

    def max(self, value: Number) -> Number:
        return self._reduce(value, "MAX")

    def min(self, value: Number) -> Number:
        return self._reduce(value, "MIN")

    def any(self, flag: object) -> bool:
        return bool(self._check_with([bool(flag)])[0])

    def allgather(self, note: Note) -> list[Note]:
        """For small objects, which travel as pickles."""
        self._begin()
        return [note] if self.size == 1 else self.mpi.allgather(note)

    def broadcast(self, note: Note | None) -> Note:
        """A small object, from rank 0."""
        self._begin()
        return cast(Note, note) if self.size == 1 else self.mpi.bcast(note, 0)

    def bounds(self, count: int) -> list[int]:
        """Where each rank's rows start if all are laid end to end, and their total."""
        if self.size == 1:
            return [0, int(count)]
        self._begin()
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
        bounds = np.array(self.bounds(len(rows)))
        joined = np.empty((bounds[-1], *rows.shape[1:]), rows.dtype)
        sizes = np.diff(bounds) * int(np.prod(rows.shape[1:]))
        self.traffic["collectives"] += 1
        self.mpi.Allgatherv(np.ascontiguousarray(rows), (joined, sizes))
        return joined

    def gather_rows(self, rows: Array) -> np.ndarray:
        """Every rank's rows on rank 0, and none elsewhere."""
        rows = to_host(rows)
        backend = CpuBackend()
        parts = [message.arrays[0] for message in self.deliver(backend, [Message(0, None, [rows])] * bool(len(rows)))]
        return backend.join(parts or [rows[:0]])

    def deliver(self, backend: Backend, messages: Sequence[Message]) -> list[Message]:
        """Sends arrays to any ranks, large ones as buffers. What arrives is ordered by source, then as it was sent.

        Only ranks that have something for each other exchange messages. Those to oneself are passed without a copy.
        """
        arrived = [message for message in messages if message.rank == self.rank]
        if self.size == 1:
            return arrived
        outgoing: dict[int, list[Message]] = defaultdict(list)
        for message in messages:
            if message.rank != self.rank:
                arrays = [backend.for_mpi(array) for array in message.arrays]
                outgoing[message.rank].append(message._replace(arrays=arrays))
        sizes = {rank: sum(array.nbytes for each in own for array in each.arrays) for rank, own in outgoing.items()}
        on_device = any(is_device_array(array) for own in outgoing.values() for each in own for array in each.arrays)
        large = {
            rank for rank, size in sizes.items() if on_device or size > min(_PARCEL_BYTES, message_limit() // self.size)
        }
        any_large, any_dense = self._check_with([bool(large), self.are_many(len(outgoing))])
        awaited, incoming = [], []
        for source, is_whole, contents in (self._all_to_all if any_dense else self._announce)(
            {rank: (self.rank, rank not in large, _contents(own, rank not in large)) for rank, own in outgoing.items()}
        ):
            for header, arrays in contents:
                incoming.append(
                    Message(source, header, arrays if is_whole else [backend.mpi_buffer(*layout) for layout in arrays])
                )
                awaited += incoming[-1:] * (not is_whole)
        self.traffic.update(parcels=len(sizes), bytes=sum(size for rank, size in sizes.items() if rank not in large))
        if any_large:
            self.check()  # every buffer is allocated by now
            self.transfer([message for rank in outgoing if rank in large for message in outgoing[rank]], awaited)
        for message in incoming:
            arrays = [backend.asarray(array) for array in message.arrays]
            arrived.append(message._replace(arrays=arrays))
        return sorted(arrived, key=lambda message: message.rank)

    def are_many(self, partners: int) -> bool:
        """Whether one collective serves so many partners better than a message for each."""
        return partners > max(_FEW_PARTNERS, self.size // _RANKS_PER_MESSAGE)

    def counts_from_all(self, sent: np.ndarray) -> np.ndarray:
        """Given the count that this rank has for each, the count that each has for it."""
        self._begin()
        self.mpi.Alltoall(sent, received := np.empty_like(sent))
        return received

    def redistribute(self, backend: Backend, rows: Array, sent: np.ndarray, received: np.ndarray) -> Array:
        """The rows go to the ranks in runs of `sent`, and those that arrive lie end to end, by their source."""
        shape, row_bytes = rows.shape[1:], rows.dtype.itemsize * math.prod(rows.shape[1:])
        outgoing, arrived = backend.for_mpi(rows), backend.mpi_buffer((int(received.sum()), *shape), rows.dtype)
        layout = (32 * row_bytes + rows.dtype.num) % _LAYOUT_CODES
        sums = self._check_with([layout, layout**2, max(rows.nbytes, arrived.nbytes) > message_limit()])
        if self._is_everyones(layout, sums[:2]) and not sums[2]:
            source, target = (each.reshape(-1).view(np.uint8) for each in (outgoing, arrived))
            self.mpi.Alltoallv((source, sent * row_bytes), (target, received * row_bytes))
            self.traffic.update(collectives=1, bytes=rows.nbytes)
            return backend.asarray(arrived)
        # One call cannot take counts past 2³¹, or the rows of ranks that differ in their type.
        del outgoing, arrived
        ends = np.cumsum(sent).tolist()
        runs = [
            Message(rank, None, [rows[ends[rank] - sent[rank] : ends[rank]]]) for rank in np.flatnonzero(sent).tolist()
        ]
        return backend.join([message.arrays[0] for message in self.deliver(backend, runs)] or [rows[:0]])

    def _all_to_all(self, notes: dict[int, Note]) -> list[Note]:
        """As `_announce`, for a dense exchange. Parcels are small enough that no count passes 2³¹."""
        parcels = {rank: pickle.dumps(notes[rank], 5) for rank in sorted(notes)}
        sent, received = np.zeros((2, self.size), np.int64)
        sent[list(parcels)] = list(map(len, parcels.values()))
        self.mpi.Alltoall(sent, received)
        data, ends = np.empty(received.sum(), np.uint8), np.cumsum(received)
        self.mpi.Alltoallv((np.frombuffer(b"".join(parcels.values()), np.uint8), sent), (data, received))
        self.traffic["collectives"] += 2
        return [pickle.loads(data[ends[rank] - received[rank] : ends[rank]].data) for rank in np.flatnonzero(received)]

    def _announce(self, notes: dict[int, Note]) -> list[Note]:
        """Takes a note to each of some ranks, by Hoefler's non-blocking consensus.

        A rank enters the barrier once its notes have been received, so none is under way when the barrier ends.
        """
        requests = [self.mpi.issend(note, rank, _HEADER_TAG) for rank, note in notes.items()]
        announcements, barrier = [], None
        while barrier is None or not barrier.Test():
            if note := self.mpi.improbe(tag=_HEADER_TAG):
                announcements.append(note.recv())
            elif barrier is None and _mpi().Request.Testall(requests):
                barrier = self.mpi.Ibarrier()
            else:
                os.sched_yield()
        self.traffic.update(messages=len(requests), collectives=1)
        return announcements

    def transfer(self, outgoing: list[Message], incoming: list[Message]) -> None:
        """For arrays whose shapes both sides know."""
        sends, receives = (
            [(piece, message.rank) for message in messages for array in message.arrays for piece in byte_pieces(array)]
            for messages in (outgoing, incoming)
        )
        requests = [self.mpi.Irecv(piece, rank, _DATA_TAG) for piece, rank in receives]
        requests += [self.mpi.Isend(piece, rank, _DATA_TAG) for piece, rank in sends]
        _mpi().Request.Waitall(requests)
        self.traffic.update(messages=len(sends), bytes=sum(len(piece) for piece, _ in sends))

    @functools.cached_property
    def node(self) -> tuple[int, list[set[int]]]:
        """This rank's place among the ranks of its node, and the cores that each of them may use."""
        cores = usable_cores()
        if self.size == 1:
            return 0, [cores]
        self.check()
        neighbors = self.mpi.Split_type(_mpi().COMM_TYPE_SHARED, key=self.rank)
        place = neighbors.Get_rank(), neighbors.allgather(cores)
        neighbors.Free()
        return place

    def place_on_node(self) -> int:
        """Among all tasks of the node, those of other communicators too."""
        place, count = task_on_node()
        return place if count > len(self.node[1]) else self.node[0]

    def tasks_on_node(self) -> int:
        """That share its memory, those of other communicators too."""
        return max(task_on_node()[1], len(self.node[1]))

    def default_threads(self) -> int:
        """This rank's share of the node's cores, or OMP_NUM_THREADS if that is less."""
        place, core_sets = self.node
        share = max(1, len(core_sets[place]) // sum(bool(cores & core_sets[place]) for cores in core_sets))
        if task_on_node()[1] > len(core_sets):
            share = min(share, cores_of_a_task())
        limit = os.environ.get("OMP_NUM_THREADS", "")
        return min(share, int(limit)) if limit.isdecimal() and int(limit) else share

    def abort(self, status: int) -> None:
        if self.size > 1:
            self.mpi.Abort(status)
