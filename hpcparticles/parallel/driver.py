"""The driver: who runs which blocks, on what, and how long each phase takes."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from hpcparticles.backend import Array, Backend, choose_backend
from hpcparticles.backend.memory import address_room, node_memory
from hpcparticles.errors import InputError, format_bytes, whole_number
from hpcparticles.hints import BackendName, Comm
from hpcparticles.parallel.communicator import Communicator, Message
from hpcparticles.parallel.monitor import current_monitor

Result = TypeVar("Result")
Letter = tuple[int, Any, Sequence[Array]]  # a block, a small header of any kind, and arrays
Inbox = list[tuple[Any, Sequence[Array]]]
_MOST_BLOCKS = 1 << 20
_MOST_THREADS = 4096
_BLOCK_POINTS = 1 << 22  # keeps a block's tree small, and its slots within 32 bits
_INTERPRETER_BYTES = 60 << 20


class Need(NamedTuple):
    """The bytes that a job holds at its peak, over all ranks."""

    lasting: float
    passing: float = 0  # of which each block holds its share only while it is worked on
    trees: float = 0  # which blocks keep between their turns, unless memory is short
    dividing: float = 0  # what it costs to have more than one block

    @property
    def whole(self) -> float:
        return self.lasting + self.passing + self.trees

    def on_blocks(self, blocks: int, at_once: int, frugal: bool = False) -> float:
        share = min(at_once / blocks, 1)
        return (
            self.lasting + self.dividing * (blocks > 1) + self.passing * share + self.trees * (share if frugal else 1)
        )


class Driver:
    """Blocks are dealt to ranks in runs; a rank may own several, or none."""

    def __init__(
        self,
        comm: Comm | None = None,
        backend: BackendName = "auto",
        threads: int | None = None,
        blocks: int | None = None,
        sample: object = None,
    ) -> None:
        self.comm = Communicator.of(comm)
        with self.comm.guard():
            default_threads = self.comm.default_threads()
            threads = default_threads if threads is None else whole_number("threads", threads, 1, _MOST_THREADS)
            self.asked_blocks = None if blocks is None else whole_number("blocks", blocks, 1, _MOST_BLOCKS)
            self.backend: Backend = choose_backend(backend, threads, self.comm.place_on_node(), sample)
        self.block_count = self.comm.size
        self.frugal = False  # whether blocks build their trees anew for each turn, to save memory
        self.monitor = current_monitor()
        self._planned = 0.0
        self._lock = threading.Lock()

    @classmethod
    @contextlib.contextmanager
    def running(
        cls, comm: Comm | None, backend: BackendName, threads: int | None, blocks: int | None, sample: object = None
    ) -> Iterator[Driver]:
        """A driver for one call."""
        driver = cls(comm, backend, threads, blocks, sample)
        with driver.working():
            yield driver
        driver.monitor.backend, driver.monitor.blocks = driver.backend.description, driver.block_count

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        with self.comm.guard(), self.backend.active():
            yield

    def plan_blocks(self, points: int, size: float, per_thread: bool = False) -> None:
        """Sets the number of blocks for a job on `points` points that holds `size` bytes in all.

        With `per_thread`, each thread gets blocks of its own, which puts the work between kernels in parallel too.
        """
        ranks = self.comm.size
        self.monitor.planned_on_device = self.backend.tuning.memory_factor * max(size, self._planned) / ranks
        self.backend, least = self.backend.fitted(self.monitor.planned_on_device)
        least = self.comm.max(least)
        threads = self.comm.max(self.backend.threads) if per_thread and points > 20_000 * ranks else 1
        per_rank = threads * -(-max(least, -(-points // (ranks * _BLOCK_POINTS))) // threads)
        self.block_count = max(self.asked_blocks or ranks * per_rank, ranks * least if least > 1 else 1)
        self.block_count = max(self.block_count, -(-points // (1 << 28)))

    def _memory_limits(self) -> dict[str, float]:
        """The bytes that all ranks' arrays may take, if each has an equal share, by what limits them."""
        neighbors = len(self.comm.node[1])
        room = address_room(self.backend.threads)
        return {
            f"the node has {format_bytes(node_memory())} for {neighbors} rank{'s' * (neighbors > 1)}": self.comm.size
            * (node_memory() / neighbors - _INTERPRETER_BYTES),
            f"the address limit (ulimit -v or -d) leaves {format_bytes(room)}": self.comm.size * room,
        }

    def require_memory(self, size: float, what: str, remedy: str) -> None:
        """Refuses a job whose `size` bytes, shared evenly among the ranks, do not fit."""
        self._planned = max(self._planned, size)
        self.monitor.planned = max(self.monitor.planned, size / self.comm.size)
        for reason, limit in self._memory_limits().items():
            if size > limit:
                share = format_bytes(size / self.comm.size)
                raise InputError(f"{what} needs {share} of memory on each rank, and {reason}; {remedy}")

    def plan(self, points: int, need: Need, what: str, remedy: str, per_thread: bool = False) -> None:
        """Sets the number of blocks, with more of them if that makes the job fit, or else refuses it."""
        self.plan_blocks(points, need.whole, per_thread)
        limit, ranks = -self.comm.max(-min(self._memory_limits().values())), self.comm.size
        at_once = ranks * self.comm.max(self.backend.threads)
        size = need.on_blocks(self.block_count, at_once)
        if size > limit and need.passing:
            self.frugal = True
            while (size := need.on_blocks(self.block_count, at_once, True)) > limit and self.block_count < 32 * at_once:
                self.block_count *= 2
        self.require_memory(size, what, remedy)

    def rank_of(self, block: int) -> int:
        return rank_of(block, self.block_count, self.comm.size)

    @property
    def local_blocks(self) -> range:
        return dealt_to(self.comm.rank, self.block_count, self.comm.size)

    def map(self, function: Callable[..., Result], *columns: Sequence[Any]) -> list[Result]:
        """Calls the function on each local block's entries. It must not communicate."""
        return self.backend.map(lambda row: function(*row), list(zip(*columns, strict=True)))

    def post(self, letters: Sequence[Letter]) -> list[Inbox]:
        """Takes (block, header, arrays) to that block. Returns each local block's (header, arrays), by sender."""
        local = self.local_blocks
        own = [letter for letter in letters if letter[0] in local]
        messages = [
            Message(self.rank_of(block), (block, header), arrays)
            for block, header, arrays in letters
            if block not in local
        ]
        arrived = self.comm.deliver(self.backend, messages)
        foreign = [(block, header, arrays) for _, (block, header), arrays in arrived]
        earlier = sum(message.rank < self.comm.rank for message in arrived)
        inboxes: list[Inbox] = [[] for _ in local]
        for block, header, arrays in foreign[:earlier] + own + foreign[earlier:]:
            inboxes[block - local.start].append((header, arrays))
        return inboxes

    def count(self, **amounts: int) -> None:
        with self._lock:
            self.monitor.counts.update(amounts)

    def progress(self, fraction: float) -> None:
        with self._lock:
            self.monitor.on_progress(self.monitor.current_phase, fraction)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        with self.monitor.phase(name):
            yield
            self.backend.synchronize()


def dealt_to(rank: int, count: int, ranks: int) -> range:
    return range(-(-count * rank // ranks), -(-count * (rank + 1) // ranks))


def rank_of(item: int, count: int, ranks: int) -> int:
    return item * ranks // count
