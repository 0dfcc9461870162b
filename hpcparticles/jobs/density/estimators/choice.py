"""Which estimator is asked for, and how to make it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.jobs.density.estimators.adaptive import KERNELS, AdaptiveEstimator
from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.estimators.dtfe import DtfeEstimator
from hpcparticles.jobs.density.estimators.exact import ExactEstimator
from hpcparticles.jobs.density.estimators.splines import SPLINE_WIDTHS, SplineEstimator
from hpcparticles.jobs.density.estimators.tess.estimator import TessEstimator
from hpcparticles.jobs.density.estimators.tess.generators import generators_for
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.driver import Driver

Method = Literal["tess", "ngp", "cic", "tsc", "sph", "acic", "exact", "dtfe"]
METHODS = get_args(Method)
DEFAULT_NEIGHBORS = 32
# How many bounds of the spacing away the particles lie that reach the window, and those that shape their support.
_RINGS = {"tess": (2, 3), "exact": (2, 3), "sph": (1, 2), "acic": (2, 4), "dtfe": (3, 4)}


@dataclass(frozen=True)
class EstimatorOptions:
    """An estimator and its settings."""

    method: str
    neighbors: int | None = None
    kernel: str = "gaussian"
    smoothed: bool = False  # whether the lengths are given

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        if self.neighbors is not None:
            whole_number("neighbors", self.neighbors, 1, 1 << 20)
            if self.method not in ("sph", "acic"):
                raise InputError(f"neighbors applies to the methods sph and acic, not to {self.method}")
        if (one_of("kernel", self.kernel, KERNELS) != "gaussian" or self.smoothed) and self.method != "sph":
            raise InputError(f"kernel and smoothing apply to the method sph, not to {self.method}")
        if self.smoothed and self.neighbors is not None:
            raise InputError("give neighbors or smoothing, not both")

    @property
    def has_cells(self) -> bool:
        return self.method in ("tess", "exact", "dtfe")

    @property
    def is_spline(self) -> bool:
        return self.method in SPLINE_WIDTHS

    @property
    def folds_indices(self) -> bool:
        """Whether it can take particles that lie a little outside a periodic box, in single precision."""
        return SPLINE_WIDTHS.get(self.method, 0) > 1

    @property
    def support(self) -> int:
        """How many particles near a place bound the reach of the mass there."""
        return 1 if self.has_cells else self.neighbors or DEFAULT_NEIGHBORS

    @property
    def rings(self) -> tuple[int, int] | None:
        """None where a particle's reach does not depend on the others."""
        return None if self.is_spline or self.smoothed else _RINGS[self.method]

    @property
    def kind(self) -> type[Estimator]:
        kinds: dict[str, type[Estimator]] = {
            "tess": TessEstimator,
            "exact": ExactEstimator,
            "sph": AdaptiveEstimator,
            "acic": AdaptiveEstimator,
            "dtfe": DtfeEstimator,
        }
        return kinds.get(self.method, SplineEstimator)

    def estimator(
        self, driver: Driver, view: View, selection: Selection, total: int, banded: bool = False
    ) -> Estimator:
        """`total` counts the particles in the box, selected or not."""
        if self.is_spline:
            return SplineEstimator(driver, view, selection, self.method, banded)
        if self.method == "tess":
            with driver.phase("select"):
                view, generators = generators_for(driver, view, selection)
            return TessEstimator(driver, view, generators, selection.weights)
        if self.method == "dtfe":
            return DtfeEstimator(driver, view, selection)
        if self.method == "exact":
            return ExactEstimator(driver, view, selection)
        shape = "cube" if self.method == "acic" else self.kernel
        return AdaptiveEstimator(driver, view, selection, shape, None if self.smoothed else min(self.support, total))
