"""Sums a distributed spectrum over shells of wave number."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Exports, to_host
from hpcparticles.fourier.volume_fft import LowSpectrum
from hpcparticles.jobs.spectrum.request import Shells
from hpcparticles.parallel.driver import Driver

_HEADERS = Exports("spectrum")


class Transform(NamedTuple):
    """Spectra from `low_spectrum`. A second one is of the mesh half a node along."""

    spectra: Sequence[LowSpectrum]
    mesh: tuple[int, ...]
    kernel_transform: Callable[[np.ndarray], np.ndarray]  # to divide by, at cycles a node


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
    plain: Array | None = None
    shifted: Array | None = None


def _mode_rows(transform: Transform, shells: Shells, axis: int) -> np.ndarray:
    count = transform.mesh[axis]
    stored = transform.spectra[0].frequencies[axis]
    # A mesh keeps its Nyquist frequency under one sign, and the shells have both.
    is_nyquist = 2 * stored == -count
    frequencies = np.r_[stored, -stored[is_nyquist]]
    rows = np.empty((len(frequencies), _HEADERS.MODE_COLUMNS))
    rows[:, _HEADERS.MODE_PLACE] = np.r_[np.arange(len(stored)), np.flatnonzero(is_nyquist)]
    rows[:, _HEADERS.MODE_COPIES] = np.where(frequencies > 0, 2, 1)
    rows[:, _HEADERS.MODE_WAVE :] = np.outer(frequencies, shells.steps[axis])
    rows[:, _HEADERS.MODE_GAIN] = 1 / transform.kernel_transform(frequencies / count) if count > 1 else 1
    rows[:, _HEADERS.MODE_COSINE] = np.cos(np.pi * frequencies / count)
    rows[:, _HEADERS.MODE_SINE] = -np.sin(np.pi * frequencies / count)
    return rows


def _meshes(transform: Transform | None) -> _Meshes:
    spectra = transform.spectra if transform else ()
    return _Meshes(*(spectrum.values.reshape(-1).view(np.float64) for spectrum in spectra))


def sum_shells(driver: Driver, shells: Shells, transform: Transform, other: Transform | None = None) -> ShellSums:
    """With `other`, on the same mesh, the power is the real part of the cross spectrum."""
    backend = driver.backend
    even_poles = max(shells.poles, default=0) // 2
    x, y, z = (backend.asarray(_mode_rows(transform, shells, axis)) for axis in range(3))
    modes = _Modes(x, y, z, [len(x), len(y), len(z)], transform.spectra[0].values.shape)
    bins = _Shells(backend.asarray(shells.edges), len(shells.edges) - 1, shells.sight, even_poles)
    sums = backend.xp.zeros((len(x), bins.count, _HEADERS.SHELL_FIRST_POLE + even_poles))
    backend.launch("spectrum.sum_shells", len(sums), modes, bins, _meshes(transform), _meshes(other), sums)
    columns = driver.comm.sum(to_host(sums.sum(axis=0))).T
    power = columns[_HEADERS.SHELL_POWER]
    by_half_order = [power, *columns[_HEADERS.SHELL_FIRST_POLE :]]
    # A mode and its opposite have the same power, so odd poles vanish.
    poles = {order: np.zeros_like(power) if order % 2 else by_half_order[order // 2] for order in shells.poles}
    counts, waves = columns[_HEADERS.SHELL_MODES], columns[_HEADERS.SHELL_WAVES]
    return ShellSums(counts, waves, power, columns[_HEADERS.SHELL_SQUARES], poles)
