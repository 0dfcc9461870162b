"""Each job on the chosen back end and ranks, against the same job on one CPU thread."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable

import numpy as np

import hpcparticles as hp
from hpcparticles.backend import Array
from hpcparticles.data.types import Running
from hpcparticles.jobs.density.estimators.choice import METHODS, Method
from hpcparticles.jobs.density.evaluation import models
from hpcparticles.jobs.spectrum.run import SpectrumMethod
from hpcparticles.parallel.communicator import Communicator


def _halo(how: Running, scale: float) -> np.ndarray:
    return _sample(*Communicator.of(how["comm"]).share(round(1500 * scale)).indices(1 << 62)[:2])


@functools.lru_cache(2)
def _sample(start: int, stop: int) -> np.ndarray:
    return models.sample("cnfw", slice(start, stop))


def _side(small: int, scale: float, dims: int) -> int:
    return round(small * scale ** (1 / dims))


def _density(method: Method, how: Running, scale: float) -> Array:
    return hp.estimate_density(
        _halo(how, scale), _side(20, scale, 3), method=method, box=(-1.5, 1.5), periodic=True, **how
    ).values


def _spectrum(how: Running, scale: float) -> Array:
    methods: list[SpectrumMethod] = ["tsc", "nfft"]
    power = np.concatenate(
        [
            hp.power_spectrum(_halo(how, scale), _side(12, scale, 3), box=(-1.5, 1.5), method=method, **how).power
            for method in methods
        ]
    )
    return _on_first_rank(how, power)


def _weights(how: Running, scale: float) -> Array:
    return hp.build_stencils(_halo(how, scale), 24, order="hilbert", operators=["laplacian"], **how).operators[
        "laplacian"
    ]


def _halftone(how: Running, scale: float) -> Array:
    return hp.stipple(
        np.linspace(0, 1, _side(48, scale, 2)) * np.ones((_side(40, scale, 2), 1)), iterations=2, **how
    ).points


def _on_first_rank(how: Running, rows: np.ndarray) -> np.ndarray:
    return rows[: None if Communicator.of(how["comm"]).rank == 0 else 0]


def _stamps(how: Running, scale: float) -> Array:
    """In the order of their centers, which is not that of the ranks."""
    comm, centers = Communicator.of(how["comm"]), _sample(0, round(6 * scale))
    found = hp.stamps(_halo(how, scale), centers, 8, width=0.3, box=(-1.5, 1.5), **how)
    return _on_first_rank(how, comm.gather_rows(found.values)[np.argsort(comm.gather_rows(found.rows))])


def _lens(how: Running, scale: float) -> Array:
    image = hp.estimate_density(_halo(how, scale), _side(24, scale, 2), method="tsc", project="z", **how)
    return hp.lens(image, critical_density=1e4 * scale, **how).shear[0]


def _interpolation(how: Running, scale: float) -> Array:
    nodes = _halo(how, scale)
    return hp.interpolate(nodes, (nodes**2).sum(axis=1), nodes / 2, **how).values


# Each job, and the largest difference allowed, relative to the largest value.
JOBS: dict[str, tuple[Callable[[Running, float], Array], float]] = {
    **{f"density {method}": (functools.partial(_density, method), 1e-11) for method in METHODS},
    "view": (
        lambda how, scale: (
            hp.estimate_density(
                _halo(how, scale), _side(12, scale, 3), center="densest", width=0.8, project="face-on", **how
            ).values
        ),
        1e-9,
    ),
    "sph image": (
        lambda how, scale: (
            hp.estimate_density(
                _halo(how, scale), _side(40, scale, 2), method="sph", kernel="cubic", project="z", **how
            ).values
        ),
        1e-11,
    ),
    "stamps": (_stamps, 1e-11),
    "lens": (_lens, 1e-11),
    "spectrum": (_spectrum, 1e-11),
    "interpolate": (_interpolation, 1e-11),
    "tessellate": (lambda how, scale: hp.tessellate(_halo(how, scale), **how).volumes, 1e-11),
    "stencils": (lambda how, scale: hp.build_stencils(_halo(how, scale), 20, order="z", **how).indices, 0),
    "weights": (_weights, 1e-8),
    "halftone": (_halftone, 1e-4),
    "pack": (lambda how, scale: hp.pack("dimer", _side(16, scale, 2), **how).poses, 0),
    "spheres": (lambda how, scale: hp.pack("sphere", _side(7, scale, 3), scales=[1, 0.7], **how).poses, 0),
}


def _timed(job: Callable[[Running, float], Array], how: Running, scale: float) -> tuple[Array, float]:
    start = time.perf_counter()
    return job(how, scale), time.perf_counter() - start


def check_jobs(how: Running, scale: float = 1) -> None:
    """Prints a Markdown table. `scale` multiplies the size of every job."""
    comm, failed, alone = (
        Communicator.of(how["comm"]),
        list[str](),
        Running(comm=None, backend="cpu", threads=1, blocks=None),
    )
    row = "| {:<14} | {:<6} | {:>10} | {:>8} | {:>14} | {:>8} |".format
    print(f"\n{row('Job', 'Result', 'Difference', 'Seconds', 'One CPU thread', 'Speed-up')}\n{row(*['---'] * 6)}")
    for name, (job, tolerance) in JOBS.items():
        if scale > 1:
            job(how, 1)  # a GPU compiles its kernels at their first use
        _halo(how, scale)
        own, seconds = _timed(job, how, scale)
        found = comm.gather_rows(own)
        if comm.rank == 0:
            _halo(alone, scale)
            expected, plain = _timed(job, alone, scale)
            difference = abs(found - expected).max() / abs(expected).max() if found.shape == expected.shape else np.inf
            failed += [] if difference <= tolerance * scale else [name]
            times = f"{seconds:.3f}", f"{plain:.3f}", f"{plain / seconds:.2f}"
            print(row(name, "FAILED" if name in failed else "ok", f"{difference:.1e}", *times), flush=True)
        comm.check()
    if failed:
        raise ArithmeticError(f"these jobs differ from the CPU: {', '.join(failed)}")
