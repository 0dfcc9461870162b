"""A two-dimensional FFT over slabs."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.fourier.transpose import transposed
from hpcparticles.parallel.driver import Driver

_CACHE_BYTES_PER_NODE = 128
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
        filtered = self._filtered(self._started(rows, multipliers[0].dtype), multipliers)
        # One allocation is large enough for huge pages, where several would each fault in small ones.
        results = self.backend.xp.empty((len(multipliers), *rows.shape), rows.dtype)
        for number, columns in enumerate(filtered):
            self._finish(columns, results[number])
        return [results[number] for number in range(len(results))]

    def _started(self, rows: Array, dtype: np.dtype) -> Array:
        """This rank's columns, after the transform along the rows."""
        half_done = self.backend.xp.empty((len(rows), self.padded[1] // 2 + 1), dtype)

        def start_rows(some: slice) -> None:
            half_done[some] = self._transform("rfft", rows[some], 1)

        self._in_chunks(start_rows, len(rows), self.padded[1])
        return transposed(self.comm, self.backend, half_done, 1)

    def _filtered(self, columns: Array, multipliers: Sequence[Array]) -> list[Array]:
        """Transforms the columns, multiplies them and transforms them back. It overwrites them."""
        others = self.backend.xp.empty((len(multipliers) - 1, *columns.shape), columns.dtype)
        filtered = [columns, *(others[number] for number in range(len(others)))]

        def filter_columns(some: slice) -> None:
            spectrum = self._transform("fft", columns[:, some], 0)
            for multiplier, target in zip(multipliers, filtered):
                product = spectrum * multiplier[:, some]
                target[:, some] = self._transform("ifft", product, 0, norm="forward", overwrite_x=True)[: len(target)]

        self._in_chunks(filter_columns, columns.shape[1], self.padded[0])
        return filtered

    def _finish(self, columns: Array, rows: Array) -> None:
        """The inverse of `_started`."""
        half_done = transposed(self.comm, self.backend, columns, 0)

        def finish_rows(some: slice) -> None:
            rows[some] = self._transform("irfft", half_done[some], 1, norm="forward")[:, : self.shape[1]]

        self._in_chunks(finish_rows, len(rows), self.padded[1])

    def _in_chunks(self, function: Callable[[slice], None], lines: int, length: int) -> None:
        """On the CPU, a few lines at a time stay in the cache, and threads share the copying as well as the FFTs."""
        fitting = min(self.backend.tuning.cached_bytes / _CACHE_BYTES_PER_NODE / length, lines + _LINES_TOGETHER - 1)
        step = max(int(fitting) // _LINES_TOGETHER, 1) * _LINES_TOGETHER
        self.backend.map(function, [slice(start, start + step) for start in range(0, lines, step)])
