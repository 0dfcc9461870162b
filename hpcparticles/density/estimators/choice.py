"""Chooses and prepares an estimator, with only the particles that the window needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.density.estimators.adaptive import KERNELS, AdaptiveEstimator
from hpcparticles.density.estimators.base import Estimator, Weights
from hpcparticles.density.estimators.exact import ExactEstimator
from hpcparticles.density.estimators.splines import QUEUED_PARTICLES, SPLINE_WIDTHS, SplineEstimator
from hpcparticles.density.estimators.tess.estimator import GRID_POINTS_PER_PARTICLE, TessEstimator
from hpcparticles.density.estimators.tess.generators import CellCounter, all_generators, generators_around
from hpcparticles.density.views.culling import Surroundings
from hpcparticles.density.views.view import View
from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.parallel.driver import Driver, Need
from hpcparticles.parallel.intake import Intake

Method = Literal["tess", "ngp", "cic", "tsc", "sph", "acic", "exact"]
METHODS = get_args(Method)
DEFAULT_NEIGHBORS = 32
_NEED_OF_A_PARTICLE = {
    "spline": Need(28, dividing=24),
    "tess": Need(100, trees=35, dividing=22),
    "exact": Need(100, trees=35, dividing=140),
    "sph": Need(75, trees=35, dividing=70),
    "acic": Need(75, trees=35, dividing=70),
}
_MOST_SURROUNDINGS = 8  # in volumes of the window, beyond which counting by polyhedra is cheaper
# How many bounds of the spacing away the particles lie that reach the window, and those that shape their support.
_RINGS = {"tess": (2, 3), "exact": (2, 3), "sph": (1, 2), "acic": (2, 4)}


@dataclass(frozen=True)
class Recipe:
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
        return self.method in ("tess", "exact")

    def plan(self, driver: Driver, count: int, shape: np.ndarray, grids: Need, columns: int = 0) -> None:
        """`columns` is the number of values that each particle brings besides its position."""
        grid_points, spline = float(np.prod(shape, dtype=float)), self.method in SPLINE_WIDTHS
        each = _NEED_OF_A_PARTICLE["spline" if spline else self.method]
        if spline:
            scratch = 32 * min(count / driver.comm.size, QUEUED_PARTICLES)
        elif self.method == "tess":
            scratch = 8e6 + min(32 * count / driver.comm.size, 4 * grid_points, 64e6)
        else:
            scratch = min(200 * count / driver.comm.size, 45e6 * driver.backend.threads)
        need = Need(
            (each.lasting + 16 * columns) * count + grids.lasting + scratch * driver.comm.size,
            grids.passing,
            each.trees * count,
            (each.dividing + 8 * columns) * count,
        )
        # Threads share a block's tiles more evenly than they share blocks, which wins where the grid is most of the
        # work.
        mostly_grid = self.method == "tess" and grid_points > 4 * GRID_POINTS_PER_PARTICLE * count
        what = f"a grid of {' × '.join(map(str, shape))} with {count} particles"
        driver.plan(0 if spline else count, need, what, "use more nodes", per_thread=not (spline or mostly_grid))

    def _needed_rows(
        self, driver: Driver, view: View, points: Array, radii: Array | None
    ) -> tuple[Array | None, float | None]:
        """The rows that can affect the window, and a bound of the particles' spacing there. None stands for all."""
        if not view.zoomed:
            return None, None
        surroundings = Surroundings(driver, view, points)
        if self.method in SPLINE_WIDTHS or radii is not None:
            return surroundings.rows_within(0 if radii is None else radii), None
        checked, needed = _RINGS[self.method]
        bound = surroundings.spacing_bound(1 if self.has_cells else self.neighbors or DEFAULT_NEIGHBORS, checked)
        return None if bound is None else surroundings.rows_within(needed * bound), bound

    def prepare(self, driver: Driver, view: View, intake: Intake, weights: Weights, radii: Array | None) -> Estimator:
        backend, points = driver.backend, intake.points
        with driver.phase("select"):
            rows, bound = self._needed_rows(driver, view, points, radii)
            if rows is not None:
                points, radii = points[rows], None if radii is None else radii[rows]
                weights = {name: None if values is None else values[rows] for name, values in weights.items()}
            if not np.array_equal(view.box.lo, intake.box.lo):
                points = view.box.wrap(backend, points)
            points = view.turned(backend, points)
        if self.method in SPLINE_WIDTHS:
            return SplineEstimator(driver, view, points, weights, self.method)
        if self.method == "tess" and not view.zoomed:
            return TessEstimator(driver, view, all_generators(driver, view, points), weights)
        ids = intake.ids(driver) if rows is None else rows + intake.bounds[driver.comm.rank]
        if self.method == "tess":
            return _zoomed_tess(driver, view, points, ids, weights, bound)
        if self.method == "exact":
            return ExactEstimator(driver, view, points, ids, weights)
        neighbors = min(self.neighbors or DEFAULT_NEIGHBORS, intake.total)
        return AdaptiveEstimator(
            driver, view, points, ids, weights, "cube" if self.method == "acic" else self.kernel, neighbors, radii
        )


def _zoomed_tess(
    driver: Driver, view: View, points: Array, ids: Array, weights: Weights, bound: float | None
) -> TessEstimator:
    unrolled = view.unrolled()
    if unrolled is None:
        return TessEstimator(driver, view, all_generators(driver, view, points), weights)
    shown = view.span(*view.visible).size
    with driver.phase("select"):
        if bound is not None and np.prod(1 + 4 * bound / shown) < _MOST_SURROUNDINGS:
            generators, weights = generators_around(driver, unrolled, points, weights, bound)
        else:
            generators, weights = CellCounter(driver, unrolled, points, ids, weights).generators()
    return TessEstimator(driver, unrolled, generators, weights)
