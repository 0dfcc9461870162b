"""An emulated GPU that stands in for CuPy when tests/support/emulator is first on the path.

It is stricter than CuPy: host and device arrays never mix, fresh memory holds garbage, and a kernel that writes past
an array fails. It has only the names that the package uses.
"""

import os
from types import SimpleNamespace

import numpy as _np

import hpcparticles.backend.memory

from ._array import device_function as _device_function
from ._array import from_host as _from_host
from ._array import garbage as _garbage
from ._array import ndarray
from ._kernels import RawModule

__all__ = ["RawModule", "ndarray"]
__version__ = os.environ.get("EMULATED_CUPY_VERSION", "14.2.0")
hpcparticles.backend.memory.CUPY_BYTES = 0  # this stand-in loads no libraries
if "CUPY_CACHE_DIR" in os.environ:
    os.makedirs(os.environ["CUPY_CACHE_DIR"], exist_ok=True)  # as CuPy does at its import
FUNCTIONS = """
    arange argsort ascontiguousarray bincount compress concatenate cumsum expm1 flatnonzero floor full isin log1p
    maximum minimum searchsorted sort sqrt stack take unique where zeros
""".split()  # noqa: SIM905
globals().update({name: _device_function(getattr(_np, name)) for name in FUNCTIONS})


def asarray(values, dtype=None):
    return (
        values.astype(dtype or values.dtype, copy=False)
        if isinstance(values, ndarray)
        else _from_host(_np.asarray(values, dtype))
    )


def empty(shape, dtype=float):
    return _garbage(_np.broadcast_shapes(shape), _np.dtype(dtype))


def empty_like(array):
    return empty(array.shape, array.dtype)


def get_default_memory_pool():
    return SimpleNamespace(
        free_bytes=lambda: 0, used_bytes=lambda: 0, get_limit=lambda: int(os.environ.get("CUPY_GPU_MEMORY_LIMIT", 0))
    )


opened_contexts = set()  # as in CUDA 12, setting a device opens one


class _Device:
    def __init__(self, number):
        self.number = number

    def use(self):
        ndarray.current_device = self.number
        opened_contexts.add(self.number)

    def __enter__(self):
        self.before = ndarray.current_device
        self.use()

    def __exit__(self, *_):
        _Device(self.before).use()


cuda = SimpleNamespace(
    Device=_Device,
    PinnedMemory=bytearray,
    PinnedMemoryPointer=lambda memory, offset: memoryview(memory)[offset:],
    get_current_stream=lambda: SimpleNamespace(synchronize=lambda: None),
    driver=SimpleNamespace(ctxGetCurrent=lambda: len(opened_contexts)),
    runtime=SimpleNamespace(
        is_hip=False,
        driverGetVersion=lambda: 12090,
        getDevice=lambda: ndarray.current_device,
        getDeviceCount=lambda: 2,
        getDeviceProperties=lambda number: {"name": b"emulated"},
        memGetInfo=lambda: (int(os.environ.get("EMULATED_DEVICE_BYTES", 1 << 33)),) * 2,
    ),
)
