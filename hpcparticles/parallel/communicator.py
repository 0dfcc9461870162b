"""The communicator that the jobs use: the collectives, messages of arrays, and this rank's place on its node."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, CpuBackend, is_device_array, to_host
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.parallel.collectives import Collectives
from hpcparticles.parallel.envelopes import Message as Message
from hpcparticles.parallel.envelopes import opened, sealed
from hpcparticles.parallel.launcher import cores_of_a_task, task_on_node, usable_cores

_ENVELOPE_TAG, _DATA_TAG = 1, 2
_SMALL_MESSAGE_BYTES = 1 << 18  # up to which all that one rank has for another travels inside its envelope
# An exchange is dense, and goes as a collective, if a rank has more partners than both of these allow.
_FEW_PARTNERS = 6
_RANKS_PER_MESSAGE = 32  # one message from Python costs about as much as that many empty entries of a collective
_LAYOUT_CODES = 65521  # a prime, small enough that the sum of all ranks' squares is exact
_DTYPE_CODES = 32  # more than NumPy has numbers for its types

_wrapping = threading.Lock()
_unused_duplicates: list[Any] = []  # the garbage collector may run on any thread, so it only lists them


class _Node(NamedTuple):
    place: int  # of this rank, among the communicator's ranks on its node
    core_sets: list[set[int]]  # that each of those may use


def message_limit() -> int:
    """Bytes in one message or write. Open MPI refuses counts past 2³¹."""
    return int(os.environ.get("HPCPARTICLES_MESSAGE_BYTES", 1 << 30))


def byte_pieces(array: Array) -> list[Array]:
    data = array.reshape(-1).view(np.uint8)
    limit = message_limit()
    return [data[start : start + limit] for start in range(0, len(data), limit)]


def even_bounds(count: int, parts: int) -> list[int]:
    return [int(count) * part // parts for part in range(parts + 1)]


def dealt_to(rank: int, count: int, ranks: int) -> range:
    return range(-(-count * rank // ranks), -(-count * (rank + 1) // ranks))


def rank_of(item: int, count: int, ranks: int) -> int:
    return item * ranks // count


def _arrays_of(messages: Sequence[Message]) -> Iterator[Array]:
    return (array for message in messages for array in message.arrays)


def _buffers_of(messages: Sequence[Message]) -> list[tuple[Array, int]]:
    return [(piece, each.rank) for each in messages for array in each.arrays for piece in byte_pieces(array)]


@functools.cache
def _wrapper_key() -> int:
    return Communicator.library().Comm.Create_keyval()


class Communicator(Collectives):
    def __init__(self, mpi: Comm | None = None) -> None:
        super().__init__(mpi)
        self._node: _Node | None = None

    @classmethod
    def of(cls, comm: Comm | Communicator | None) -> Communicator:
        """Wraps a duplicate of an mpi4py communicator, so that our messages never meet the caller's.

        The duplicate lasts as long as the caller's communicator, or any result that was made on it.
        """
        if comm is None:
            return cls()
        if isinstance(comm, cls):
            return comm
        if not hasattr(comm, "Dup"):
            raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        original: Any = comm
        if not original:
            raise InputError("comm has been freed, or is COMM_NULL")
        with _wrapping:
            key = _wrapper_key()
            while _unused_duplicates:
                _unused_duplicates.pop().Free()
        if (wrapper := original.Get_attr(key)) is None:
            wrapper = cls(original.Dup())
            weakref.finalize(wrapper, _unused_duplicates.append, wrapper.mpi)
            original.Set_attr(key, wrapper)
        return wrapper

    @contextlib.contextmanager
    def group(self, number: int) -> Iterator[Communicator]:
        """The ranks that give the same number, in their order."""
        self._begin_collective()
        group = Communicator(self.mpi.Split(number, self.rank))
        group.traffic = self.traffic
        try:
            with group.guard():
                yield group
        finally:
            group.mpi.Free()

    def gather_rows(self, rows: Array) -> np.ndarray:
        """Every rank's rows on rank 0, and none elsewhere."""
        rows = to_host(rows)
        host = CpuBackend()
        arrived = self.deliver(host, [Message(0, None, [rows])] if len(rows) else [])
        return host.join(list(_arrays_of(arrived)) or [rows[:0]])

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
                outgoing[message.rank].append(message._replace(arrays=list(map(backend.for_mpi, message.arrays))))
        for message in self._exchange(backend, outgoing):
            arrived.append(message._replace(arrays=list(map(backend.asarray, message.arrays))))
        return sorted(arrived, key=lambda message: message.rank)

    def _exchange(self, backend: Backend, outgoing: dict[int, list[Message]]) -> list[Message]:
        sizes = {rank: sum(array.nbytes for array in _arrays_of(own)) for rank, own in outgoing.items()}
        on_device = any(is_device_array(array) for own in outgoing.values() for array in _arrays_of(own))
        most_enclosed = min(_SMALL_MESSAGE_BYTES, message_limit() // self.size)
        small = {rank for rank, size in sizes.items() if size <= most_enclosed and not on_device}
        any_large, any_dense = self._check_and_sum([len(small) < len(outgoing), self.are_many(len(outgoing))])
        envelopes = {rank: sealed(self.rank, own, rank in small) for rank, own in outgoing.items()}
        send = self._send_all_to_all if any_dense else self._send_sparsely
        complete: list[Message] = []
        awaited: list[Message] = []
        for envelope in send(envelopes):
            has_arrays, messages = opened(envelope, backend.mpi_buffer)
            (complete if has_arrays else awaited).extend(messages)
        self.traffic.update(partners=len(outgoing), bytes=sum(sizes[rank] for rank in small))
        if any_large:
            self.check()  # every buffer is allocated by now
            self.transfer([each for rank, own in outgoing.items() if rank not in small for each in own], awaited)
        return complete + awaited

    def are_many(self, partners: int) -> bool:
        """Whether one collective serves so many partners better than a message for each."""
        return partners > max(_FEW_PARTNERS, self.size // _RANKS_PER_MESSAGE)

    def redistribute(self, backend: Backend, rows: Array, sent: np.ndarray, received: np.ndarray) -> Array:
        """The rows go to the ranks in runs of `sent`, and those that arrive lie end to end, by their source."""
        row_bytes = rows.dtype.itemsize * math.prod(rows.shape[1:])
        outgoing = backend.for_mpi(rows)
        arrived = backend.mpi_buffer((int(received.sum()), *rows.shape[1:]), rows.dtype)
        layout = (_DTYPE_CODES * row_bytes + rows.dtype.num) % _LAYOUT_CODES
        sums = self._check_and_sum([layout, layout**2, max(rows.nbytes, arrived.nbytes) > message_limit()])
        any_too_large = sums[2]
        if self._is_everyones(layout, sums[:2]) and not any_too_large:
            source, target = (each.reshape(-1).view(np.uint8) for each in (outgoing, arrived))
            self.mpi.Alltoallv((source, sent * row_bytes), (target, received * row_bytes))
            self.traffic.update(collectives=1, bytes=rows.nbytes)
            return backend.asarray(arrived)
        # One call cannot take counts past 2³¹, or the rows of ranks that differ in their type.
        del outgoing, arrived
        starts = [0, *np.cumsum(sent).tolist()]
        runs = [Message(rank, None, [rows[starts[rank] : starts[rank + 1]]]) for rank in np.flatnonzero(sent).tolist()]
        return backend.join(list(_arrays_of(self.deliver(backend, runs))) or [rows[:0]])

    def _send_all_to_all(self, envelopes: dict[int, bytes]) -> list[np.ndarray]:
        """For a dense exchange. Envelopes are small enough that no count passes 2³¹."""
        sent, received = np.zeros((2, self.size), np.int64)
        sent[list(envelopes)] = list(map(len, envelopes.values()))
        self.mpi.Alltoall(sent, received)
        data = np.empty(received.sum(), np.uint8)
        joined = b"".join(envelopes[rank] for rank in sorted(envelopes))
        self.mpi.Alltoallv((np.frombuffer(joined, np.uint8), sent), (data, received))
        self.traffic["collectives"] += 2
        ends = np.cumsum(received)
        # Copies, since one array that is kept would else hold all the others' memory.
        return [data[ends[rank] - received[rank] : ends[rank]].copy() for rank in np.flatnonzero(received)]

    def _send_sparsely(self, envelopes: dict[int, bytes]) -> list[np.ndarray]:
        """By Hoefler's non-blocking consensus.

        A rank enters the barrier once its envelopes have been received, so none is under way when the barrier ends.
        """
        byte = self.library().BYTE
        requests = [self.mpi.Issend([envelope, byte], rank, _ENVELOPE_TAG) for rank, envelope in envelopes.items()]
        arrived = []
        status = self.library().Status()
        barrier = None
        while barrier is None or not barrier.Test():
            if waiting := self.mpi.Improbe(tag=_ENVELOPE_TAG, status=status):
                arrived.append(np.empty(status.Get_count(), np.uint8))
                waiting.Recv([arrived[-1], byte])
            elif barrier is None and self.library().Request.Testall(requests):
                barrier = self.mpi.Ibarrier()
            else:
                os.sched_yield()
        self.traffic.update(messages=len(requests), collectives=1)
        return arrived

    def transfer(self, outgoing: list[Message], incoming: list[Message]) -> None:
        """For arrays whose shapes both sides know."""
        sends = _buffers_of(outgoing)
        requests = [self.mpi.Irecv(piece, rank, _DATA_TAG) for piece, rank in _buffers_of(incoming)]
        requests += [self.mpi.Isend(piece, rank, _DATA_TAG) for piece, rank in sends]
        self.library().Request.Waitall(requests)
        self.traffic.update(messages=len(sends), bytes=sum(len(piece) for piece, _ in sends))

    @property
    def node(self) -> _Node:
        """Collective at its first use. Before Python 3.12, `cached_property` would hold one lock for all threads."""
        if self._node is None:
            self._node = _Node(0, [usable_cores()]) if self.size == 1 else self._find_node()
        return self._node

    def _find_node(self) -> _Node:
        self.check()
        neighbors = self.mpi.Split_type(self.library().COMM_TYPE_SHARED, key=self.rank)
        node = _Node(neighbors.Get_rank(), neighbors.allgather(usable_cores()))
        neighbors.Free()
        return node

    def place_on_node(self) -> int:
        """Among all tasks of the node, those of other communicators too."""
        place, count = task_on_node()
        node = self.node
        return place if count > len(node.core_sets) else node.place

    def tasks_on_node(self) -> int:
        """That share its memory, those of other communicators too."""
        return max(task_on_node()[1], len(self.node.core_sets))

    def default_threads(self) -> int:
        """This rank's share of the node's cores, or OMP_NUM_THREADS if that is less."""
        place, core_sets = self.node
        own = core_sets[place]
        sharers = sum(not own.isdisjoint(cores) for cores in core_sets)
        share = max(1, len(own) // sharers)
        if self.tasks_on_node() > len(core_sets):
            share = min(share, cores_of_a_task())
        limit = os.environ.get("OMP_NUM_THREADS", "")
        if limit.isdecimal() and int(limit):
            return min(share, int(limit))
        return share
