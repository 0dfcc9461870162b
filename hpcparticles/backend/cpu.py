"""NumPy arrays, and kernels from the shared libraries that the build made."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from hpcparticles.backend.arrays import Array, ArrayModule
from hpcparticles.backend.base import Backend, Item, Result, Tuning
from hpcparticles.backend.declarations import PACKAGE_FOLDER, Declaration, subpackage_folder
from hpcparticles.backend.threads import LONG_CALL_ENTRIES, CancelledError, interruptibly, map_in_threads, this_thread
from hpcparticles.errors import one_of

VECTOR_LEVELS = ("baseline", "avx2", "avx512")
_CLAIMS_PER_THREAD = 64  # at least, so that threads end together
_LARGEST_CLAIM = 4096  # items: long enough to hide the cost of a claim, and soon over if they turn out slow
_LEAST_CLAIM_ALONE = 64  # of a thread that has all the items, once they have proved quick
_LEAST_WATCHED_ITEMS = 1000  # of a launch whose progress can be asked
_WORD = np.dtype(np.uint32)
_OUT_OF_MEMORY = 2  # of `Progress::Outcome`

# For a thread that shows progress: for each large launch that is running, a function that gives the share claimed.
launches_under_way: dict[int, Callable[[], float]] = {}


class _Progress(ctypes.Structure):
    """`Progress` in progress.h."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("python", "cancelled", "shared_cursor")),
        *((name, ctypes.c_int64) for name in ("own_cursor", "claim_size", "claimed_at", "signals_checked_at")),
        *((name, ctypes.c_int32) for name in ("outcome", "polls")),
        *((name, ctypes.c_void_p) for name in ("error_type", "error_value", "error_traceback")),
    )


class _Work(ctypes.Structure):
    """`Work` in portable.h."""

    _fields_ = (
        ("count", ctypes.c_int64),
        ("largest_claim", ctypes.c_int64),
        ("progress", ctypes.c_void_p),
        ("thread", ctypes.c_int32),
        ("shared", ctypes.c_int32),
    )


# `PythonApi` in progress.h.
_PYTHON_API = (ctypes.c_void_p * 4)(
    *(
        ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p)
        for name in ("PyGILState_Ensure", "PyErr_CheckSignals", "PyErr_Fetch", "PyGILState_Release")
    )
)
_raise_fetched = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(("PyErr_Restore", ctypes.pythonapi))


def _new_progress() -> _Progress:
    cancelled = this_thread.cancelled
    if cancelled is not None:
        return _Progress(None, ctypes.addressof(cancelled))
    if threading.get_ident() == threading.main_thread().ident:
        return _Progress(ctypes.addressof(_PYTHON_API))
    return _Progress()


def _raise_outcome(progress: _Progress, kernel: Declaration) -> None:
    if progress.error_type:
        _raise_fetched(progress.error_type, progress.error_value, progress.error_traceback)
    if progress.outcome == _OUT_OF_MEMORY:
        raise MemoryError(f"there is not enough memory for {kernel.name}")
    raise CancelledError


@functools.cache
def kernel_library(subpackage: str, level: str) -> ctypes.CDLL:
    path = subpackage_folder(subpackage) / f"_kernels_{level}.so"  # the build gives that suffix on every system
    if path.exists():
        return ctypes.CDLL(str(path))
    raise ImportError(f"the kernels in {PACKAGE_FOLDER} are not built; install the package with pip")


@functools.cache
def supported_levels() -> tuple[str, ...]:
    """By both the processor and the build."""
    levels = VECTOR_LEVELS[: kernel_library("backend", "baseline").best_vector_level() + 1]
    return tuple(level for level in levels if (PACKAGE_FOLDER / "backend" / f"_kernels_{level}.so").exists())


def vector_level() -> str:
    levels = supported_levels()
    return one_of("HPCPARTICLES_VECTOR_LEVEL", os.environ.get("HPCPARTICLES_VECTOR_LEVEL") or levels[-1], levels)


@functools.cache
def _entry_point(kernel: Declaration, level: str) -> Callable[..., None]:
    """Keyed by the declaration itself: threads that race to parse one make struct types that do not mix."""
    function = kernel_library(kernel.subpackage, level)[kernel.name]
    function.argtypes = [_Work, *(parameter.ctype for parameter in kernel.parameters)]
    function.restype = None
    return function


def locate_on_host(array: Array, writable: bool) -> int:
    if not isinstance(array, np.ndarray):
        raise TypeError(f"must be a host array, not {type(array).__module__}.{type(array).__name__}")
    try:
        # This takes a fraction of the time of `array.ctypes`.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        if writable and not array.flags.writeable:
            raise TypeError("must be writable") from None
        return array.ctypes.data


def _watched(items: int, claimed: Callable[[], float], function: Callable[..., object], *arguments: object) -> None:
    if items < _LEAST_WATCHED_ITEMS:
        function(*arguments)
        return
    try:
        launches_under_way[id(claimed)] = claimed
        function(*arguments)
    finally:
        launches_under_way.pop(id(claimed), None)


def _share_items(
    kernel: Declaration, function: Callable[..., None], items: int, packed: Sequence[object], threads: int
) -> None:
    cursor = ctypes.c_int64(0)
    claim = min(-(-items // (threads * _CLAIMS_PER_THREAD)), _LARGEST_CLAIM)

    def run(thread: int) -> None:
        progress = _new_progress()
        progress.shared_cursor = ctypes.addressof(cursor)
        function(_Work(items, claim, ctypes.addressof(progress), thread, 1), *packed)
        if progress.outcome:
            _raise_outcome(progress, kernel)

    _watched(items, lambda: cursor.value / items, map_in_threads, run, range(threads), threads)


class CpuBackend(Backend):
    """Threads take whole blocks when there are enough of them, and share each kernel's items otherwise."""

    name = "cpu"
    xp = cast(ArrayModule, np)
    tuning = Tuning(
        pass_rows=1 << 14,
        serial_rows=1 << 16,
        double_lanes=8,
        team_size=1,
        team_doubles=0,
        tile_edge=32,
        tiles=1 << 12,
        batch_entries=1 << 20,
        cached_bytes=1 << 22,
        shared_sums=False,
        caches_owners=True,
        triangulated_points=300_000,
        memory_factor=1,
        spare_factor=8,
        contended_workers=1,
    )

    def __init__(self, threads: int = 1, level: str | None = None) -> None:
        self.threads = threads
        self.level = level or vector_level()
        self.description = f"cpu ({self.level})"

    def _free_threads(self) -> int:
        return self.threads if this_thread.cancelled is None else 1

    def workers(self, items: int, bytes_each: int) -> int:
        return self._free_threads()

    def _run(self, kernel: Declaration, items: int, arguments: Sequence[object], workers: int | None) -> None:
        packed = kernel.pack(arguments, locate_on_host)
        function = _entry_point(kernel, self.level)
        threads = min(self._free_threads(), workers or items, items)
        if threads == 1:
            progress = _new_progress()
            claim = min(items // _CLAIMS_PER_THREAD + _LEAST_CLAIM_ALONE, _LARGEST_CLAIM)
            work = _Work(items, claim, ctypes.addressof(progress), 0, 0)
            _watched(items, lambda: progress.own_cursor / items, function, work, *packed)
            if progress.outcome:
                _raise_outcome(progress, kernel)
        elif threads:
            _share_items(kernel, function, items, packed, threads)

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if 1 < self._free_threads() <= len(items):
            return map_in_threads(function, items, self.threads)
        return super().map(function, items)

    def side_by_side(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if min(self._free_threads(), len(items)) > 1:
            return map_in_threads(function, items, self.threads)
        return super().map(function, items)

    def put_rows(self, target: Array, places: Array, rows: Array) -> None:
        """NumPy takes two to five times as long for rows of 50 down to 3 numbers, and no longer for single ones."""
        is_worth_a_launch = rows.ndim > 1 and rows.size >= self.tuning.pass_rows
        are_alike = type(target) is np.ndarray and (target.dtype, target.shape[1:]) == (rows.dtype, rows.shape[1:])
        if is_worth_a_launch and are_alike and target.flags.c_contiguous and rows.itemsize % _WORD.itemsize == 0:
            source = self.asarray(rows).view(_WORD)
            places = self.asarray(places, np.int64)
            self.launch("backend.put_rows", len(rows), source[0].size, source, places, target.view(_WORD))
        else:
            target[places] = rows

    def fft(self, transform: str, array: Array, **options: object) -> Array:
        import scipy.fft

        if array.size >= LONG_CALL_ENTRIES:
            options["overwrite_x"] = False
        call = functools.partial(getattr(scipy.fft, transform), array, workers=self._free_threads(), **options)
        return interruptibly(call, array.size)
