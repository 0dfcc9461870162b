"""The two-dimensional FFT for points off the grid."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.fft import next_fast_len

from hpcparticles.backend import Array, like_input
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.fourier.gridding import Dots, Gridding
from hpcparticles.fourier.slab_fft import SlabFFT
from hpcparticles.fourier.windows import MOST_TAPS, kaiser_bessel
from hpcparticles.hints import BackendName, Comm, Counts
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import checked_points
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route

_LEAST_TOLERANCE = {"float32": 1e-6, "float64": 1e-13}
_CELL_NODES = 16


class NFFT:
    """A plan for f[j] = Σ c[k] exp(-2πi k·x[j]) and its adjoint, at (N, 2) `points` x of period 1.

    `modes` is one count or two; along an axis of n modes, k runs from -(n // 2) upward. The relative error is about
    `tolerance`. With a `comm`, each rank has its own points, and the rows `self.rows` of the coefficients.
    """

    @collective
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
            if np.shape(modes) not in ((), (2,)):
                raise InputError(f"modes must be one count or two, not {modes!r}")
            self.modes = tuple(whole_number("modes", count, 1, 1 << 28) for count in np.broadcast_to(modes, 2))
            self._complex = np.result_type(self._real, np.complex64)
            window = kaiser_bessel(min(math.ceil(1.2 - math.log10(tolerance)), MOST_TAPS))

            # The mesh has y as its first axis, so that the FFT leaves each rank with rows of the coefficients.
            shape = next_fast_len(2 * self.modes[1], True), next_fast_len(2 * self.modes[0], True)
            size = 3 * self._complex.itemsize * shape[0] * shape[1]
            driver.require_memory(size, f"an NFFT of {self.modes} modes", "use fewer modes or more nodes")
            points, bounds, _ = checked_points(driver, points, [2], "points")
            driver.plan_blocks(0, size + 100 * bounds[-1])
            arrays = driver.backend
            points = arrays.asarray(points[:, ::-1] - arrays.xp.floor(points[:, ::-1]))
            self._route = Route.by_position(
                driver, Partition.balance(driver.comm, arrays, driver.block_count, points), points
            )
            side = _CELL_NODES / math.sqrt(shape[0] * shape[1])
            self._dots = driver.map(lambda own: Dots(arrays, own, len(own), side), self._route.send(points))
            self._gridding = Gridding(driver, window, shape, np.zeros(2), 1 / np.array(shape), self._real)

            k_y, k_x = (np.arange(count) - count // 2 for count in self.modes[::-1])
            self._fft = SlabFFT(driver, shape, shape, real=False, kept=arrays.asarray(k_x % shape[1]))
            self.rows = self._fft.columns
            self._kept_rows = arrays.asarray(k_y % shape[0])
            window_transform = np.outer(window.transform(k_y / shape[0]), window.transform(k_x[self.rows] / shape[1]))
            self._correction = arrays.asarray(1 / window_transform, self._real)

    def _checked(self, values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
        values = self._driver.backend.asarray(values, self._complex)
        if values.shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {values.shape}")
        return values

    # Both directions work on conjugates, which turns the signs of the FFT's exponents into those wanted.
    def forward(self, coefficients: ArrayLike) -> Array:
        """The series' values at this rank's points."""
        with self._driver.working():
            own = self._checked(coefficients, self._correction.shape[::-1], "coefficients")
            spectrum = self._driver.backend.xp.zeros((self._fft.shape[0], len(own)), self._complex)
            spectrum[self._kept_rows] = own.T.conj() * self._correction
            plane = self._fft.backward(spectrum)
            parts = self._gridding.interpolate(self._dots, [plane.real, -plane.imag], [None] * len(self._dots))
            return like_input(
                self._route.back(parts, (2,)).view(np.complex128)[:, 0].astype(self._complex, copy=False), coefficients
            )

    def adjoint(self, values: ArrayLike) -> Array:
        """This rank's rows of Σ f[j] exp(+2πi k·x[j])."""
        with self._driver.working():
            own = self._checked(values, (self._route.length,), "values").view(self._real).reshape(-1, 2)
            real, imaginary = self._gridding.spread(self._dots, self._route.send(own), 2)
            plane = self._driver.backend.xp.empty(real.shape, self._complex)
            plane.real, plane.imag = real, -imaginary
            spectrum = self._fft.forward(plane)[self._kept_rows] * self._correction
            return like_input(self._driver.backend.asarray(spectrum.conj().T), values)
