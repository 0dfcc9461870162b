"""The driver: who runs which blocks, on what, and how long each phase takes."""

from __future__ import annotations

import contextlib
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from hpcparticles.backend import Array, Backend, choose_backend
from hpcparticles.backend.memory import node_memory
from hpcparticles.errors import InputError, format_bytes, whole_number
from hpcparticles.parallel.communicator import Communicator, Message
from hpcparticles.parallel.restart import Checkpoints

Result = TypeVar("Result")
_MOST_BLOCKS = 1 << 20
_MOST_THREADS = 4096
_BLOCK_POINTS = 1 << 22  # keeps a block's tree small, and its slots within 32 bits


class Driver:
    """Blocks are dealt to ranks in runs; a rank may own several, or none."""

    def __init__(
        self,
        comm: Any = None,
        backend: str = "auto",
        threads: int | None = None,
        blocks: int | None = None,
        sample: Any = None,
    ) -> None:
        self.comm = Communicator.of(comm)
        with self.comm.guard():
            default_threads = self.comm.default_threads()
            threads = default_threads if threads is None else whole_number("threads", threads, 1, _MOST_THREADS)
            self.asked_blocks = None if blocks is None else whole_number("blocks", blocks, 1, _MOST_BLOCKS)
            self.backend: Backend = choose_backend(backend, threads, self.comm.node[0], sample)
        self.block_count = self.comm.size
        self.seconds: dict[str, float] = {}
        self.counts: Counter[str] = Counter()
        self.on_progress: Callable[[str, float], None] = lambda phase, fraction: None
        self.checkpoints = Checkpoints()
        self._phase = ""
        self._lock = threading.Lock()

    @classmethod
    @contextlib.contextmanager
    def running(
        cls, comm: Any, backend: str, threads: int | None, blocks: int | None, sample: Any = None
    ) -> Iterator[Driver]:
        """A driver for one call. The command passes its own as `comm`, and that is used as it is."""
        driver = comm if isinstance(comm, cls) else cls(comm, backend, threads, blocks, sample)
        with driver.comm.guard():
            yield driver

    def plan_blocks(self, points: int, size: float, per_thread: bool = False) -> None:
        """Sets the number of blocks for a job on `points` points that holds `size` bytes in all.

        With `per_thread`, each thread gets blocks of its own, which puts the work between kernels in parallel too.
        """
        ranks = self.comm.size
        self.backend, least = self.backend.fitted(size / ranks)
        least = self.comm.max(least)
        threads = self.comm.max(self.backend.threads) if per_thread and points > 20_000 * ranks else 1
        per_rank = threads * -(-max(least, -(-points // (ranks * _BLOCK_POINTS))) // threads)
        self.block_count = max(self.asked_blocks or ranks * per_rank, ranks * least if least > 1 else 1)
        self.block_count = max(self.block_count, -(-points // (1 << 28)))

    def require_memory(self, size: float, what: str, remedy: str) -> None:
        """Refuses a job whose `size` bytes, shared evenly among the ranks, exceed this node's memory."""
        needed = size * len(self.comm.node[1]) / self.comm.size
        if needed > node_memory():
            raise InputError(
                f"{what} needs {format_bytes(needed)} of memory "
                f"on a node that has {format_bytes(node_memory())}; {remedy}"
            )

    def rank_of(self, block: int) -> int:
        return rank_of(block, self.block_count, self.comm.size)

    @property
    def local_blocks(self) -> range:
        return dealt_to(self.comm.rank, self.block_count, self.comm.size)

    def map(self, function: Callable[..., Result], *columns: Sequence[Any]) -> list[Result]:
        """Calls the function on each local block's entries. It must not communicate."""
        return self.backend.map(lambda row: function(*row), list(zip(*columns, strict=True)))

    def post(self, letters: Sequence[tuple[int, Any, Sequence[Array]]]) -> list[list[tuple[Any, Sequence[Array]]]]:
        """Takes (block, header, arrays) to that block. Returns each local block's (header, arrays), by sender."""
        messages = [Message(self.rank_of(block), (block, header), arrays) for block, header, arrays in letters]
        inboxes: list[list[tuple[Any, Sequence[Array]]]] = [[] for _ in self.local_blocks]
        for _, (block, header), arrays in self.comm.deliver(self.backend, messages):
            inboxes[block - self.local_blocks.start].append((header, arrays))
        return inboxes

    def count(self, **amounts: int) -> None:
        with self._lock:
            self.counts.update(amounts)

    def progress(self, fraction: float) -> None:
        with self._lock:
            self.on_progress(self._phase, fraction)

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._phase, start = name, time.perf_counter()
        yield
        self.backend.synchronize()
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start


def dealt_to(rank: int, count: int, ranks: int) -> range:
    return range(-(-count * rank // ranks), -(-count * (rank + 1) // ranks))


def rank_of(item: int, count: int, ranks: int) -> int:
    return item * ranks // count
