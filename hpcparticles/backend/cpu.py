"""NumPy arrays, and kernels from the shared libraries that the build made."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import cast

import numpy as np

from hpcparticles.backend.arrays import Array, ArrayModule
from hpcparticles.backend.base import Backend, Item, Result, Tuning
from hpcparticles.backend.declarations import PACKAGE_FOLDER, Declaration, declarations, subpackage_folder
from hpcparticles.errors import one_of

VECTOR_LEVELS = ("baseline", "avx2", "avx512")
_CHUNKS_PER_THREAD = 64
_thread_state = threading.local()


class _Work(ctypes.Structure):
    _fields_ = (
        ("count", ctypes.c_int64),
        ("chunk", ctypes.c_int64),
        ("cursor", ctypes.c_void_p),
        ("thread", ctypes.c_int32),
        ("shared", ctypes.c_int32),
    )


@functools.cache
def _library(subpackage: str, level: str) -> ctypes.CDLL:
    path = subpackage_folder(subpackage) / f"_kernels_{level}.so"  # the build gives that suffix on every system
    if path.exists():
        return ctypes.CDLL(str(path))
    raise ImportError(f"the kernels in {PACKAGE_FOLDER} are not built; install the package with pip")


@functools.cache
def supported_levels() -> tuple[str, ...]:
    """By both the processor and the build."""
    levels = VECTOR_LEVELS[: _library("backend", "baseline").best_vector_level() + 1]
    return tuple(level for level in levels if (PACKAGE_FOLDER / "backend" / f"_kernels_{level}.so").exists())


def vector_level() -> str:
    levels = supported_levels()
    return one_of("HPCPARTICLES_VECTOR_LEVEL", os.environ.get("HPCPARTICLES_VECTOR_LEVEL") or levels[-1], levels)


@functools.cache
def _entry_point(subpackage: str, name: str, level: str) -> Callable[..., None]:
    function = _library(subpackage, level)[name]
    function.argtypes = [_Work, *(parameter.ctype for parameter in declarations(subpackage)[name].parameters)]
    function.restype = None
    return function


def _mark_pool_thread() -> None:
    _thread_state.in_pool = True


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process too, since a forked child inherits no threads."""
    return ThreadPoolExecutor(threads, initializer=_mark_pool_thread)


def locate_on_host(array: Array, writable: bool) -> int:
    if not isinstance(array, np.ndarray):
        raise TypeError(f"must be a host array, not {type(array).__module__}.{type(array).__name__}")
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))  # a fraction of the time of `array.ctypes`
    except (TypeError, ValueError):
        if writable and not array.flags.writeable:
            raise TypeError("must be writable") from None
        return array.ctypes.data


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
        meshed_points=300_000,
        memory_factor=1,
        spare_factor=8,
        contended_workers=1,
    )

    def __init__(self, threads: int = 1, level: str | None = None) -> None:
        self.threads = threads
        self.level = level or vector_level()
        self.description = f"cpu ({self.level})"

    def _free_threads(self) -> int:
        return 1 if getattr(_thread_state, "in_pool", False) else self.threads

    def workers(self, items: int, bytes_each: int) -> int:
        return self._free_threads()

    def _run(self, kernel: Declaration, items: int, arguments: Sequence[object], workers: int | None) -> None:
        packed = kernel.pack(arguments, locate_on_host)
        function = _entry_point(kernel.subpackage, kernel.name, self.level)
        threads = min(self._free_threads(), workers or items, items)
        next_item = ctypes.c_int64(0)
        cursor = ctypes.addressof(next_item)
        if threads == 1:
            function(_Work(items, items, cursor, 0, 0), *packed)
        elif threads:
            chunk = -(-items // (threads * _CHUNKS_PER_THREAD))
            self._in_pool(lambda thread: function(_Work(items, chunk, cursor, thread, 1), *packed), range(threads))

    def _in_pool(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        futures = [_pool(self.threads, os.getpid()).submit(function, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            # Running kernels still use the caller's arrays.
            wait([future for future in futures if not future.cancel()])

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        if 1 < self._free_threads() <= len(items):
            return self._in_pool(function, items)
        return super().map(function, items)

    def side_by_side(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return (self._in_pool if min(self._free_threads(), len(items)) > 1 else self.map)(function, items)

    def fft(self, transform: str, array: Array, **options: object) -> Array:
        import scipy.fft

        return getattr(scipy.fft, transform)(array, workers=self._free_threads(), **options)
