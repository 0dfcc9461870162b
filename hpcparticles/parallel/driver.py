"""The driver: who runs which blocks, on what, and how long each phase takes."""

from __future__ import annotations

import contextlib
import copy
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from hpcparticles.backend import Array, Backend, choose_backend
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.backend.memory import address_room, node_memory
from hpcparticles.data.types import BackendName, Comm, PathLike
from hpcparticles.errors import InputError, format_bytes, parse_bytes, whole_number
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.memory.spill import SpilledList, SpillStore
from hpcparticles.parallel.communicator import Communicator, Message
from hpcparticles.parallel.first_use import trusted
from hpcparticles.parallel.monitor import Monitor, current_monitor

Result = TypeVar("Result")
Letter = tuple[int, Any, Sequence[Array]]  # a block, a small header of any kind, and arrays
Inbox = Sequence[tuple[Any, Sequence[Array]]]
_MOST_BLOCKS = 1 << 20
_MOST_THREADS = 4096
BLOCK_POINTS = 1 << 22  # keeps a block's tree small, and its slots within 32 bits
_INTERPRETER_BYTES = 80 << 20  # Python, NumPy, HDF5 and MPI
_LEAST_SHELVED_POINTS, _MOST_SHELVED_POINTS, _MOST_SHELVED_BLOCKS = 1 << 14, 1 << 21, 1 << 14
_SHELVING_BYTES = 4 << 20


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
            chosen = choose_backend(backend, threads, self.comm.place_on_node(), sample)
            self.backend: Backend = trusted(chosen, threads, backend == "gpu")
        self.block_count, self._threads = self.comm.size, threads
        self.frugal = False  # whether blocks build their trees anew for each turn, to save memory
        self.monitor = current_monitor()
        self.shelf: SpillStore | None = None  # where blocks wait between their turns, if they do not fit in memory
        self.scratch: Path | None = None
        self.block_points = self.held_points = BLOCK_POINTS  # that a block has, and that a rank may keep in memory
        self._planned, self._bound = 0.0, math.inf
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

    def bound_memory(self, memory: float | str | None, scratch: PathLike | None) -> None:
        """`memory` is for the whole process of each rank."""
        self._bound = math.inf if memory is None else parse_bytes("memory", memory)
        self.scratch = None if scratch is None else Path(scratch)
        if self.scratch and not self.scratch.is_dir():
            raise InputError(f"the scratch folder {scratch} does not exist")

    def use_host(self) -> None:
        """For a job whose kernels run only there."""
        if not isinstance(self.backend, CpuBackend):
            self.backend = trusted(CpuBackend(self._threads), self._threads, False)

    def on_host(self) -> Driver:
        """For the steps of a job whose arrays stay on the host."""
        driver = copy.copy(self)
        driver.use_host()
        return driver

    def alone(self) -> Driver:
        """For a small job that this rank does by itself, on one thread and one block."""
        driver = copy.copy(self)
        driver.comm, driver.monitor, driver.shelf = Communicator(), Monitor(), None
        driver.block_count, driver.frugal = 1, False
        return driver

    def plan_blocks(self, points: int, size: float, per_thread: bool = False) -> None:
        """Sets the number of blocks for a job on `points` points that holds `size` bytes in all.

        With `per_thread`, each thread gets blocks of its own, which puts the work between kernels in parallel too.
        """
        ranks = self.comm.size
        self.monitor.planned_on_device = self.backend.tuning.memory_factor * max(size, self._planned) / ranks
        self.backend, least = self.backend.fitted(self.monitor.planned_on_device)
        least = self.comm.max(least)
        threads = self.comm.max(self.backend.threads) if per_thread and points > 20_000 * ranks else 1
        per_rank = threads * -(-max(least, -(-points // (ranks * self.block_points))) // threads)
        self.block_count = max(self.asked_blocks or ranks * per_rank, ranks * least if least > 1 else 1)
        self.block_count = max(self.block_count, -(-points // (1 << 28)))

    def _memory_limits(self) -> dict[str, float]:
        """The bytes that this rank's arrays may take, by what limits them."""
        tasks, room = self.comm.tasks_on_node(), address_room(self.backend.threads)
        node = f"the node has {format_bytes(node_memory())} for {tasks} rank{'s' * (tasks > 1)}"
        return {
            f"the bound on memory is {format_bytes(self._bound)}": self._bound - _INTERPRETER_BYTES,
            node: node_memory() / tasks - _INTERPRETER_BYTES,
            f"the address limit (ulimit -v or -d) leaves {format_bytes(room)}": room,
        }

    def room(self) -> float:
        """The bytes that the arrays of each rank may take."""
        return self.comm.min(float(min(self._memory_limits().values())))

    def require_memory(self, size: float, what: str, remedy: str) -> None:
        """Refuses a job whose `size` bytes, shared evenly among the ranks, do not fit."""
        self._planned, share = max(self._planned, size), size / self.comm.size
        self.monitor.planned = max(self.monitor.planned, share)
        if share > self._bound - _INTERPRETER_BYTES:
            least = math.ceil((share + _INTERPRETER_BYTES) / 2**20)
            raise InputError(
                f"{what} needs a bound on memory of at least {least} MiB on each rank, not {format_bytes(self._bound)}"
            )
        for reason, limit in self._memory_limits().items():
            if share > limit:
                raise InputError(f"{what} needs {format_bytes(share)} of memory on each rank, and {reason}; {remedy}")

    def fit(self, points: int, need: MemoryEstimate, per_thread: bool = False) -> tuple[float, bool]:
        """Sets the number of blocks, with more of them if that makes the job fit. Gives its size, and if it does."""
        self.plan_blocks(points, need.whole, per_thread)
        limit, at_once = self.room() * self.comm.size, self.comm.size * self.comm.max(self.backend.threads)
        size = need.on_blocks(self.block_count, at_once)
        if size > limit and need.passing:
            self.frugal = True
            while (size := need.on_blocks(self.block_count, at_once, True)) > limit and self.block_count < 32 * at_once:
                self.block_count *= 2
        return size, size <= limit

    def plan(self, points: int, need: MemoryEstimate, what: str, remedy: str, per_thread: bool = False) -> None:
        """For a job that must fit in memory."""
        self.require_memory(self.fit(points, need, per_thread)[0], what, remedy)

    def plan_shelved(self, points: float, point_bytes: float, fixed: float, what: str, remedy: str) -> None:
        """For a job whose blocks wait on the disk. Each rank holds `fixed` bytes, and one block."""
        ranks, fixed = self.comm.size, fixed + _SHELVING_BYTES
        fewest = max(min(_LEAST_SHELVED_POINTS, points), points / (_MOST_SHELVED_BLOCKS * ranks), 1)
        self.require_memory(ranks * (fixed + fewest * point_bytes), what, remedy)
        self.block_points = int(max(min((self.room() - fixed) / point_bytes, _MOST_SHELVED_POINTS), fewest))
        self.held_points = int(min((self.room() - fixed) / point_bytes, 2.0**62)) // 2
        self.block_count = max(self.asked_blocks or 1, ranks * max(math.ceil(points / (ranks * self.block_points)), 1))
        self.backend, self.frugal = self.backend.with_host_arrays(), False
        self.shelf = self.shelf or SpillStore(self.scratch)

    def rank_of(self, block: int) -> int:
        return rank_of(block, self.block_count, self.comm.size)

    @property
    def local_blocks(self) -> range:
        return dealt_to(self.comm.rank, self.block_count, self.comm.size)

    def kept(self, values: Iterable[Result]) -> Sequence[Result]:
        """The values as a list, which lies on the shelf if there is one."""
        return list(values) if self.shelf is None else SpilledList(self.shelf, values)

    def map(self, function: Callable[..., Result], *columns: Sequence[Any]) -> Sequence[Result]:
        """Calls the function on each local block's entries. It must not communicate."""
        if self.shelf is None:
            return self.backend.map(lambda row: function(*row), list(zip(*columns, strict=True)))

        def in_turn(place: int) -> Result:
            self.progress(place / len(columns[0]))
            return function(*(column[place] for column in columns))

        return self.kept(map(in_turn, range(len(columns[0]))))

    def post_each(self, sent: Sequence[Sequence[Letter]]) -> Sequence[Inbox]:
        """As `post`, for the letters of each local block."""
        if self.shelf is None:
            return self.post([letter for letters in sent for letter in letters])
        inboxes = [SpilledList(self.shelf) for _ in self.local_blocks]
        for turn in range(self.comm.max(len(sent))):
            for inbox, arrived in zip(inboxes, self.post(sent[turn] if turn < len(sent) else [])):
                inbox.extend(arrived)
        return inboxes

    def post(self, letters: Sequence[Letter]) -> Sequence[Inbox]:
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
        inboxes: list[list[tuple[Any, Sequence[Array]]]] = [[] for _ in local]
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
            if self.monitor.is_watched:  # only the times need the device to catch up
                self.backend.synchronize()


def dealt_to(rank: int, count: int, ranks: int) -> range:
    return range(-(-count * rank // ranks), -(-count * (rank + 1) // ranks))


def rank_of(item: int, count: int, ranks: int) -> int:
    return item * ranks // count
