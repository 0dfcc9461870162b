"""The FFT for points off the grid."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hpcparticles.backend import Array, like_input
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.fourier.plane_nfft import PlaneTransform
from hpcparticles.fourier.volume_nfft import VolumeTransform
from hpcparticles.fourier.windows import MOST_TAPS, kaiser_bessel
from hpcparticles.hints import BackendName, Comm, Counts
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import checked_points

_LEAST_TOLERANCE = {"float32": 1e-6, "float64": 1e-13}


class NFFT:
    """A plan for f[j] = Σ c[k] exp(-2πi k·x[j]) and its adjoint, at `points` x of period 1 in 1, 2 or 3 dimensions.

    `modes` is one count, or one for each axis; along an axis of n modes, k runs from -(n // 2) upward. The relative
    error is about `tolerance`. With a `comm`, each rank has its own points, and the rows `self.rows` of the
    coefficients.
    """

    @collective(rows=["points"])
    def __init__(
        self,
        points: ArrayLike,
        modes: Counts,
        *,
        tolerance: float = 1e-6,
        dtype: DTypeLike = np.float64,
        comm: Comm | None = None,
        backend: BackendName = "auto",
        threads: int | None = None,
        blocks: int | None = None,
    ) -> None:
        with Driver.running(comm, backend, threads, blocks, sample=points) as driver:
            self._driver, self._real = driver, np.dtype(dtype)
            if self._real.name not in _LEAST_TOLERANCE:
                raise InputError(f"dtype must be float32 or float64, not {self._real}")
            if not _LEAST_TOLERANCE[self._real.name] <= positive_number("tolerance", tolerance) < 1:
                raise InputError(
                    f"in {self._real} the tolerance must be from {_LEAST_TOLERANCE[self._real.name]} up to 1"
                )
            points = checked_points(driver, points, [1, 2, 3], "points")[0]
            if np.shape(modes) not in ((), points.shape[1:]):
                raise InputError(
                    f"modes must be one count, or one for each of the {points.shape[1]} axes, not {modes!r}"
                )
            self.modes = tuple(
                whole_number("modes", count, 1, 1 << 28) for count in np.broadcast_to(modes, points.shape[1])
            )
            self._complex = np.result_type(self._real, np.complex64)
            window = kaiser_bessel(min(math.ceil(1.2 - math.log10(tolerance)), MOST_TAPS))
            self._transform = (
                PlaneTransform(driver, points, self.modes, window, self._real)
                if len(self.modes) == 2
                else VolumeTransform(driver, points, self.modes, window)
            )
            self.rows = self._transform.rows
            self._shape = self.rows.stop - self.rows.start, *self.modes[1:]

    def _checked(self, values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
        values = self._driver.backend.asarray(values, self._complex)
        if values.shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {values.shape}")
        return values

    def forward(self, coefficients: ArrayLike) -> Array:
        """The series' values at this rank's points."""
        with self._driver.working():
            values = self._transform.forward(self._checked(coefficients, self._shape, "coefficients"))
            return like_input(self._driver.backend.asarray(values, self._complex), coefficients)

    def adjoint(self, values: ArrayLike) -> Array:
        """This rank's rows of Σ f[j] exp(+2πi k·x[j])."""
        with self._driver.working():
            sums = self._transform.adjoint(self._checked(values, (self._transform.route.length,), "values"))
            return like_input(self._driver.backend.asarray(sums, self._complex).reshape(self._shape), values)
