"""A tiny case of each job, by its folder. A processor or a device must pass it before it runs that job."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

import hpcparticles as hp


def _points(count: int = 150, dims: int = 3) -> np.ndarray:
    return np.random.default_rng(0).random((count, dims)) ** 2


def _density() -> list[np.ndarray]:
    return [
        hp.estimate_density(_points(), 12, box=1).values,
        hp.estimate_density(_points(), 12, box=1, method="tsc").values,
        hp.estimate_density(_points(), 12, box=1, method="sph", kernel="cubic", project="z").values,
    ]


def _stencils() -> list[np.ndarray]:
    stencils = hp.build_stencils(_points(60, 2), 14, operators=["dx"])
    return [stencils.indices, stencils.operators["dx"]]


def _interpolation() -> list[np.ndarray]:
    return [hp.interpolate(_points(), _points()[:, 0], _points(20) / 2, box=1, periodic=True).values]


# Each case, and the largest difference allowed, relative to the largest value.
TRIALS: dict[str, tuple[Callable[[], list[np.ndarray]], float]] = {
    "density": (_density, 1e-9),
    "stamps": (_density, 1e-9),
    "spectrum": (lambda: [hp.power_spectrum(_points(), 4, box=1, method="nfft").power], 1e-9),
    "tessellate": (lambda: [hp.tessellate(_points(), box=1).volumes], 1e-9),
    "triangulate": (_interpolation, 1e-9),
    "interpolate": (_interpolation, 1e-9),
    "neighbors": (lambda: [hp.query_nearest(_points(), _points() / 2, 8).indices], 0),
    "stencils": (_stencils, 1e-7),
    "fourier": (
        lambda: [hp.NFFT(_points(dims=dims), 8, tolerance=1e-9).adjoint(np.ones(150)) for dims in (2, 3)],
        1e-7,
    ),
    "halftone": (lambda: [hp.Repulsion((20, 20), 400)(20 * _points(400, 2) ** 0.5)], 1e-3),
    "pack": (lambda: [hp.pack("dimer", 5).poses], 0),
}
