"""The FFTs between the NFFT's mesh and its modes, which skip the lines that hold only padding."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.fourier.transpose import transposed
from hpcparticles.fourier.windows import Window
from hpcparticles.parallel.driver import Driver

_CHUNKS_IN_CACHE = 8


class ModeFFT:
    """The mesh is in slabs, and each rank has `rows` of the modes.

    So that one transpose is enough, the mesh has the first two axes of the modes exchanged. `counts` are in its order.
    """

    def __init__(
        self, driver: Driver, counts: tuple[int, ...], mesh: tuple[int, ...], window: Window, real: np.dtype
    ) -> None:
        self.comm, self.backend, self.counts, self.mesh = driver.comm, driver.backend, counts, mesh
        self.rows, self.dtype = driver.comm.share(counts[1]), np.result_type(real, np.complex64)
        first, second, *others = (
            1 / window.transform((np.arange(count) - count // 2) / size) if size > 1 else np.ones(1)
            for count, size in zip(counts, mesh)
        )
        self._correction = self.backend.asarray(math.prod(np.ix_(second[self.rows], first, *others)), real)

    def _halves(self, axis: int) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        """Where the negative modes and the others lie along an axis: among the modes, and in the FFT."""
        count, size = self.counts[axis], self.mesh[axis]
        half = count // 2
        return [
            (_along(axis, 0, half), _along(axis, size - half, size)),
            (_along(axis, half, count), _along(axis, 0, count - half)),
        ]

    def _to_modes(self, nodes: Array, axis: int, modes: Array | None = None) -> Array:
        """It overwrites the nodes."""
        nodes = self.backend.fft("ifft", nodes, axis=axis, norm="forward", overwrite_x=True)
        if modes is None:
            modes = self.backend.xp.empty(_resized(nodes.shape, axis, self.counts[axis]), self.dtype)
        for among_modes, in_fft in self._halves(axis):
            modes[among_modes] = nodes[in_fft]
        return modes

    def _to_nodes(self, modes: Array, axis: int, zeros: Array | None = None) -> Array:
        if zeros is None:
            zeros = self.backend.xp.zeros(_resized(modes.shape, axis, self.mesh[axis]), self.dtype)
        for among_modes, in_fft in self._halves(axis):
            zeros[in_fft] = modes[among_modes]
        return self.backend.fft("fft", zeros, axis=axis, overwrite_x=True)

    def _in_chunks(self, function: Callable[[slice], None], count: int, nodes_each: int) -> None:
        """On the CPU a chunk stays in the cache, and threads share the copying as well as the FFTs."""
        fitting = self.backend.tuning.cached_bytes / (_CHUNKS_IN_CACHE * self.dtype.itemsize * nodes_each)
        step = max(int(min(fitting, count)), 1)
        self.backend.map(function, [slice(first, first + step) for first in range(0, count, step)])

    def to_modes(self, slab: Array) -> Array:
        """The sums with exp(+ikx), over the window's transform. It overwrites the slab."""
        xp = self.backend.xp
        half_done, modes = (
            xp.empty((len(slab), *self.counts[1:]), self.dtype),
            xp.empty(self._correction.shape, self.dtype),
        )

        def do_planes(some: slice) -> None:
            self._to_modes(self._to_modes(slab[some], 2) if slab.ndim == 3 else slab[some], 1, half_done[some])

        def do_columns(some: slice) -> None:
            modes[some] = self._to_modes(columns[:, some].copy(), 0).swapaxes(0, 1) * self._correction[some]

        self._in_chunks(do_planes, len(slab), math.prod(self.mesh[1:]))
        columns = transposed(self.comm, self.backend, half_done, 1)
        self._in_chunks(do_columns, len(modes), math.prod((self.mesh[0], *self.counts[2:])))
        return modes

    def from_modes(self, modes: Array, slab: Array) -> None:
        """The adjoint of `to_modes`, into a slab of zeros."""
        columns = self.backend.xp.empty((self.mesh[0], len(modes), *self.counts[2:]), self.dtype)

        def do_columns(some: slice) -> None:
            columns[:, some] = self._to_nodes((modes[some] * self._correction[some]).swapaxes(0, 1), 0)

        def do_planes(some: slice) -> None:
            lines = self._to_nodes(half_done[some], 1) if slab.ndim == 3 else half_done[some]
            slab[some] = self._to_nodes(lines, slab.ndim - 1, slab[some])

        self._in_chunks(do_columns, len(modes), math.prod((self.mesh[0], *self.counts[2:])))
        half_done = transposed(self.comm, self.backend, columns, 0)
        self._in_chunks(do_planes, len(slab), math.prod(self.mesh[1:]))


def _along(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def _resized(shape: tuple[int, ...], axis: int, count: int) -> tuple[int, ...]:
    return (*shape[:axis], count, *shape[axis + 1 :])
