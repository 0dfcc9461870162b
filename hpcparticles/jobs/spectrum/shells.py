"""Sums a distributed spectrum over shells of wave number."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.fourier.volume_fft import LowSpectrum
from hpcparticles.jobs.spectrum.request import Shells
from hpcparticles.parallel.driver import Driver

_MODES, _WAVES, _POWER, _SQUARES, _FIRST_POLE = range(5)  # as ShellColumn


class Transform(NamedTuple):
    """Spectra from `low_spectrum`. A second one is of the mesh half a cell along."""

    spectra: Sequence[LowSpectrum]
    mesh: tuple[int, ...]
    window: Callable[[np.ndarray], np.ndarray]  # the transform to divide by, at cycles a node


class ShellSums(NamedTuple):
    modes: np.ndarray
    waves: np.ndarray
    power: np.ndarray
    squares: np.ndarray  # of the modes' power
    poles: dict[int, np.ndarray]  # the power times each Legendre polynomial


class _Modes(NamedTuple):
    x: Array
    y: Array
    z: Array
    counts: list[int]
    shape: tuple[int, ...]


class _Shells(NamedTuple):
    edges: Array
    count: int  # type: ignore[assignment]
    sight: np.ndarray
    even_poles: int


class _Meshes(NamedTuple):
    spectrum: Array | None = None
    shifted: Array | None = None


def _mode_table(driver: Driver, transform: Transform, shells: Shells, axis: int) -> Array:
    count, stored = transform.mesh[axis], transform.spectra[0].frequencies[axis]
    # A mesh keeps its Nyquist frequency under one sign, and the shells have both.
    places = np.r_[np.arange(len(stored)), np.flatnonzero(2 * stored == -count)]
    frequencies = np.r_[stored, -stored[2 * stored == -count]]
    turns, gains = np.exp(-1j * np.pi * frequencies / count), 1 / transform.window(frequencies / count)
    return driver.backend.asarray(
        np.column_stack([places, frequencies * shells.steps[axis], gains, turns.real, turns.imag])
    )


def sum_shells(driver: Driver, shells: Shells, transform: Transform, other: Transform | None = None) -> ShellSums:
    """With `other`, on the same mesh, the power is the real part of the cross spectrum."""
    backend, even_poles = driver.backend, max(shells.poles, default=0) // 2
    x, y, z = (_mode_table(driver, transform, shells, axis) for axis in range(3))
    modes = _Modes(x, y, z, [len(x), len(y), len(z)], transform.spectra[0].values.shape)
    bins = _Shells(backend.asarray(shells.edges), len(shells.edges) - 1, shells.sight, even_poles)
    first, second = (
        _Meshes(*(spectrum.values.reshape(-1).view(np.float64) for spectrum in (each.spectra if each else ())))
        for each in (transform, other)
    )
    sums = backend.xp.zeros((len(x), bins.count, _FIRST_POLE + even_poles))
    backend.launch("spectrum.sum_shells", len(sums), modes, bins, first, second, sums)
    columns = driver.comm.sum(to_host(sums.sum(axis=0))).T
    by_half_order = [columns[_POWER], *columns[_FIRST_POLE:]]
    # A mode and its opposite have the same power, so odd poles vanish.
    poles = {order: by_half_order[order // 2] * (1 - order % 2) for order in shells.poles}
    return ShellSums(columns[_MODES], columns[_WAVES], columns[_POWER], columns[_SQUARES], poles)
