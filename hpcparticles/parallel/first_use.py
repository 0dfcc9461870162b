"""Has a vector level or a GPU tried the first time that it runs a job on a machine, and remembers the verdict."""

from __future__ import annotations

import contextlib
import contextvars
import functools
import hashlib
import importlib
import os
import threading
import warnings
from pathlib import Path

from hpcparticles.backend import Backend
from hpcparticles.backend.choice import describe_error, forced_backend
from hpcparticles.backend.cpu import CpuBackend
from hpcparticles.backend.declarations import kernel_subpackages, subpackage_folder
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.job_table import JOBS, TRIAL_MODULE

current_job: contextvars.ContextVar[str] = contextvars.ContextVar("job", default="")  # by its folder
_verdicts: dict[tuple[str, str], bool] = {}
_one_trial_at_a_time = threading.Lock()
_TRIED = (*JOBS, "fourier")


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


def _passes(job: str, backend: Backend) -> bool:
    record = _record(job, f"{backend.description} {backend.software}")
    if os.path.exists(record):
        return True
    if isinstance(backend, CpuBackend):
        backend = CpuBackend(level=backend.level)  # on one thread
    if not importlib.import_module(TRIAL_MODULE).passes(job, backend):
        return False
    with contextlib.suppress(OSError):
        record.parent.mkdir(parents=True, exist_ok=True)
        record.touch()
    return True


def trusted(backend: Backend, threads: int, insists_on_gpu: bool) -> Backend:
    """That back end if it passes the job's trial, and else the baseline."""
    job = current_job.get()
    if job not in _TRIED or forced_backend.get() or getattr(backend, "level", None) == "baseline":
        return backend
    key = job, backend.description
    try:
        with _one_trial_at_a_time:
            if key not in _verdicts:
                _verdicts[key] = _passes(job, backend)
    except Exception as error:  # CUDA's have no common class. A lack of memory may pass, so none is a verdict.
        if isinstance(backend, CpuBackend):
            raise
        message = f"the {backend.description} failed in a trial of this job: {describe_error(error)}"
    else:
        if _verdicts[key]:
            return backend
        message = (
            f"the {backend.description} differs from the CPU's baseline in a trial of this job; please report that"
        )
    if insists_on_gpu:
        raise InputError(message)
    warnings.warn(f"{message}. The baseline runs in its place", InputWarning, stacklevel=2)
    return CpuBackend(threads, "baseline")
