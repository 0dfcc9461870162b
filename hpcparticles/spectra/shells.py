"""Sums a distributed spectrum over shells of wave number."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.fourier.volume_fft import signed_frequencies
from hpcparticles.parallel.driver import Driver


class _Modes(NamedTuple):
    x: Array
    y: Array
    z: Array
    counts: list[int]
    shape: tuple[int, ...]
    shells: int


def sum_shells(
    driver: Driver,
    spectra: Sequence[Array],
    mesh: tuple[int, ...],
    most: tuple[int, ...],
    steps: np.ndarray,
    shells: int,
    window: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """The count of modes, their summed wave numbers and their summed power, for shells 1 to `shells`.

    `spectra` come from `low_spectrum`; a second one is of the mesh half a cell along. `steps` is each axis's wave
    number in shells, and `window` the transform to divide by, at cycles a node.
    """
    backend, tables = driver.backend, []
    for axis, (count, limit) in enumerate(zip(mesh, most)):
        stored = signed_frequencies(count, limit) if axis < 2 else np.arange(limit + 1)
        stored = stored[driver.comm.share(len(stored))] if axis == 1 else stored
        # A mesh keeps its Nyquist frequency under one sign, and the shells have both.
        places = np.r_[np.arange(len(stored)), np.flatnonzero(2 * stored == -count)]
        frequencies = np.r_[stored, -stored[2 * stored == -count]]
        turns = np.exp(-1j * np.pi * frequencies / count)
        columns = places, (frequencies * steps[axis]) ** 2, 1 / window(frequencies / count), turns.real, turns.imag
        tables.append(backend.asarray(np.column_stack(columns)))
    modes = _Modes(tables[0], tables[1], tables[2], [len(table) for table in tables], spectra[0].shape, shells + 1)
    sums = backend.xp.zeros((len(tables[0]), shells + 1, 3))
    flat = [spectrum.reshape(-1).view(np.float64) for spectrum in spectra]
    backend.launch("spectra.sum_shells", len(sums), modes, flat[0], flat[1] if flat[1:] else None, sums)
    return driver.comm.sum(to_host(sums.sum(axis=0)))[1:].T
