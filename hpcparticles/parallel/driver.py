"""The driver: who runs which blocks, on what, and how long each phase takes."""

from __future__ import annotations

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

from hpcparticles.backend import Array, Backend, choose_backend
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.data.types import BackendName, Comm
from hpcparticles.errors import whole_number
from hpcparticles.parallel.communicator import Communicator, Message, dealt_to, rank_of
from hpcparticles.parallel.first_use import trusted
from hpcparticles.parallel.monitor import Monitor, current_monitor

Result = TypeVar("Result")
Letter = tuple[int, Any, Sequence[Array]]  # a block, a small header of any kind, and arrays
Inbox = Sequence[tuple[Any, Sequence[Array]]]
_MOST_BLOCKS = 1 << 20
_MOST_THREADS = 4096
# Sharing a launch between two threads took 70 µs, and a job of this size has launches that take less.
_SMALL_JOB_BYTES = 1 << 18
BLOCK_POINTS = 1 << 22  # keeps a block's tree small, and its slots within 32 bits


class Store(Protocol):
    """Where values wait on the disk, unseen by the job."""

    def list_of(self, values: Iterable[Any] = ()) -> Any: ...  # noqa: ANN401 - a sequence that can be extended

    def block_tables(self, count: int) -> list[MutableMapping[str, Any]]: ...


class BlockOverflow(Exception):
    """Raised on every rank when the blocks in memory, with their ghosts, have more particles than the plan allows."""

    def __init__(self, points: int) -> None:
        self.points = points


class Driver:
    """Blocks are dealt to ranks in runs; a rank may own several, or none.

    A driver never changes. A memory plan gives a new one, with the settings below.
    """

    keeps_trees = True  # or else blocks build them anew for each step, to save memory
    block_points = BLOCK_POINTS  # that a block is planned to own
    most_block_points = math.inf  # that the blocks in a rank's memory may have, with their ghosts
    points_in_memory = math.inf  # that a rank may keep there
    budget_bytes = math.inf  # for a rank's arrays; a method that depends on room reads it
    store: Store | None = None  # where blocks wait between steps, if they do not fit in memory
    scratch: Path | None = None
    device: Backend | None = None  # the GPU that a job on the host may still use for some steps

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
            place = self.comm.place_on_node()  # collective at first, so it comes before all that ranks may differ in
            self._chooses_threads = threads is None
            if threads is None:
                threads = self.comm.default_threads()
            threads = whole_number("threads", threads, 1, _MOST_THREADS)
            self.asked_blocks = None if blocks is None else whole_number("blocks", blocks, 1, _MOST_BLOCKS)
            chosen = choose_backend(backend, threads, place, sample, self.comm.tasks_on_node())
            self.backend: Backend = trusted(chosen, threads, backend == "gpu")
        self.block_count = self.comm.size
        self.monitor = current_monitor()
        self._threads = threads
        self._lock = threading.Lock()

    @classmethod
    @contextlib.contextmanager
    def running(
        cls, comm: Comm | None, backend: BackendName, threads: int | None, blocks: int | None, sample: object = None
    ) -> Iterator[Driver]:
        """A driver for one call."""
        driver = cls(comm, backend, threads, blocks, sample)
        with driver.comm.guard(), driver.backend.active():
            yield driver

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        with self.comm.guard(), self.backend.active():
            yield

    def but(self, **settings: object) -> Driver:
        """A copy with some other settings."""
        driver = object.__new__(Driver)
        vars(driver).update(vars(self), **settings)
        return driver

    def backend_for(self, size: float) -> Backend:
        """For a job that holds `size` bytes on this rank. By default, a small one gets a single thread."""
        if not (self._chooses_threads and isinstance(self.backend, CpuBackend)):
            return self.backend
        return CpuBackend(1 if size < _SMALL_JOB_BYTES else self._threads, self.backend.level)

    def on_host(self) -> Driver:
        """For a job, or a step of one, whose kernels run only there."""
        if isinstance(self.backend, CpuBackend):
            return self
        return self.but(backend=trusted(CpuBackend(self._threads), self._threads, False), device=self.backend)

    def alone(self) -> Driver:
        """For a small job that this rank does by itself, on one thread and one block."""
        unplanned = {"store": None, "keeps_trees": True, "most_block_points": math.inf, "points_in_memory": math.inf}
        return self.but(comm=Communicator(), monitor=Monitor(), block_count=1, **unplanned)

    def rank_of(self, block: int) -> int:
        return rank_of(block, self.block_count, self.comm.size)

    @property
    def local_blocks(self) -> range:
        return dealt_to(self.comm.rank, self.block_count, self.comm.size)

    def require_block_sizes(self, sizes: Iterable[int]) -> None:
        """Of the local blocks. The job answers an overflow with a plan of more blocks."""
        if self.most_block_points < math.inf:
            in_memory = max(sizes, default=0) if self.store else sum(sizes)
            largest = self.comm.max(int(in_memory))
            if largest > self.most_block_points:
                raise BlockOverflow(largest)

    def kept(self, values: Iterable[Result]) -> Sequence[Result]:
        """The values as a list, which lies in the spill store if there is one."""
        return list(values) if self.store is None else self.store.list_of(values)

    def map(self, function: Callable[..., Result], *columns: Sequence[Any]) -> Sequence[Result]:
        """Calls the function on each local block's entries. It must not communicate."""
        count = len(columns[0])
        if self.store is None and count == 1:
            return [function(*row) for row in zip(*columns, strict=True)]
        finished = itertools.count(1)

        def on_block(place: int) -> Result:
            result = function(*(column[place] for column in columns))
            self.progress(next(finished) / count)
            return result

        if self.store is None:
            return self.backend.map(on_block, range(count))
        return self.kept(map(on_block, range(count)))

    def post_each(self, sent: Sequence[Sequence[Letter]]) -> Sequence[Inbox]:
        """As `post`, for the letters of each local block."""
        if self.store is None:
            return self.post([letter for letters in sent for letter in letters])
        inboxes = [self.store.list_of() for _ in self.local_blocks]
        for place in range(self.comm.max(len(sent))):
            letters = sent[place] if place < len(sent) else []
            for inbox, arrived in zip(inboxes, self.post(letters)):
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
            for name, amount in amounts.items():
                self.monitor.counts[name] += amount

    def progress(self, fraction: float) -> None:
        with self._lock:
            self.monitor.on_progress(self.monitor.current_phase, fraction)

    def phase(self, name: str) -> contextlib.AbstractContextManager[None]:
        return self.monitor.phase(name, self.backend.synchronize)
