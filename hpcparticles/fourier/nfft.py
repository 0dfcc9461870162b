"""The two-dimensional FFT for points off the grid."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.fft import next_fast_len

from hpcparticles.backend import Array, like_input
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.fourier.complex_gridding import ComplexGridding
from hpcparticles.fourier.gridding import Dots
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
            if np.shape(modes) not in ((), (2,)):
                raise InputError(f"modes must be one count or two, not {modes!r}")
            self.modes = tuple(whole_number("modes", count, 1, 1 << 28) for count in np.broadcast_to(modes, 2))
            self._complex = np.result_type(self._real, np.complex64)
            window = kaiser_bessel(min(math.ceil(1.2 - math.log10(tolerance)), MOST_TAPS))

            # The mesh has y as its first axis, so that the FFT leaves each rank with rows of the coefficients.
            shape = next_fast_len(2 * self.modes[1], True), next_fast_len(2 * self.modes[0], True)
            size = (2 if driver.comm.size == 1 and not blocks else 3.5) * self._complex.itemsize * shape[0] * shape[1]
            driver.require_memory(size, f"an NFFT of {self.modes} modes", "use fewer modes or more nodes")
            points, bounds, _ = checked_points(driver, points, [2], "points")
            driver.plan_blocks(0, size + 100 * bounds[-1])
            arrays = driver.backend
            points = arrays.asarray(points[:, ::-1] - arrays.xp.floor(points[:, ::-1]))
            self._route = Route.by_position(
                driver, Partition.balance(driver.comm, arrays, driver.block_count, points), points
            )
            side = _CELL_NODES / math.sqrt(shape[0] * shape[1])
            blocks_of_dots = driver.map(lambda own: Dots(arrays, own, len(own), side), self._route.send(points))
            self._gridding = ComplexGridding(driver, window, shape, self._real, blocks_of_dots)
            self._fft = SlabFFT(driver, shape, shape, (self.modes[1], self.modes[0]))
            self.rows = self._fft.columns
            k_x, k_y = (np.arange(count) - count // 2 for count in self.modes)
            window_transform = np.outer(window.transform(k_x[self.rows] / shape[1]), window.transform(k_y / shape[0]))
            self._correction = arrays.asarray(1 / window_transform, self._real)

    def _checked(self, values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
        values = self._driver.backend.asarray(values, self._complex)
        if values.shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {values.shape}")
        return values

    def forward(self, coefficients: ArrayLike) -> Array:
        """The series' values at this rank's points."""
        with self._driver.working():
            own = self._checked(coefficients, self._correction.shape, "coefficients")
            parts = self._gridding.from_mesh(lambda slab: self._fft.from_modes(own, self._correction, slab))
            return like_input(self._route.back(parts, dtype=self._complex), coefficients)

    def adjoint(self, values: ArrayLike) -> Array:
        """This rank's rows of Σ f[j] exp(+2πi k·x[j])."""
        with self._driver.working():
            slab = self._gridding.to_mesh(self._route.send(self._checked(values, (self._route.length,), "values")))
            return like_input(self._fft.to_modes(slab, self._correction), values)
