"""What every back end offers: an array module and the one way to launch a kernel."""

from __future__ import annotations

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend.arrays import Array, ArrayModule, to_host
from hpcparticles.backend.declarations import Declaration, declaration_of
from hpcparticles.backend.parameters import Settled
from hpcparticles.backend.threads import interruptibly

Item = TypeVar("Item")
Result = TypeVar("Result")


class Tuning(NamedTuple):
    """How finely work is best cut for a kind of processor. Jobs read these in place of asking which they have."""

    pass_rows: int  # in one item of a kernel that only streams through rows
    serial_rows: int  # that one worker handles sooner than several launches do
    double_lanes: int  # items of double-precision work that one worker takes at once, at most
    team_size: int  # of the threads that share an item
    team_doubles: int  # that fit the memory which a team shares; 0 where there is none
    tile_edge: int  # of the least tile of grid points
    tiles: int  # in a launch, at most
    batch_entries: int  # of results that one launch makes and the next uses
    cached_bytes: float  # what stays near the processor between passes
    shared_sums: bool  # whether items may add to the same entries; the CPU's vector paths add without atomics
    caches_owners: bool  # whether TESS gains by keeping costly owners from its first pass for its second
    triangulated_points: int  # in one triangulation from which cells are read; 0 where clipping is faster
    memory_factor: float  # over the plan for a host, since spare room is paid for and FFTs make copies
    spare_factor: int  # how much room to claim for a list of unknown length; the host pays only for pages it touches
    contended_workers: int | None  # for a launch that is mostly atomics, which CPU threads only slow down


class Backend(ABC):
    name: str
    description: str
    xp: ArrayModule
    tuning: Tuning
    software: str = ""  # the versions of what compiles and runs the kernels, beside the package's own build
    host_bytes: int = 0  # that this software takes of the host's memory
    threads: int = 1
    resident: bool = True  # whether one launch can reach all of a job's arrays
    rows_per_launch: int = 1 << 30

    def launch(self, kernel: str, items: int, *arguments: object, workers: int | None = None) -> None:
        """Runs `subpackage.kernel` over `items`, once the arguments match its declaration. None is a null array.

        `workers`, a value from `self.workers`, bounds `work.worker()` for a kernel with scratch memory.
        """
        self._run(declaration_of(kernel), int(items), arguments, workers)

    def settled(self, value: object) -> object:
        """For a struct that many launches take, and whose members will not change. It is then packed only once."""
        return Settled(value) if self.resident else value  # or else its arrays travel with each launch

    @abstractmethod
    def _run(self, kernel: Declaration, items: int, arguments: Sequence[object], workers: int | None) -> None: ...

    @abstractmethod
    def workers(self, items: int, bytes_each: int) -> int:
        """How many workers get scratch memory of their own."""

    @abstractmethod
    def fft(self, transform: str, array: Array, **options: object) -> Array:
        """A transform of `scipy.fft`, by name."""

    def asarray(self, array: object, dtype: DTypeLike | None = None) -> Array:
        """The array on this back end, contiguous; a copy only where one is needed."""
        return np.ascontiguousarray(to_host(array), dtype)

    def active(self) -> contextlib.AbstractContextManager[object]:
        """Arrays that are made within it are on this back end's device. Afterwards the caller's is current again."""
        return contextlib.nullcontext()

    def for_mpi(self, array: Array) -> Array:
        """The array, contiguous and ready, where MPI can read it."""
        return np.ascontiguousarray(to_host(array))

    def mpi_buffer(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """An array where MPI can write."""
        return np.empty(shape, dtype)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return [function(item) for item in items]

    def side_by_side(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """As `map`, for work that could not use a second thread by itself."""
        return self.map(function, items)

    def fitted(self, size: float) -> tuple[Backend, int]:
        """The back end for a job that holds `size` bytes, and the least number of blocks to split it into."""
        return self, 1

    def with_host_arrays(self) -> Backend:
        """The back end for a job whose arrays must be able to go to the disk."""
        return self

    def synchronize(self) -> None:  # noqa: B027 - only the GPU runs ahead of Python
        """Waits for all launches."""

    def launch_slices(self, count: int) -> list[slice]:
        """Splits a pass over all of a rank's rows into launches that fit the device."""
        step = self.rows_per_launch
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def uniform(self, seed: int, purpose: int, items: Array, columns: int) -> Array:
        """Random numbers in [0, 1), a row for each item, that depend on (seed, purpose, item) alone."""
        numbers = self.xp.empty((len(items), columns))
        self.launch("backend.draw_uniform", len(items), seed, purpose, items, columns, numbers)
        return numbers

    def collect(
        self,
        kernel: str,
        items: int,
        *arguments: object,
        guess: int,
        columns: int,
        dtype: DTypeLike = np.int64,
        workers: int | None = None,
    ) -> Array:
        """Runs a kernel that appends rows, in any order, to its last three arguments: capacity, total and rows."""
        while True:
            total = self.xp.zeros(1, np.int64)
            rows = self.xp.empty((guess, columns), dtype)
            self.launch(kernel, items, *arguments, guess, total, rows, workers=workers)
            if (count := int(total[0])) <= guess:
                return rows[:count]
            guess = count

    def long_call(self, function: Callable[[], Result], entries: int) -> Result:
        """Of a sort or the like, on so many entries, which makes a new array. On the host, Ctrl-C does not wait."""
        return interruptibly(function, entries) if self.xp is np else function()

    def _order(self, keys: Array, **options: object) -> Array:
        return self.long_call(lambda: self.xp.argsort(keys, **options), len(keys))

    def order_by(self, labels: Array, count: int) -> Array:
        """The stable order by labels below `count`."""
        # NumPy sorts 16-bit keys by counting.
        return self._order(labels.astype(np.uint16) if count <= 1 << 16 else labels, kind="stable")

    def runs_by(self, labels: Array, count: int) -> tuple[Array, dict[int, slice]]:
        """The stable order by labels below `count`, and the run of it that each label has, if any."""
        order = self.order_by(labels, count)
        if count <= len(labels):
            sizes = to_host(self.bincount(labels, count))
            present = np.flatnonzero(sizes)
            sizes = sizes[present]
        else:
            present, sizes = np.unique(to_host(labels), return_counts=True)
        bounds = itertools.pairwise([0, *sizes.cumsum().tolist()])
        return order, {label: slice(*run) for label, run in zip(present.tolist(), bounds)}

    def split_by(self, labels: Array, count: int) -> dict[int, Array]:
        """The rows that bear each label below `count`, in rising order; labels that no row bears are left out."""
        if not len(labels):
            return {}
        order, runs = self.runs_by(labels, count)
        return {label: order[run] for label, run in runs.items()}

    def bincount(self, labels: Array, count: int, weights: Array | None = None) -> Array:
        """As NumPy's, with at least `count` entries. Sums of weights are doubles even if there are none."""
        if not len(labels):
            return self.xp.zeros(count, np.int64 if weights is None else np.float64)
        return self.xp.bincount(labels, weights=weights, minlength=count)

    def offsets(self, counts: Array, dtype: DTypeLike = np.int64) -> Array:
        """Where each of a list of runs starts, and where the last one ends."""
        starts = self.xp.zeros(len(counts) + 1, dtype)
        self.xp.cumsum(counts, dtype=dtype, out=starts[1:])
        return starts

    def expand_runs(self, starts: Array, counts: Array) -> tuple[Array, Array]:
        """Every index in the runs [start, start + count), and the run that it belongs to."""
        offsets = self.offsets(counts)
        places = self.xp.empty(int(offsets[-1]), np.int64)
        runs = self.xp.empty_like(places)
        self.launch("backend.expand_runs", len(counts), self.asarray(starts, np.int64), offsets, places, runs)
        return places, runs

    def take_runs(self, values: Array, starts: Array, offsets: Array) -> Array:
        """The runs of rows from `starts` on, laid end to end at `offsets`. Their numbers have eight bytes."""
        taken = self.xp.empty((int(offsets[-1]), *values.shape[1:]), values.dtype)
        width = math.prod(values.shape[1:])
        source, target = self.asarray(values).view(np.int64), taken.view(np.int64)
        self.launch("backend.take_runs", len(starts), self.asarray(starts, np.int64), offsets, width, source, target)
        return taken

    def put_rows(self, target: Array, places: Array, rows: Array) -> None:
        """`target[places] = rows`, for distinct places within the target."""
        target[places] = rows

    def join(self, parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else self.xp.concatenate(list(parts))

    def distinct(self, parts: Sequence[Array]) -> Array:
        """The rows that are in any of these lists."""
        rows = self.xp.concatenate([self.xp.empty(0, np.int64), *parts])
        return self.long_call(lambda: self.xp.unique(rows), len(rows)) if len(rows) else rows

    def sort_order(self, *keys: Array) -> Array:
        """The stable order by the first key, then the second and so on."""
        if len(keys) > 1:
            # Where the first key has no ties, as with random numbers, the quickest sort will do.
            order = self._order(keys[0])
            ordered = keys[0][order]
            if not bool((ordered[1:] == ordered[:-1]).any()):
                return order
        order = self._order(keys[-1], kind="stable")
        for key in keys[-2::-1]:
            order = order[self._order(key[order], kind="stable")]
        return order
