"""From a tolerance to what the particles of an SPH image draw, and on which levels; see splat_profile.h."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, CpuBackend, Exports
from hpcparticles.jobs.density.estimators.sph_kernel import SHAPES

_HEADERS = Exports("density")

# A polynomial for each multiple of the step in the blur, and its error over the kernel's peak. They are printed by
# tests/jobs/density/estimators/fit_profiles.py.
_TERMS = (
    (0.001000, 0.984136, -10.438385, 49.516200, -112.097288, 135.336018, -82.585942, 20.283880),  # 4e-04
    (0.279282, -2.939474, 5.955085, 26.948531, -124.651580, 200.000000, -144.191908, 39.646037),  # 5e-04
    (0.059514, -0.039418, -8.054117, 57.592943, -152.369682, 200.000000, -129.032800, 32.938303),  # 1e-03
    (0.067023, -1.111196, 5.988130, -12.557577, 20.153761, -22.775279, 16.279469, -4.898639),  # 2e-03
    (0.001000, 0.538972, -8.454006, 45.204035, -100.954567, 117.279916, -68.415043, 16.003868),  # 3e-03
    (0.095048, -0.589173, -5.038601, 50.217830, -143.811121, 200.000000, -135.830544, 36.220804),  # 5e-03
    (0.051779, 0.513569, -13.011267, 71.928120, -165.615950, 200.000000, -123.000483, 30.459972),  # 8e-03
    (0.025516, 0.967892, -15.838459, 79.289705, -172.219124, 200.000000, -120.313928, 29.476891),  # 1e-02
    (0.001000, 2.839129, -31.491745, 110.899613, -111.692887, -77.639001, 200.000000, -91.539458),  # 3e-02
)
_BLUR_STEP = 0.004
_POLYNOMIAL_SHRINKAGE = 14.0
# Pairs of a tolerance and the least reach, in pixels of a level, at which the polynomials were measured to meet it.
# No reach is round, since a radius that lies on a threshold changes its level with the rounding of the spacing.
_POLYNOMIAL_REACHES = ((5e-4, 14.11), (7e-4, 9.53), (1e-3, 7.57), (3e-3, 5.31), (1e-2, 4.07))

# Measured errors, times the squared reach: the table's, and what very oblong pixels add to the polynomials' least.
_TABLE_ERROR, _OBLONG_ERROR = 0.27, 0.13
_LEAST_POLYNOMIAL_ERROR = 4.3e-4
# For the plain profile of each kernel, the best shrinkage, and the error that is left times the squared reach. Both
# were measured on whole kernels at the least reach of a level. The Gaussian's follow from its variance.
_PLAIN_PROFILES = {
    "gaussian": (5.6, 0.19),
    "cubic": (_HEADERS.PLAIN_SHRINKAGE, 0.39),
    "quartic": (13.5, 0.47),
    "quintic": (16.6, 0.56),
    "wendland2": (13.9, 0.65),
    "wendland4": (17.3, 0.57),
    "wendland6": (21.4, 0.7),
}
_TABLE_PANELS = 32  # of the integration, to a reach
_TABLE_INTERVALS = 1 << 15
_LEAST_ERROR = 1e-7  # which those intervals allow


class Profiles(NamedTuple):
    least_reach: float
    plain_reach: float = 0
    shrinkage: float = 0
    plain_shrinkage: float = 0
    terms: Array | None = None
    columns: Array | None = None
    fit: Array | None = None
    parts: Array | None = None
    blur_step: float = _BLUR_STEP
    intervals: int = _TABLE_INTERVALS

    @classmethod
    def meeting(
        cls, backend: Backend, kernel: str, tolerance: float, pixel_sides: np.ndarray, has_walls: bool
    ) -> Profiles:
        """No pixel of a kernel is then off by more than `tolerance` times its peak. `has_walls` is for oblique ones."""
        shrinkage, error = _PLAIN_PROFILES[kernel]
        parts = (
            backend.asarray(_columns(kernel, _HEADERS.PART_INTERVALS, _HEADERS.PART_INTERVALS)) if has_walls else None
        )
        shared = {"plain_shrinkage": shrinkage, "fit": backend.asarray(_fit()), "parts": parts}
        if tolerance < _POLYNOMIAL_REACHES[0][0]:
            reach = math.sqrt((_TABLE_ERROR if kernel == "cubic" else error) / max(tolerance, _LEAST_ERROR))
            columns = backend.asarray(_columns(kernel, _TABLE_INTERVALS, 1)[:, 1].copy())
            return cls(reach, reach, shrinkage, columns=columns, **shared)
        tolerances, reaches = np.log(_POLYNOMIAL_REACHES).T
        reach = math.exp(np.interp(math.log(tolerance), tolerances, reaches))
        oblong = 1 - float(pixel_sides.min() / pixel_sides.max()) ** 2
        reach = math.sqrt(reach**2 + oblong * _OBLONG_ERROR / (tolerance - _LEAST_POLYNOMIAL_ERROR))
        reach *= math.sqrt(shrinkage / _HEADERS.PLAIN_SHRINKAGE)  # for kernels that are sharper than the cubic spline
        plain_reach = max(math.sqrt(error / tolerance), reach)
        terms = backend.asarray(_TERMS, np.float32) if kernel == "cubic" else None
        return cls(reach, plain_reach, _POLYNOMIAL_SHRINKAGE, terms=terms, **shared)


@functools.cache
def _fit() -> np.ndarray:
    """The distances at which a profile is sampled, and then the rows that give its terms by least squares."""
    rests = np.cos(np.pi / 2 * np.arange(_HEADERS.FIT_SAMPLES) / _HEADERS.FIT_SAMPLES)
    return np.vstack([1 - rests, np.linalg.pinv(rests[:, None] ** (3 + np.arange(_HEADERS.TERMS)))])


@functools.cache
def _columns(kernel: str, intervals: int, heights: int) -> np.ndarray:
    columns = np.empty((intervals + 1, heights + 1))
    table = SHAPES[kernel], intervals, heights, _TABLE_PANELS, columns
    CpuBackend().launch("density.tabulate_columns", len(columns), *table)
    return columns
