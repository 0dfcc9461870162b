"""A three-dimensional FFT of real values: on slabs, or on pencils where slabs would leave ranks idle."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.fourier.transpose import transposed
from hpcparticles.parallel.bricks import pencil_parts
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver


def signed_frequencies(count: int, most: int) -> np.ndarray:
    """Those up to `most` in size, in the order of an FFT of `count` nodes."""
    frequencies = np.fft.fftfreq(count, 1 / count).round().astype(np.int64)
    return frequencies[np.abs(frequencies) <= most]


class LowSpectrum(NamedTuple):
    """A rank's values, and their frequencies along each axis."""

    values: Array
    frequencies: tuple[np.ndarray, ...]


def low_spectrum(driver: Driver, pencil: Array, shape: tuple[int, ...], most: tuple[int, ...]) -> LowSpectrum:
    """From this rank's brick of `Bricks.pencils` to its share of the frequencies up to `most` on each axis.

    The last axis has only those from 0 up.
    """
    backend, comm, xp = driver.backend, driver.comm, driver.backend.xp
    x, y = (signed_frequencies(count, limit) for count, limit in zip(shape[:2], most))
    z = np.arange(most[2] + 1)
    columns = pencil_parts(shape, comm.size)[1]

    def along_z(values: Array) -> Array:
        return backend.fft("rfft", values, axis=2)[:, :, : len(z)]

    def along(axis: int, values: Array) -> Array:
        kept = (x, y)[axis]
        spectrum = backend.fft("fft", values, axis=axis, overwrite_x=True) if values.size else values
        return spectrum if len(kept) == shape[axis] else xp.take(spectrum, backend.asarray(kept % shape[axis]), axis)

    def by_planes(transform: Callable[[Array], Array], values: Array, plane: tuple[int, int]) -> Array:
        """A few at a time, so that they stay in the cache."""
        done = xp.empty((len(values), *plane), np.complex128)
        step = max(int(min(backend.tuning.cached_bytes / max(values[:1].nbytes, 1), len(values))), 1)

        def do_some(start: int) -> None:
            done[start : start + step] = transform(values[start : start + step])

        backend.map(do_some, range(0, len(values) if done.size else 0, step))
        return done

    def by_rows(lines: Array) -> Array:
        """The pass along x, a few rows of y at a time. Where no frequency is cut off, it is in place."""
        is_in_place = len(x) == len(lines) and lines.flags.c_contiguous
        done = lines if is_in_place else xp.empty((len(x), *lines.shape[1:]), np.complex128)
        step = max(int(min(backend.tuning.cached_bytes / max(lines[:, :1].nbytes, 1), lines.shape[1])), 1)

        def do_some(start: int) -> None:
            done[:, start : start + step] = along(0, lines[:, start : start + step])

        backend.map(do_some, range(0, lines.shape[1] if done.size else 0, step))
        return done

    group: contextlib.AbstractContextManager[Communicator] = contextlib.nullcontext(comm)
    if columns == 1:
        planes = by_planes(lambda values: along(1, along_z(values)), pencil, (len(y), len(z)))
    else:
        lines = by_planes(along_z, pencil, (pencil.shape[1], len(z)))
        with comm.group(comm.rank // columns) as same_x:
            lines = transposed(same_x, backend, lines.transpose(1, 2, 0), 1)
            z = z[same_x.share(len(z))]
        planes = by_planes(lambda values: along(1, values), lines.transpose(2, 0, 1), (len(y), len(z)))
        group = comm.group(comm.rank % columns)
    with group as same_z:
        lines = transposed(same_z, backend, planes, 1)
        y = y[same_z.share(len(y))]
    del planes
    return LowSpectrum(by_rows(lines), (x, y, z))
