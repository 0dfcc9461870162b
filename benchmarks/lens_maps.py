"""Lens maps beside five plain FFTs of SciPy."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.fft
from measure import ONE_THREAD, Row, timed

import hpcparticles as hp


def _scipy_magnification(convergence: np.ndarray, size: int) -> np.ndarray:
    a, b = scipy.fft.fftfreq(size)[:, None], scipy.fft.rfftfreq(size)
    modes = scipy.fft.rfft2(convergence, (size, size)) / np.maximum(a * a + b * b, 1e-12)
    own = tuple(map(slice, convergence.shape))
    maps = [scipy.fft.irfft2(modes * each, (size, size))[own] for each in (1j * a, 1j * b, a * a - b * b, 2 * a * b)]
    return 1 / ((1 - convergence) ** 2 - maps[2] ** 2 - maps[3] ** 2)


def _beside_scipy(side: int, periodic: bool) -> Row:
    x = np.linspace(-1, 1, side)
    convergence = 0.3 * np.exp(-40 * (x[:, None] ** 2 + 2 * x**2))
    empty = hp.estimate_density(np.zeros((1, 3)), side, box=1, project="z", method="ngp", **ONE_THREAD)
    image = dataclasses.replace(empty, values=convergence)
    ours, maps = timed(lambda: hp.lens(image, critical_density=1, periodic=periodic, **ONE_THREAD))
    peer, expected = timed(lambda: _scipy_magnification(convergence, side if periodic else 2 * side))
    assert np.allclose(maps.magnification, expected, rtol=1e-2)
    return Row(f"lens maps of {side}², {'periodic' if periodic else 'not periodic'}", ours, "five FFTs of SciPy", peer)


def maps_of_stamps() -> Iterator[Row]:
    x, peaks = np.linspace(-1, 1, 64), np.linspace(0.1, 0.3, 1000)[:, None, None]
    centers = np.zeros((len(peaks), 3))
    empty = hp.stamps(centers[:1], centers, 64, width=2, method="ngp", **ONE_THREAD)
    stamps = dataclasses.replace(empty, values=peaks * np.exp(-40 * (x[:, None] ** 2 + 2 * x**2)))
    ours, found = timed(lambda: hp.lens(stamps, critical_density=1, **ONE_THREAD))
    peer, expected = timed(lambda: [_scipy_magnification(each, 128) for each in stamps.values])
    assert np.allclose(found.magnification, expected, rtol=1e-2)
    yield Row("lens maps and profiles of 1,000 stamps of 64²", ours, "five FFTs of SciPy for each", peer)


def maps() -> Iterator[Row]:
    yield from itertools.starmap(_beside_scipy, itertools.product((128, 1024), (False, True)))
