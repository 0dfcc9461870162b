"""A three-dimensional FFT of real slabs."""

from __future__ import annotations

import itertools

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.parallel.communicator import Message, even_bounds
from hpcparticles.parallel.driver import Driver


def signed_frequencies(count: int, most: int) -> np.ndarray:
    """Those up to `most` in size, in the order of an FFT of `count` nodes."""
    frequencies = np.fft.fftfreq(count, 1 / count).round().astype(np.int64)
    return frequencies[np.abs(frequencies) <= most]


def low_spectrum(driver: Driver, slab: Array, shape: tuple[int, ...], most: tuple[int, ...]) -> Array:
    """From this rank's slab of the first axis to its share of the second, for frequencies up to `most` on each.

    The last axis has only those from 0 up. The others are in the order of `signed_frequencies`.
    """
    backend, comm, xp = driver.backend, driver.comm, driver.backend.xp
    kept = [backend.asarray(signed_frequencies(count, limit) % count) for count, limit in zip(shape[:2], most)]
    planes = xp.empty((len(slab), len(kept[1]), most[2] + 1), np.complex128)

    def trimmed(spectrum: Array, axis: int, rows: Array) -> Array:
        return spectrum if len(rows) == spectrum.shape[axis] else xp.take(spectrum, rows, axis=axis)

    def transform_planes(some: slice) -> None:
        rows = backend.fft("rfft", slab[some], axis=2)[:, :, : most[2] + 1]
        planes[some] = trimmed(backend.fft("fft", rows, axis=1, overwrite_x=True), 1, kept[1])

    step = max(int(min(backend.tuning.cached_bytes / 8 / (shape[1] * shape[2]), len(slab))), 1)
    backend.map(transform_planes, [slice(start, start + step) for start in range(0, len(slab), step)])
    bounds = itertools.pairwise(even_bounds(len(kept[1]), comm.size))
    arrived = comm.deliver(
        backend, [Message(rank, None, [planes[:, start:stop]]) for rank, (start, stop) in enumerate(bounds)]
    )
    columns = backend.join([message.arrays[0] for message in arrived])
    if not columns.size:
        return xp.empty((len(kept[0]), *columns.shape[1:]), np.complex128)
    return backend.asarray(trimmed(backend.fft("fft", columns, axis=0, overwrite_x=True), 0, kept[0]))
