"""Holds a vector level or a GPU against the CPU's baseline, on a job's cases at a tenth of their size."""

from __future__ import annotations

import contextvars

import numpy as np

from hpcparticles.backend import Backend, CpuBackend
from hpcparticles.backend.choice import forced_backend
from hpcparticles.data.types import Running
from hpcparticles.errors import InputError
from hpcparticles.selfcheck.cases import CASES, Case, relative_difference

_SCALE = 0.1
_SLACK = 10  # on a case's tolerance, since a false alarm would take the user's GPU away


def _outcome(case: Case, backend: Backend) -> np.ndarray:
    """In a context of its own, so that the caller's monitor sees nothing of it."""
    context = contextvars.Context()
    context.run(forced_backend.set, backend)
    return context.run(case.run, Running(comm=None, backend="auto", threads=1, blocks=None), _SCALE)


def _agrees(case: Case, backend: Backend) -> bool:
    expected = _outcome(case, CpuBackend(level="baseline"))
    try:
        found = _outcome(case, backend)
    except (ArithmeticError, IndexError, InputError):  # as wrong kernels may make the code around them fail
        return False
    return relative_difference(found, expected) <= _SLACK * case.tolerance


def passes(job: str, backend: Backend) -> bool:
    return all(_agrees(case, backend) for case in CASES.values() if job in case.trial_of)
