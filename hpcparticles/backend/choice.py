"""The choice of back end."""

from __future__ import annotations

import contextvars
import warnings
from typing import Any, Literal, TypeAlias, cast, get_args, overload

from hpcparticles.backend.arrays import Array, is_device_array, to_host
from hpcparticles.backend.base import Backend
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.errors import InputError, InputWarning, one_of

BackendName: TypeAlias = Literal["auto", "cpu", "gpu"]
BACKENDS = get_args(BackendName)
_known_gpu_problem: list[str] = []  # looking for CuPy and a driver is slow, so a failure is remembered
forced_backend: contextvars.ContextVar[Backend | None] = contextvars.ContextVar("forced", default=None)  # for a trial


def choose_backend(name: str, threads: int, node_rank: int = 0, sample: object = None) -> Backend:
    """If `sample` is a CuPy array its device is used; otherwise ranks share out the node's devices."""
    if forced := forced_backend.get():
        return forced
    if one_of("backend", name, BACKENDS) != "cpu" and not _known_gpu_problem:
        try:
            from hpcparticles.backend.gpu import GpuBackend

            return GpuBackend(node_rank, cast(Any, sample).device.id if is_device_array(sample) else None)
        except ModuleNotFoundError:
            _known_gpu_problem.append("CuPy is not installed; install hpcparticles[cuda12] or hpcparticles[cuda13]")
        except NotImplementedError as error:
            _known_gpu_problem.append(str(error))
            if name == "auto":
                warnings.warn(f"{error}; the CPU runs instead", InputWarning, stacklevel=2)
        except Exception as error:  # CuPy reports a missing driver, device or compiler in many ways
            _known_gpu_problem.append(" ".join(str(error).split())[:300] or type(error).__name__)
    if name == "gpu":
        raise InputError(f"no usable GPU: {_known_gpu_problem[0]}")
    return CpuBackend(threads)


@overload
def like_input(array: Array, sample: object) -> Array: ...
@overload
def like_input(array: None, sample: object) -> None: ...
def like_input(array: Array | None, sample: object) -> Array | None:
    """The result as the kind of array that `sample`, the caller's input, is."""
    if is_device_array(sample) == is_device_array(array) or array is None:
        return array
    if is_device_array(array):
        return to_host(array)
    import cupy

    return cupy.asarray(array)
