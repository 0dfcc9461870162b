"""Holds a vector level or a GPU against the CPU's baseline, the first time that it runs a job on a machine."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import hashlib
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from hpcparticles.backend import Backend
from hpcparticles.backend.choice import forced_backend
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.backend.declarations import kernel_subpackages, subpackage_folder
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.parallel.monitor import Monitor

_job: contextvars.ContextVar[str] = contextvars.ContextVar("job", default="")
_verdicts: dict[tuple[str, str], bool] = {}


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def in_job(folder: str) -> contextlib.AbstractContextManager[None]:
    return _setting(_job, folder)


@functools.cache
def _machine_and_build() -> str:
    processor = os.uname().machine
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith("model name")), "")
    libraries = [subpackage_folder(name) / "_kernels_baseline.so" for name in kernel_subpackages()]
    stamps = [(path.stat().st_size, path.stat().st_mtime) for path in libraries if path.exists()]
    return f"{processor} {stamps}"


def _record(job: str, description: str) -> Path:
    """An empty file of this name says that the trial has been passed."""
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    digest = hashlib.sha256(f"{description} {_machine_and_build()}".encode()).hexdigest()[:16]
    return Path(folder, "hpcparticles", f"{job}-{digest}")


def _outcome(case: Callable[[], list[np.ndarray]], backend: Backend) -> list[np.ndarray]:
    with _setting(forced_backend, backend), Monitor().watching(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return case()


def _passes(job: str, backend: Backend) -> bool:
    from hpcparticles.selfcheck.cases import TRIALS

    record = _record(job, backend.description)
    if job not in TRIALS or os.path.exists(record):
        return True
    case, tolerance = TRIALS[job]
    expected = _outcome(case, CpuBackend(level="baseline"))
    try:
        found = _outcome(case, backend)
    except (ArithmeticError, IndexError, InputError):  # as wrong kernels may make the code around them fail
        return False
    for one, other in zip(found, expected):
        if one.shape != other.shape or not abs(one - other).max() <= tolerance * abs(other).max():
            return False
    with contextlib.suppress(OSError):
        record.parent.mkdir(parents=True, exist_ok=True)
        record.touch()
    return True


def trusted(backend: Backend, threads: int, insists_on_gpu: bool) -> Backend:
    """That back end if it passes the job's trial, and else the baseline."""
    key = _job.get(), backend.description
    if not key[0] or forced_backend.get() or getattr(backend, "level", None) == "baseline":
        return backend
    if key not in _verdicts:
        _verdicts[key] = _passes(
            key[0], CpuBackend(level=backend.level) if isinstance(backend, CpuBackend) else backend
        )
    if _verdicts[key]:
        return backend
    message = f"the {backend.description} differs from the CPU's baseline in a trial of this job; please report that"
    if insists_on_gpu:
        raise InputError(message)
    warnings.warn(f"{message}. The baseline runs in its place", InputWarning, stacklevel=2)
    return CpuBackend(threads, "baseline")
