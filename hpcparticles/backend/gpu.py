"""CuPy arrays, and kernels that NVRTC compiles from the same headers as the CPU's."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend.arrays import Array, to_host
from hpcparticles.backend.base import Backend, Tuning
from hpcparticles.backend.cpu import CpuBackend, locate_on_host
from hpcparticles.backend.declarations import Declaration, kernel_source
from hpcparticles.backend.exports import Exports
from hpcparticles.backend.memory import CUPY_BYTES

# Fused multiply-add is off so that ties fall as they do on the CPU.
COMPILE_OPTIONS = ("--std=c++17", "--fmad=false")
TEAM_SIZE = Exports("backend").WARP_SIZE
_TEAMS_IN_A_BLOCK = Exports("backend").TEAMS_IN_A_BLOCK
_BLOCK_THREADS = 128  # of a kernel that does not work in teams
_MOST_THREADS = 1 << 24  # far more than a device holds at once; past it, each thread takes several items
_MOST_SCRATCH_BYTES = 1 << 28  # of all the workers of a launch
_USABLE_SHARE = 0.7  # of a rank's room on the device; CuPy's pool, sorts and FFT plans take the rest
_SCRATCH_SHARE = 0.1  # of that room, for the scratch of a launch, and again for a batch of its results
_BATCH_ENTRY_BYTES = 16  # an index and a distance
_LEAST_CUPY = (14, 2)  # before it, `bincount` overflows at many bins
_MOST_STREAMED_BLOCKS = 1 << 12  # on a rank; a device that is nearly full must not make millions of them
_STREAMED_ROW_BYTES = 256  # allowed for each row of a pass over a rank's rows


@functools.cache
def _entry_point(subpackage: str, name: str, device: int) -> cupy.RawKernel:
    return _module(subpackage, device).get_function(name)


@functools.cache
def _module(subpackage: str, device: int) -> cupy.RawModule:
    return cupy.RawModule(code=kernel_source(subpackage), options=COMPILE_OPTIONS)


def device_count() -> int:
    return cupy.cuda.runtime.getDeviceCount()


def upload(array: object, dtype: DTypeLike | None = None) -> Array:
    """`cupy.asarray` would stage a host array in pinned memory, which its pool never gives back."""
    if isinstance(array, cupy.ndarray) or hasattr(array, "__cuda_array_interface__"):
        return cupy.ascontiguousarray(cupy.asarray(array, dtype=dtype))
    values = np.ascontiguousarray(array, dtype)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    copy = cupy.empty(values.shape, values.dtype)
    copy.set(values)
    return copy


def _mapped_copy(array: np.ndarray) -> np.ndarray:
    """In pinned host memory, which kernels reach over the bus. It belongs to no pool, so it is freed with the array."""
    memory = cupy.cuda.PinnedMemoryPointer(cupy.cuda.PinnedMemory(array.nbytes), 0)
    copy = np.frombuffer(memory, array.dtype, array.size).reshape(array.shape)
    copy[...] = array
    return copy


@functools.cache
def _working_model(device: int) -> str:
    """The name of the current device, once a kernel has compiled and run on it. A failure is not remembered."""
    if cupy.cuda.runtime.is_hip:
        raise NotImplementedError("this CuPy is built for ROCm, and the kernels need CUDA's warps of 32 lanes")
    if tuple(map(int, re.findall(r"\d+", cupy.__version__)[:2])) < _LEAST_CUPY:
        least = ".".join(map(str, _LEAST_CUPY))
        raise NotImplementedError(f"CuPy {cupy.__version__} miscounts large histograms; install {least} or later")
    limit = os.environ.get("CUPY_GPU_MEMORY_LIMIT", "").strip()
    if not re.fullmatch(r"[\d_]*|[\d.eE+-]+%", limit):
        raise ValueError(f"CUPY_GPU_MEMORY_LIMIT must be a count of bytes, or a share such as 50%, not {limit!r}")
    _module("backend", device).get_function("draw_uniform")
    cupy.arange(1).get()
    return cupy.cuda.runtime.getDeviceProperties(device)["name"].decode()


def _by_value(ctype: type, value: ctypes.Structure | float | None) -> np.ndarray | np.generic:
    """CuPy passes a NumPy scalar, or a NumPy array of one element, as its bytes."""
    if isinstance(value, ctypes.Structure):
        return np.frombuffer(bytearray(value), dtype=f"V{ctypes.sizeof(value)}")
    return np.uint64(value or 0) if ctype is ctypes.c_void_p else np.dtype(ctype).type(value)


def _launch_shape(kernel: Declaration, items: int, workers: int | None) -> tuple[int, int]:
    """The number of CUDA blocks, and of the threads in each."""
    threads_each = TEAM_SIZE if kernel.in_teams else 1
    block = TEAM_SIZE * _TEAMS_IN_A_BLOCK if kernel.in_teams else _BLOCK_THREADS
    if workers:
        threads = workers * threads_each
        block = min(threads, block)
    else:
        threads = min(items * threads_each, _MOST_THREADS)
    return -(-threads // block), block


def _shared_bytes(kernel: Declaration, packed: Sequence[Any]) -> int:
    """For `team_scratch`, by a parameter or a member of one that is named team_doubles."""
    doubles = sum(
        value if parameter.name == "team_doubles" else getattr(value, "team_doubles", 0)
        for parameter, value in zip(kernel.parameters, packed)
    )
    return ctypes.sizeof(ctypes.c_double) * doubles * _TEAMS_IN_A_BLOCK


class GpuBackend(Backend):
    name = "gpu"
    xp = cupy
    host_bytes = CUPY_BYTES
    tuning = Tuning(
        pass_rows=64,
        serial_rows=256,
        double_lanes=1,
        team_size=TEAM_SIZE,
        team_doubles=3072,
        tile_edge=8,
        tiles=1 << 17,
        batch_entries=1 << 24,
        cached_bytes=math.inf,
        shared_sums=True,
        caches_owners=False,
        triangulated_points=0,
        memory_factor=1.8,
        spare_factor=3,
        contended_workers=None,
    )

    def __init__(self, node_rank: int, device: int | None = None, node_ranks: int = 1) -> None:
        self._cuda_aware_mpi = os.environ.get("HPCPARTICLES_CUDA_AWARE_MPI") == "1"
        count = device_count()
        # CUDA starts on device 0, so any other is the caller's choice.
        if device is None:
            device = cupy.cuda.runtime.getDevice() or node_rank % count
        self.device = device
        # Where SLURM gives each task its own devices, they all see a device 0, but not the same one.
        has_own_devices = "SLURM_GPUS_PER_TASK" in os.environ
        self._sharers = 1 if has_own_devices else max(len(range(device, node_ranks, count)), 1)
        with self.active():
            self.description = f"gpu ({_working_model(device)}, device {device} of {count})"
            self._scratch_bytes = min(int(_SCRATCH_SHARE * self.room_bytes()), _MOST_SCRATCH_BYTES)
        self.software = f"CuPy {cupy.__version__}, CUDA driver {cupy.cuda.runtime.driverGetVersion()}"
        self.tuning = self.tuning._replace(batch_entries=max(self._scratch_bytes // _BATCH_ENTRY_BYTES, 1))

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """A thread that has used no device is left on ours, since a return to device 0 would open a context there."""
        before = cupy.cuda.runtime.getDevice() if cupy.cuda.driver.ctxGetCurrent() else self.device
        cupy.cuda.Device(self.device).use()
        try:
            yield
        finally:
            if before != self.device:
                cupy.cuda.Device(before).use()

    def asarray(self, array: object, dtype: DTypeLike | None = None) -> Array:
        return upload(array, dtype)

    def for_mpi(self, array: Array) -> Array:
        if not self._cuda_aware_mpi:
            return super().for_mpi(array)
        array = cupy.ascontiguousarray(array)
        self.synchronize()
        return array

    def mpi_buffer(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        if not self._cuda_aware_mpi:
            return super().mpi_buffer(shape, dtype)
        self.synchronize()  # the pool may hand out memory that a kernel still uses
        return cupy.empty(shape, dtype)

    def _locate(self, array: object, writable: bool) -> int:
        if not isinstance(array, cupy.ndarray):
            raise TypeError(f"must be a device array, not {type(array).__module__}.{type(array).__name__}")
        if array.size and array.device.id != self.device:
            raise TypeError(f"is on device {array.device.id}, not on device {self.device}")
        return int(array.data.ptr)

    def workers(self, items: int, bytes_each: int) -> int:
        count = max(1, min(items, self._scratch_bytes // bytes_each))
        # Whole CUDA blocks, so that no thread lacks scratch memory.
        multiple = _BLOCK_THREADS if count >= _BLOCK_THREADS else _TEAMS_IN_A_BLOCK
        return max(count - count % multiple, 1)

    def _run(self, kernel: Declaration, items: int, arguments: Sequence[object], workers: int | None) -> None:
        self.start(kernel, items, kernel.pack(arguments, self._locate), workers)

    def start(self, kernel: Declaration, items: int, packed: Sequence[Any], workers: int | None) -> None:
        if items == 0:
            return
        grid, block = _launch_shape(kernel, items, workers)
        values = (_by_value(parameter.ctype, value) for parameter, value in zip(kernel.parameters, packed))
        function = _entry_point(kernel.subpackage, kernel.name, self.device)
        function((grid,), (block,), (np.int64(items), *values), shared_mem=_shared_bytes(kernel, packed))

    def fft(self, transform: str, array: Array, **options: object) -> Array:
        import cupyx.scipy.fft

        return getattr(cupyx.scipy.fft, transform)(array, **options)

    def room_bytes(self) -> int:
        """What this rank may still take: its share of the device's free memory, within CUPY_GPU_MEMORY_LIMIT."""
        pool = cupy.get_default_memory_pool()
        room = cupy.cuda.runtime.memGetInfo()[0] // self._sharers + pool.free_bytes()
        if limit := pool.get_limit():
            room = min(room, limit - pool.used_bytes())
        return max(room, 1)

    def with_host_arrays(self) -> Backend:
        return StreamingBackend(self, self.room_bytes())

    def fitted(self, size: float) -> tuple[Backend, int]:
        room = self.room_bytes()
        if size <= _USABLE_SHARE * room:
            return self, 1
        return StreamingBackend(self, room), min(math.ceil(2 * size / (_USABLE_SHARE * room)), _MOST_STREAMED_BLOCKS)

    def synchronize(self) -> None:
        cupy.cuda.get_current_stream().synchronize()


class StreamingBackend(Backend):
    """For a job larger than the device: blocks wait on the host, and visit the device one launch at a time.

    An array that finds no room there, such as a whole mesh, stays on the host, and the kernel reaches it over the bus.
    """

    name = "gpu"
    xp = CpuBackend.xp
    host_bytes = CUPY_BYTES
    resident = False

    def __init__(self, gpu: GpuBackend, room_bytes: int) -> None:
        self.gpu = gpu
        self._usable_bytes = _USABLE_SHARE * room_bytes
        self.rows_per_launch = max(room_bytes // _STREAMED_ROW_BYTES, gpu.tuning.serial_rows)
        self.description = f"{gpu.description}, one block at a time"
        batch_entries = min(gpu.tuning.batch_entries, CpuBackend.tuning.batch_entries)
        self.tuning = gpu.tuning._replace(batch_entries=batch_entries)

    def active(self) -> AbstractContextManager[object]:
        return self.gpu.active()

    def workers(self, items: int, bytes_each: int) -> int:
        return self.gpu.workers(items, bytes_each)

    def _run(self, kernel: Declaration, items: int, arguments: Sequence[object], workers: int | None) -> None:
        copies: list[tuple[Array, Any, bool]] = []
        room = self._usable_bytes

        def place(array: Array, writable: bool) -> int:
            nonlocal room
            locate_on_host(array, writable)
            if array.nbytes > room:
                mapped = _mapped_copy(array)
                copies.append((array, mapped, writable))
                return mapped.ctypes.data
            room -= array.nbytes
            copy: Any = upload(array)
            copies.append((array, copy, writable))
            return int(copy.data.ptr)

        self.gpu.start(kernel, items, kernel.pack(arguments, place), workers)
        self.gpu.synchronize()  # before mapped memory is read or freed
        for array, copy, writable in copies:
            if writable:
                array[...] = to_host(copy).reshape(array.shape)

    def fft(self, transform: str, array: Array, **options: object) -> Array:
        return CpuBackend().fft(transform, array, **options)
