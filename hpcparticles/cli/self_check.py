"""Each job, small, on the chosen back end and ranks, against the same job on one CPU thread."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

import hpcparticles as hp
from hpcparticles.backend import Array
from hpcparticles.density.estimators.choice import METHODS, Method
from hpcparticles.density.evaluation import models
from hpcparticles.hints import Running
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spectra.spectrum import SpectrumMethod


def _halo(how: Running) -> np.ndarray:
    return models.sample("cnfw", Communicator.of(how["comm"]).share(1500))


def _density(method: Method, how: Running) -> Array:
    return hp.estimate_density(_halo(how), 20, method=method, box=(-1.5, 1.5), periodic=True, **how).values


def _spectrum(how: Running) -> Array:
    methods: list[SpectrumMethod] = ["tsc", "nfft"]
    power = np.concatenate(
        [hp.power_spectrum(_halo(how), 12, box=(-1.5, 1.5), method=method, **how).power for method in methods]
    )
    return power[: None if Communicator.of(how["comm"]).rank == 0 else 0]


def _weights(how: Running) -> Array:
    return hp.build_stencils(_halo(how), 24, order="hilbert", operators=["laplacian"], **how).operators["laplacian"]


def _halftone(how: Running) -> Array:
    return hp.stipple(np.linspace(0, 1, 48) * np.ones((40, 1)), iterations=2, **how).points


# Each job, and the largest difference allowed, relative to the largest value.
JOBS: dict[str, tuple[Callable[[Running], Array], float]] = {
    **{f"density {method}": (functools.partial(_density, method), 1e-11) for method in METHODS},
    "view": (
        lambda how: hp.estimate_density(_halo(how), 12, center="densest", width=0.8, project="face-on", **how).values,
        1e-9,
    ),
    "sph image": (
        lambda how: hp.estimate_density(_halo(how), 40, method="sph", kernel="cubic", project="z", **how).values,
        1e-11,
    ),
    "spectrum": (_spectrum, 1e-11),
    "tessellate": (lambda how: hp.tessellate(_halo(how), **how).volumes, 1e-11),
    "stencils": (lambda how: hp.build_stencils(_halo(how), 20, order="z", **how).indices, 0),
    "weights": (_weights, 1e-8),
    "halftone": (_halftone, 1e-4),
    "pack": (lambda how: hp.pack("dimer", 16, **how).poses, 0),
}


def check_jobs(how: Running) -> None:
    comm, failed = Communicator.of(how["comm"]), list[str]()
    for name, (job, tolerance) in JOBS.items():
        found = comm.gather_rows(job(how))
        if comm.rank == 0:
            expected = job(Running(comm=None, backend="cpu", threads=1, blocks=None))
            difference = abs(found - expected).max() / abs(expected).max() if found.shape == expected.shape else np.inf
            failed += [] if difference <= tolerance else [name]
            print(f"{name:<14}{'FAILED' if name in failed else 'ok':<8}difference {difference:.1e}", flush=True)
    if failed:
        raise ArithmeticError(f"these jobs differ from the CPU: {', '.join(failed)}")
