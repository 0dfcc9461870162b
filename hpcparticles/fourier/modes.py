"""The FFTs between the NFFT's mesh and its modes, which skip the lines that hold only padding."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.fourier.kernels import GriddingKernel, Profile
from hpcparticles.fourier.transpose import transposed
from hpcparticles.parallel.driver import Driver

_CHUNKS_IN_CACHE = 8


class ModeFFT:
    """The mesh has two or three axes and lies in slabs, and each rank has `rows` of the modes.

    So that one transpose is enough, the mesh has the first two axes of the modes exchanged. `counts` are in its order.
    """

    def __init__(
        self, driver: Driver, counts: tuple[int, ...], mesh: tuple[int, ...], kernel: GriddingKernel, dtype: np.dtype
    ) -> None:
        self.comm, self.backend = driver.comm, driver.backend
        self.counts, self.mesh = counts, mesh
        self.dtype = dtype
        self.rows = driver.comm.share(counts[1])
        real = np.finfo(dtype).dtype
        first, second, *others = (_corrections(kernel.transform, count, size) for count, size in zip(counts, mesh))
        # The correction is a product: of one factor for each row of the modes, and one for each place in a row.
        self._row_factors = self.backend.asarray(second[self.rows].reshape(-1, *[1] * (len(mesh) - 1)), real)
        self._place_factors = self.backend.asarray(math.prod(np.ix_(first, *others)), real)
        self._modes_shape = len(self._row_factors), counts[0], *counts[2:]

    def to_modes(self, slab: Array) -> Array:
        """The sums with exp(+ikx), over the kernel's transform. It leaves the slab as zeros."""
        xp = self.backend.xp
        half_done = self._half_done
        modes = xp.empty(self._modes_shape, self.dtype)

        def do_planes(some: slice) -> None:
            if slab.ndim == 3:
                lines = self._lines_of(len(slab[some]))
                _keep_modes(self.backend, slab[some], 2, lines)
                _keep_modes(self.backend, lines, 1, half_done[some])
            else:
                _keep_modes(self.backend, slab[some], 1, half_done[some])
            slab[some] = 0

        def do_columns(some: slice) -> None:
            _keep_modes(self.backend, columns[:, some].copy(), 0, modes[some].swapaxes(0, 1))
            modes[some] *= self._row_factors[some] * self._place_factors

        self._in_chunks(do_planes, len(slab), math.prod(self.mesh[1:]))
        columns = transposed(self.comm, self.backend, half_done, 1)
        self._in_chunks(do_columns, len(modes), math.prod((self.mesh[0], *self.counts[2:])))
        return modes

    def from_modes(self, modes: Array, slab: Array) -> None:
        """The adjoint of `to_modes`. It overwrites the slab."""
        xp = self.backend.xp
        shape = self.mesh[0], len(modes), *self.counts[2:]
        columns = self._half_done if self.comm.size == 1 else xp.empty(shape, self.dtype)

        def do_columns(some: slice) -> None:
            corrected = modes[some] * (self._row_factors[some] * self._place_factors)
            lines = xp.empty((len(corrected), self.mesh[0], *self.counts[2:]), self.dtype)
            _fill_nodes(self.backend, corrected, 1, lines)
            columns[:, some] = lines.swapaxes(0, 1)

        def do_planes(some: slice) -> None:
            if slab.ndim == 3:
                lines = self._lines_of(len(slab[some]))
                _fill_nodes(self.backend, half_done[some], 1, lines)
                _fill_nodes(self.backend, lines, 2, slab[some])
            else:
                _fill_nodes(self.backend, half_done[some], 1, slab[some])

        self._in_chunks(do_columns, len(modes), math.prod((self.mesh[0], *self.counts[2:])))
        half_done = transposed(self.comm, self.backend, columns, 0)
        self._in_chunks(do_planes, len(slab), math.prod(self.mesh[1:]))

    @functools.cached_property
    def _half_done(self) -> Array:
        """Kept, so that no later call pays for fresh memory."""
        own = self.comm.share(self.mesh[0])
        return self.backend.xp.empty((own.stop - own.start, *self.counts[1:]), self.dtype)

    def _lines_of(self, planes: int) -> Array:
        return self.backend.xp.empty((planes, self.mesh[1], self.counts[2]), self.dtype)

    def _in_chunks(self, function: Callable[[slice], None], count: int, nodes_each: int) -> None:
        """On the CPU a chunk stays in the cache, and threads share the copying as well as the FFTs."""
        fitting = self.backend.tuning.cached_bytes / (_CHUNKS_IN_CACHE * self.dtype.itemsize * nodes_each)
        step = max(int(min(fitting, count)), 1)
        self.backend.map(function, [slice(first, first + step) for first in range(0, count, step)])


class LineFFT:
    """As `ModeFFT`, for a mesh of one axis on one rank."""

    def __init__(self, backend: Backend, count: int, size: int, kernel: GriddingKernel, dtype: np.dtype) -> None:
        self.backend = backend
        self.rows = slice(0, count)
        self.dtype = dtype
        # Complex, since NumPy would convert real ones at each product.
        self._factors = backend.asarray(_corrections(kernel.transform, count, size), dtype)

    def to_modes(self, line: Array) -> Array:
        modes = self.backend.xp.empty(len(self._factors), self.dtype)
        _keep_modes(self.backend, line, 0, modes)
        line[...] = 0
        modes *= self._factors
        return modes

    def from_modes(self, modes: Array, line: Array) -> None:
        _fill_nodes(self.backend, modes * self._factors, 0, line)


def _keep_modes(backend: Backend, nodes: Array, axis: int, modes: Array) -> None:
    """Transforms one axis, and keeps as many modes as fit. It overwrites the nodes."""
    count = modes.shape[axis]
    half = count // 2
    spectrum = backend.fft("ifft", nodes, axis=axis, norm="forward", overwrite_x=True).swapaxes(0, axis)
    modes = modes.swapaxes(0, axis)
    modes[:half] = spectrum[len(spectrum) - half :]
    modes[half:] = spectrum[: count - half]


def _fill_nodes(backend: Backend, modes: Array, axis: int, nodes: Array) -> None:
    """The adjoint of `_keep_modes`."""
    count = modes.shape[axis]
    half = count // 2
    modes = modes.swapaxes(0, axis)
    spectrum = nodes.swapaxes(0, axis)
    spectrum[: count - half] = modes[half:]
    spectrum[count - half : len(spectrum) - half] = 0
    spectrum[len(spectrum) - half :] = modes[:half]
    nodes[...] = backend.fft("fft", nodes, axis=axis, overwrite_x=True)


@functools.lru_cache(maxsize=4)
def _corrections(transform: Profile, count: int, size: int) -> np.ndarray:
    """One over the kernel's transform at `count` modes of a mesh of `size` nodes. It is even, so half are computed."""
    if size == 1:
        return np.ones(1)
    upward = 1 / transform(np.arange(count // 2 + 1) / size)
    return np.concatenate([upward[:0:-1], upward[: count - count // 2]])
