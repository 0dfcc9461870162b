"""From a tolerance to what the particles of an SPH image draw, and on which levels; see splat_profile.h."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, CpuBackend, Exports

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
_TABLE_INTERVALS = 1 << 15
_LEAST_ERROR = 1e-7  # which those intervals allow


class Profiles(NamedTuple):
    least_reach: float
    shrinkage: float
    terms: Array | None = None
    columns: Array | None = None
    blur_step: float = _BLUR_STEP
    intervals: int = _TABLE_INTERVALS

    @classmethod
    def meeting(cls, backend: Backend, tolerance: float, pixel_sides: np.ndarray) -> Profiles:
        """No pixel of a kernel is then off by more than `tolerance` times its peak."""
        tolerances, reaches = np.log(_POLYNOMIAL_REACHES).T
        if tolerance >= _POLYNOMIAL_REACHES[0][0]:
            reach = math.exp(np.interp(math.log(tolerance), tolerances, reaches))
            oblong = 1 - float(pixel_sides.min() / pixel_sides.max()) ** 2
            reach = math.sqrt(reach**2 + oblong * _OBLONG_ERROR / (tolerance - _LEAST_POLYNOMIAL_ERROR))
            return cls(reach, _POLYNOMIAL_SHRINKAGE, terms=backend.asarray(_TERMS, np.float32))
        reach = math.sqrt(_TABLE_ERROR / max(tolerance, _LEAST_ERROR))
        return cls(reach, _HEADERS.PLAIN_SHRINKAGE, columns=backend.asarray(_columns()))


@functools.cache
def _columns() -> np.ndarray:
    columns = np.empty(_TABLE_INTERVALS + 1)
    CpuBackend().launch("density.tabulate_columns", len(columns), _TABLE_INTERVALS, columns)
    return columns
