"""The estimators against an analytic model, over many samples of it."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcparticles.data.types import Running
from hpcparticles.jobs.density.estimators.choice import Method
from hpcparticles.jobs.density.evaluation import models
from hpcparticles.jobs.density.run import estimate_density
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.monitor import current_monitor

_HEADINGS = (
    "method",
    "mass misplaced",
    "median pixel error",
    "peak / true peak",
    "spectrum error (dex)",
    "magnification error",
    "critical curve error",
    "seconds",
)
_LEAST_POWER = 1e-300  # so that it has a logarithm
_TRUTH_SAMPLES = 1536  # along a side of the true image, at least
_FAINTEST = 0.02  # of the mean; fainter pixels are beside the halo, and have no relative error


@dataclass
class Scores:
    """One estimator's first image, and a figure or spectrum for each sample."""

    image: np.ndarray
    seconds: list[float] = field(default_factory=list)
    errors: list[tuple[float, float, float]] = field(default_factory=list)
    spectra: list[np.ndarray] = field(default_factory=list)
    lensing: list[tuple[float, float]] = field(default_factory=list)


@dataclass
class Evaluation:
    model: str
    particles: int
    truth: np.ndarray
    spectrum: np.ndarray
    scores: dict[str, Scores]

    def table(self) -> list[list[str]]:
        rows = [list(_HEADINGS)]
        for method, scores in self.scores.items():
            misplaced, typical, peak = np.median(scores.errors, axis=0)
            spectral = np.abs(np.log10(np.median(scores.spectra, axis=0) / self.spectrum)).mean()
            rows.append(
                [
                    method,
                    f"{misplaced:.1%}",
                    f"{typical:.1%}",
                    f"{peak:.2f}",
                    f"{spectral:.2f}",
                    *(f"{error:.1%}" for error in np.median(scores.lensing, axis=0)),
                    f"{np.median(scores.seconds):.3f}",
                ]
            )
        return rows


def power_spectrum(image: np.ndarray) -> np.ndarray:
    """Of the middle half of the image, padded with zeros, in rings up to the Nyquist frequency, over its maximum."""
    side = len(image)
    power = np.abs(np.fft.fft2(image[side // 4 : -(side // 4), side // 4 : -(side // 4)], (side, side))) ** 2
    frequencies = np.fft.fftfreq(side, 1 / side)
    rings = np.rint(np.hypot(frequencies[:, None], frequencies)).astype(int).ravel()
    means = np.bincount(rings, power.ravel())[: side // 2] / np.bincount(rings)[: side // 2]
    return np.maximum(means[1:] / max(means.max(), _LEAST_POWER), _LEAST_POWER)


def evaluate(
    running: Running,
    model: str,
    particles: int,
    grid: int,
    methods: Sequence[Method],
    samples: int,
    seed: int,
    lens_scores: Callable[[np.ndarray], Callable[[np.ndarray], tuple[float, float]]],
) -> Evaluation:
    """Projections along z. Only rank 0 gets the scores. `lens_scores` takes the true image, and then each estimate."""
    comm = Communicator.of(running["comm"])
    truth = models.projected_density(model, grid, subsamples=max(2, _TRUTH_SAMPLES // grid))
    inside = truth > _FAINTEST * truth.mean()
    as_lens = lens_scores(truth)
    scores: dict[str, Scores] = {}
    for number in range(samples):
        positions = models.sample(model, comm.share(particles), seed + number)
        for method in methods:
            start = time.perf_counter()
            result = estimate_density(
                positions, grid, method=method, box=models.model_box(model), project="z", **running
            )
            seconds = time.perf_counter() - start
            image = comm.gather_rows(result.values) / particles
            if comm.rank == 0:
                own = scores.setdefault(method, Scores(image))
                error = np.abs(image - truth)
                own.seconds.append(seconds)
                own.errors.append(
                    (error.sum() / truth.sum() / 2, np.median(error[inside] / truth[inside]), image.max() / truth.max())
                )
                own.spectra.append(power_spectrum(image))
                own.lensing.append(as_lens(image))
        current_monitor().on_progress("samples", (number + 1) / samples)
    return Evaluation(model, particles, truth, power_spectrum(truth), scores)
