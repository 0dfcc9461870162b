"""Each job, small, on the chosen back end and ranks, against the same job on one CPU thread."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import hpcparticles as hp
from hpcparticles.density import models
from hpcparticles.density.estimate import METHODS
from hpcparticles.parallel.driver import Driver


def _halo(driver: Driver) -> np.ndarray:
    return models.sample("cnfw", driver.comm.share(1500))


def _density(method: str, driver: Driver) -> Any:
    return hp.estimate_density(_halo(driver), 20, method=method, box=(-1.5, 1.5), periodic=True, comm=driver).values


def _weights(driver: Driver) -> Any:
    return hp.build_stencils(_halo(driver), 24, order="hilbert", operators=["laplacian"], comm=driver).operators[
        "laplacian"
    ]


def _halftone(driver: Driver) -> Any:
    return hp.stipple(np.linspace(0, 1, 48) * np.ones((40, 1)), iterations=2, comm=driver).points


# Each job, and the largest difference allowed, relative to the largest value.
_JOBS: dict[str, tuple[Callable[[Driver], Any], float]] = {
    **{f"density {method}": (functools.partial(_density, method), 1e-11) for method in METHODS},
    "tessellate": (lambda driver: hp.tessellate(_halo(driver), comm=driver).volumes, 1e-11),
    "stencils": (lambda driver: hp.build_stencils(_halo(driver), 20, order="z", comm=driver).indices, 0),
    "weights": (_weights, 1e-8),
    "halftone": (_halftone, 1e-4),
    "pack": (lambda driver: hp.pack("dimer", 16, comm=driver).poses, 0),
}


def check_jobs(driver: Driver) -> None:
    failed = []
    for name, (job, tolerance) in _JOBS.items():
        found = driver.comm.gather_rows(job(driver))
        if driver.comm.rank == 0:
            expected = job(Driver(backend="cpu", threads=1))
            difference = abs(found - expected).max() / abs(expected).max() if found.shape == expected.shape else np.inf
            failed += [] if difference <= tolerance else [name]
            print(f"{name:<14}{'FAILED' if name in failed else 'ok':<8}difference {difference:.1e}", flush=True)
    if failed:
        raise ArithmeticError(f"these jobs differ from the CPU: {', '.join(failed)}")
