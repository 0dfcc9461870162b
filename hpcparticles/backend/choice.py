"""The choice of back end."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import glob
import importlib.util
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, TypeAlias, cast, get_args, overload

from hpcparticles.backend.arrays import Array, is_device_array, to_host
from hpcparticles.backend.base import Backend
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.errors import InputError, InputWarning, one_of

BackendName: TypeAlias = Literal["auto", "cpu", "gpu"]
BACKENDS = get_args(BackendName)
_DEVICE_FILES = "/dev/nvidia[0-9]*"
_MOST_LETTERS = 300  # of another library's message
forced_backend: contextvars.ContextVar[Backend | None] = contextvars.ContextVar("forced", default=None)  # for a trial


def describe_error(error: Exception) -> str:
    """On one line. CuPy wraps a failed import in pages of advice, so that gives way to its cause."""
    cause = error.__cause__ if isinstance(error.__cause__, ImportError) else error
    return " ".join(str(cause).split())[:_MOST_LETTERS] or type(cause).__name__


def _is_writable(folder: Path) -> bool:
    import tempfile

    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@contextlib.contextmanager
def _writable_cupy_cache() -> Iterator[Path | None]:
    """CuPy settles on its cache as it is imported, and fails if it cannot write there. Gives the folder, if so."""
    given = os.environ.get("CUPY_CACHE_DIR")
    folder = Path(given or os.path.expanduser("~/.cupy/kernel_cache")).absolute()
    if "cupy" in sys.modules or not importlib.util.find_spec("cupy") or _is_writable(folder):
        yield None
        return
    import atexit
    import shutil
    import tempfile

    os.environ["CUPY_CACHE_DIR"] = spare = tempfile.mkdtemp(prefix="hpcparticles-cupy-")
    atexit.register(shutil.rmtree, spare, ignore_errors=True)
    try:
        yield folder
    finally:
        del os.environ["CUPY_CACHE_DIR"]
        if given:
            os.environ["CUPY_CACHE_DIR"] = given


@functools.cache
def _why_no_device() -> str:
    """Empty if CuPy finds one. The search is slow and its outcome lasts, so it is remembered."""
    try:
        with _writable_cupy_cache() as unwritable:
            from hpcparticles.backend.gpu import device_count
        if not device_count():
            return "CUDA finds no device"
    except Exception as error:  # CuPy reports a missing library, driver or device in many ways
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return "CuPy is not installed; install hpcparticles[cuda12] or hpcparticles[cuda13]"
        return describe_error(error)
    if unwritable:
        message = f"{unwritable} is not writable, so each run compiles the GPU's kernels anew; set CUPY_CACHE_DIR"
        warnings.warn(f"{message} to a folder that is", InputWarning, stacklevel=2)
    return ""


@functools.cache
def _has_device_files() -> bool:
    """Whether the system gives this process a GPU, whatever CuPy makes of it."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not is_hidden and any(os.access(path, os.R_OK | os.W_OK) for path in glob.glob(_DEVICE_FILES))


def choose_backend(name: str, threads: int, node_rank: int = 0, sample: object = None, node_ranks: int = 1) -> Backend:
    """If `sample` is a CuPy array its device is used; otherwise the node's ranks share out its devices."""
    if forced := forced_backend.get():
        return forced
    if one_of("backend", name, BACKENDS) == "cpu":
        return CpuBackend(threads)
    if problem := _why_no_device():
        is_present = _has_device_files()
    else:
        from hpcparticles.backend.gpu import GpuBackend

        try:
            return GpuBackend(node_rank, cast(Any, sample).device.id if is_device_array(sample) else None, node_ranks)
        except Exception as error:  # it may pass, as a lack of memory does, so the next call tries again
            problem, is_present = describe_error(error), True
    if name == "gpu":
        raise InputError(f"no usable GPU: {problem}")
    if is_present:
        message = f'the GPU is not used: {problem}; the CPU runs instead, and `backend="cpu"` silences this'
        warnings.warn(message, InputWarning, stacklevel=2)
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
    from hpcparticles.backend.gpu import upload

    return upload(array).reshape(array.shape)
