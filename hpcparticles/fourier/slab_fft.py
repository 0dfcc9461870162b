"""A two-dimensional FFT over slabs."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.fourier.transpose import transposed
from hpcparticles.parallel.driver import Driver

_CACHE_BYTES_PER_NODE = 32
_LINES_TOGETHER = 16  # a multiple of what the FFT library takes in its vectors, and of a cache line


class SlabFFT:
    """Takes each rank's rows of a plane of `shape`, padded with zeros to `padded`, to its columns of the spectrum.

    Rows that are all padding are neither stored nor transformed.
    """

    def __init__(self, driver: Driver, shape: tuple[int, int], padded: tuple[int, int]) -> None:
        self.comm, self.backend = driver.comm, driver.backend
        self.shape, self.padded = shape, padded
        self.columns = self.comm.share(padded[1] // 2 + 1)

    def _transform(self, name: str, array: Array, axis: int, **options: object) -> Array:
        length = self.padded[axis]
        if array.size:
            return self.backend.fft(name, array, n=length, axis=axis, **options)
        # FFT libraries differ on empty batches.
        shape = list(array.shape)
        shape[axis] = length // 2 + 1 if name == "rfft" else length
        real = np.finfo(array.dtype).dtype
        return self.backend.xp.empty(tuple(shape), real if name == "irfft" else np.result_type(real, np.complex64))

    def forward(self, rows: Array) -> Array:
        """Of real rows."""
        half_done = transposed(self.comm, self.backend, self._transform("rfft", rows, 1), 1)
        return self._transform("fft", half_done, 0, overwrite_x=True)

    def convolve(self, rows: Array, multipliers: Sequence[Array]) -> list[Array]:
        """For each multiplier, the unnormalized inverse of `forward(rows) * multiplier`, with no spectrum stored."""
        xp = self.backend.xp
        height, width = self.shape
        half_done = xp.empty((len(rows), self.padded[1] // 2 + 1), multipliers[0].dtype)

        def start_rows(some: slice) -> None:
            half_done[some] = self._transform("rfft", rows[some], 1)

        self._in_chunks(start_rows, len(rows), self.padded[1])
        columns = transposed(self.comm, self.backend, half_done, 1)
        filtered = [columns, *(xp.empty_like(columns) for _ in multipliers[1:])]

        def filter_columns(some: slice) -> None:
            spectrum = self._transform("fft", columns[:, some], 0)
            for multiplier, target in zip(multipliers, filtered):
                product = spectrum * multiplier[:, some]
                target[:, some] = self._transform("ifft", product, 0, norm="forward", overwrite_x=True)[:height]

        self._in_chunks(filter_columns, columns.shape[1], self.padded[0])
        returned = [transposed(self.comm, self.backend, each, 0) for each in filtered]
        results = [xp.empty_like(rows) for _ in multipliers]

        def finish_rows(some: slice) -> None:
            for source, target in zip(returned, results):
                target[some] = self._transform("irfft", source[some], 1, norm="forward")[:, :width]

        self._in_chunks(finish_rows, len(rows), self.padded[1])
        return results

    def _in_chunks(self, function: Callable[[slice], None], lines: int, length: int) -> None:
        """On the CPU, a few lines at a time stay in the cache, and threads share the copying as well as the FFTs."""
        fitting = min(self.backend.tuning.cached_bytes / _CACHE_BYTES_PER_NODE / length, lines + _LINES_TOGETHER - 1)
        step = max(int(fitting) // _LINES_TOGETHER, 1) * _LINES_TOGETHER
        self.backend.map(function, [slice(start, start + step) for start in range(0, lines, step)])
