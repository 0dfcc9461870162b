"""A two-dimensional FFT over slabs."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.fourier.transpose import transposed
from hpcparticles.parallel.driver import Driver

_CACHE_BYTES_PER_NODE = 128
_LEAST_LINES = 64  # with 16, the calls cost a sixth more time on 1500² nodes
_LINES_TOGETHER = 16  # a multiple of what the FFT library takes in its vectors, and of a cache line


class SlabFFT:
    """Takes each rank's rows of a plane of `shape`, padded with zeros to `padded`, to its columns of the spectrum.

    Rows that are all padding are neither stored nor transformed.
    """

    def __init__(self, driver: Driver, shape: tuple[int, int], padded: tuple[int, int]) -> None:
        self.comm, self.backend = driver.comm, driver.backend
        self.shape, self.padded = shape, padded
        self.columns = self.comm.share(padded[1] // 2 + 1)
        self._one_thread = copy.copy(self.backend)  # the library's own threads would cut across its vectors
        self._one_thread.threads = 1

    def _transform(self, name: str, array: Array, axis: int, **options: object) -> Array:
        """Lines that do not fill the library's vectors would take its scalar code, which may round otherwise. So they
        are filled up, and a line's result does not depend on the ranks."""
        lines = array.shape[1 - axis]
        own = (slice(None),) * (1 - axis) + (slice(lines),)
        if missing := -lines % _LINES_TOGETHER:
            shape = list(array.shape)
            shape[1 - axis] += missing
            filled = self.backend.xp.zeros(tuple(shape), array.dtype)
            filled[own] = array
            array = filled
        return self._one_thread.fft(name, array, n=self.padded[axis], axis=axis, **options)[own]

    def forward(self, rows: Array) -> Array:
        """Of real rows."""
        columns = self._started(rows)
        spectrum = columns
        if len(columns) < self.padded[0]:
            spectrum = self.backend.xp.empty((self.padded[0], columns.shape[1]), columns.dtype)

        def transform_columns(some: slice) -> None:
            spectrum[:, some] = self._transform("fft", columns[:, some], 0)

        self.backend.side_by_side(transform_columns, self._chunks(columns.shape[1], self.padded[0]))
        return spectrum

    def by_chunk(self, multiplier: Array) -> list[Array]:
        """Views of its columns, in the chunks that are filtered together."""
        return [multiplier[:, some] for some in self._chunks(multiplier.shape[1], self.padded[0])]

    def packed(self, multiplier: Array) -> list[Array]:
        """Those chunks, each contiguous, which pays over many calls. One allocation gets huge pages."""
        entries = self.backend.xp.empty(multiplier.size, multiplier.dtype)
        chunks, start = [], 0
        for view in self.by_chunk(multiplier):
            chunks.append(entries[start : start + view.size].reshape(view.shape))
            chunks[-1][...] = view
            start += view.size
        return chunks

    def convolve(self, rows: Array, multipliers: Sequence[Array]) -> list[Array]:
        """For each multiplier, the unnormalized inverse of `forward(rows) * multiplier`, with no spectrum stored."""
        return self.convolve_by_chunk(rows, list(map(self.by_chunk, multipliers)))

    def convolve_by_chunk(self, rows: Array, multipliers: Sequence[Sequence[Array]]) -> list[Array]:
        """Each multiplier is from `by_chunk` or `packed`."""
        filtered = self._filtered(self._started(rows), multipliers)
        # One allocation is large enough for huge pages, where several would each fault in small ones.
        results = self.backend.xp.empty((len(multipliers), *rows.shape), rows.dtype)
        for number, columns in enumerate(filtered):
            self._finish(columns, results[number])
        return [results[number] for number in range(len(results))]

    def _started(self, rows: Array) -> Array:
        """This rank's columns, after the transform along the rows."""
        half_done = self.backend.xp.empty(
            (len(rows), self.padded[1] // 2 + 1), np.result_type(rows.dtype, np.complex64)
        )

        def start_rows(some: slice) -> None:
            half_done[some] = self._transform("rfft", rows[some], 1)

        self.backend.side_by_side(start_rows, self._chunks(len(rows), self.padded[1]))
        return transposed(self.comm, self.backend, half_done, 1)

    def _filtered(self, columns: Array, multipliers: Sequence[Sequence[Array]]) -> list[Array]:
        """Transforms the columns, multiplies them and transforms them back. It overwrites them."""
        others = self.backend.xp.empty((len(multipliers) - 1, *columns.shape), columns.dtype)
        filtered = [columns, *(others[number] for number in range(len(others)))]
        chunks = self._chunks(columns.shape[1], self.padded[0])

        def filter_columns(number: int) -> None:
            some = chunks[number]
            spectrum = self._transform("fft", columns[:, some], 0)
            for multiplier, target in zip(multipliers, filtered):
                product = spectrum * multiplier[number]
                target[:, some] = self._transform("ifft", product, 0, norm="forward", overwrite_x=True)[: len(target)]

        self.backend.side_by_side(filter_columns, range(len(chunks)))
        return filtered

    def _finish(self, columns: Array, rows: Array) -> None:
        """The inverse of `_started`."""
        half_done = transposed(self.comm, self.backend, columns, 0)

        def finish_rows(some: slice) -> None:
            rows[some] = self._transform("irfft", half_done[some], 1, norm="forward")[:, : self.shape[1]]

        self.backend.side_by_side(finish_rows, self._chunks(len(rows), self.padded[1]))

    def _chunks(self, lines: int, length: int) -> list[slice]:
        """On the CPU, a few lines at a time stay in the cache, and threads share the copying as well as the FFTs."""
        fitting = min(self.backend.tuning.cached_bytes / _CACHE_BYTES_PER_NODE / length, lines + _LINES_TOGETHER - 1)
        least = min(_LEAST_LINES, lines // self.backend.threads)
        step = max(int(max(fitting, least)) // _LINES_TOGETHER, 1) * _LINES_TOGETHER
        return [slice(start, start + step) for start in range(0, lines, step)]
