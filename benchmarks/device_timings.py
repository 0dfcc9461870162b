"""The measurements of device.py. Each runs in a worker process, which a fault of the device may take down."""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import hpcparticles as hp
from hpcparticles.data.types import Running
from hpcparticles.selfcheck import cases, report

ON_GPU = Running(comm=None, backend="gpu", threads=None, blocks=None)
ON_ALL_CORES = Running(comm=None, backend="cpu", threads=None, blocks=None)
_WARMING_SCALE = 0.1  # that of a trial, which compiles the kernels and costs little else


class KernelTime(NamedTuple):
    seconds: float
    launches: int
    registers: int
    local_bytes: int  # of a thread's stack and spills


class Race(NamedTuple):
    gpu_seconds: float
    cpu_seconds: float
    difference: float
    agrees: bool
    kernels: dict[str, KernelTime]


@contextlib.contextmanager
def kernel_times() -> Iterator[dict[str, KernelTime]]:
    """Of the launches within it, by CUDA's events, which make nothing wait. It is filled at the end."""
    import cupy

    from hpcparticles.backend import gpu

    start, events, times = gpu.GpuBackend.start, defaultdict(list), {}

    def recorded(backend: gpu.GpuBackend, kernel: gpu.Declaration, *rest: Any) -> None:  # noqa: ANN401
        before, after = cupy.cuda.Event(), cupy.cuda.Event()
        function = gpu._entry_point(kernel.subpackage, kernel.name, backend.device)
        before.record()
        start(backend, kernel, *rest)
        after.record()
        events[f"{kernel.subpackage}.{kernel.name}", function].append((before, after))

    with mock.patch.object(gpu.GpuBackend, "start", recorded):
        yield times
    cupy.cuda.Device().synchronize()
    for (name, function), pairs in events.items():
        seconds = sum(cupy.cuda.get_elapsed_time(*pair) for pair in pairs) / 1000
        times[name] = KernelTime(seconds, len(pairs), function.num_regs, function.local_size_bytes)


def race(name: str, items: int) -> Race:
    """A case of `info --check`, at the scale that gives it so many particles. They start and end on the host."""
    case, scale = cases.CASES[name], items / len(cases.halo(ON_GPU, 1))
    for how in (ON_GPU, ON_ALL_CORES):
        case.run(how, _WARMING_SCALE)
    with kernel_times() as kernels:
        found, gpu_seconds = report.timed(case, ON_GPU, scale)
    expected, cpu_seconds = report.timed(case, ON_ALL_CORES, scale)
    difference = cases.relative_difference(found, expected)
    return Race(gpu_seconds, cpu_seconds, difference, difference <= case.tolerance * max(scale, 1), kernels)


def _best_seconds(job: Callable[[], object]) -> float:
    """The better of two calls, since the first fills the pool."""
    import cupy

    best = math.inf
    for _ in range(2):
        start = time.perf_counter()
        job()
        cupy.cuda.Device().synchronize()
        best = min(best, time.perf_counter() - start)
    return best


def _on_device(count: int, dims: int) -> np.ndarray:
    from hpcparticles.backend.gpu import upload

    return upload(np.random.default_rng(0).random((count, dims)))


def stencil_seconds(count: int) -> float:
    points = _on_device(count, 3)
    return _best_seconds(lambda: hp.build_stencils(points, 30, backend="gpu"))


def cell_seconds(count: int) -> float:
    points = _on_device(count, 3)
    return _best_seconds(lambda: hp.tessellate(points, box=1, backend="gpu"))


def solver_times(count: int, k: int, degree: int) -> list[tuple[str, float]]:
    """The kernel that solves for a Laplacian's weights and its seconds: with warp_solver.h, and then without."""
    from hpcparticles.jobs.stencils import weights

    points, found, results = _on_device(count, 2), [], []
    never_fits = mock.patch.object(weights._HEADERS, "warp_solver_doubles", lambda *_: math.inf)
    for choice in (contextlib.nullcontext(), never_fits):
        with choice:
            for some in (points[: 4 * k], points):  # the first call loads the kernel
                with kernel_times() as kernels:
                    stencils = hp.build_stencils(some, k, operators=["laplacian"], degree=degree, backend="gpu")
        found += [(name, each.seconds) for name, each in kernels.items() if name.startswith("stencils.solve")]
        results.append(stencils.operators["laplacian"].get())
    if not cases.relative_difference(*results) < 1e-6:
        raise ArithmeticError("the two solvers give different weights")
    return found


if __name__ == "__main__":  # leaves a subpackage's kernels in CuPy's cache
    from hpcparticles.backend.gpu import _module

    _module(sys.argv[1], 0).compile()
