"""How well an estimated image lenses, against the true one."""

from __future__ import annotations

import numpy as np

from hpcparticles.jobs.lens.fields import LensSolver
from hpcparticles.parallel.driver import Driver

_SHARE_IN_LENS = 0.02  # the critical density is the mean of this share of the pixels, the densest


class LensScores:
    """In one process. The lens is strong: its critical curves enclose a few percent of the image."""

    def __init__(self, driver: Driver, truth: np.ndarray) -> None:
        self.solver = LensSolver(driver, (truth.shape[0], truth.shape[1]), 1.0, periodic=False)
        self.critical_density = truth[truth >= np.quantile(truth, 1 - _SHARE_IN_LENS)].mean()
        self.true = self._inverse_magnification(truth)

    def _inverse_magnification(self, image: np.ndarray) -> np.ndarray:
        convergence = image / self.critical_density
        _, _, first, second = self.solver.fields(convergence[None])
        return (1 - convergence) ** 2 - first[0] ** 2 - second[0] ** 2

    def __call__(self, image: np.ndarray) -> tuple[float, float]:
        """The median relative error of magnifications over 2, and the share of the area of negative parity gone astray.

        That area is bounded by the critical curves, so the second figure measures how far they have moved.
        """
        found, magnified = self._inverse_magnification(image), np.abs(self.true) < 0.5
        error = np.median(np.abs(self.true[magnified] / found[magnified] - 1)) if magnified.any() else np.nan
        return float(error), float(((found < 0) != (self.true < 0)).sum() / max((self.true < 0).sum(), 1))
