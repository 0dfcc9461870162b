"""Gridding kernels, as one polynomial for each tap. Distances are in mesh nodes, and frequencies in cycles a node."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import i0

Profile = Callable[[np.ndarray], np.ndarray]

_SHAPE_OFFSET = 0.8  # of Beatty, Nishimura and Pauly (2005): it puts the nearest alias just before the first zero
_FIRST_SIDE_LOBE = 0.217  # of sin(x) / x
_ROUNDING_OF_FIT = 4e-15  # no polynomial in double precision comes closer
_CHECKED_PLACES = np.linspace(-1, 1, 33)


class GriddingKernel(NamedTuple):
    """Tap j of a point is a polynomial in t, from -1 to 1 as the point moves from one node to the next.

    The kernel is symmetric, so tap `width - 1 - j` is the same polynomial in -t, and only the first half is stored.
    """

    width: int
    coefficients: np.ndarray  # by tap and power, the highest power first; their count is even
    transform: Profile


def _taps(profile: Profile, width: int, places: np.ndarray) -> np.ndarray:
    return profile(places[:, None] / 2 + (width - 1) / 2 - np.arange((width + 1) // 2))


def _fitted(profile: Profile, width: int, terms: int) -> np.ndarray:
    places = np.polynomial.chebyshev.chebpts1(terms)
    return np.linalg.solve(np.vander(places), _taps(profile, width, places)).T.copy()


def _kaiser_bessel_shape(width: int, oversampling: float) -> float:
    return math.pi * math.sqrt((width * (1 - 0.5 / oversampling)) ** 2 - _SHAPE_OFFSET)


def kaiser_bessel_errors(width: int, oversampling: float) -> tuple[float, float]:
    """At the highest mode: the aliases over the mode itself, and how much more its rounding counts than at mode 0.

    The transform is sinh(r) / r up to the nearest alias, and sin(r) / r from there on.
    """
    shape = _kaiser_bessel_shape(width, oversampling)
    root = math.sqrt(max(shape**2 - (math.pi * width / (2 * oversampling)) ** 2, 1e-6))
    at_highest_mode = math.sinh(root) / root
    return _FIRST_SIDE_LOBE / at_highest_mode, math.sinh(shape) / shape / at_highest_mode


@functools.lru_cache(maxsize=64)
def kaiser_bessel(width: int, oversampling: float) -> GriddingKernel:
    """For a mesh with `oversampling` times as many nodes as modes."""
    shape = _kaiser_bessel_shape(width, oversampling)
    peak = float(i0(shape))

    def profile(distances: np.ndarray) -> np.ndarray:
        return i0(shape * np.sqrt(np.maximum(1 - (2 * distances / width) ** 2, 0))) / peak

    def transform(frequencies: np.ndarray) -> np.ndarray:
        root = np.sqrt(shape**2 - (math.pi * width * frequencies) ** 2)
        return np.sinh(root) / root * (width / peak)

    # The fewest terms whose error stays below the kernel's own side lobes.
    allowed = max(_FIRST_SIDE_LOBE * shape / math.sinh(shape) / 2, _ROUNDING_OF_FIT)
    exact = _taps(profile, width, _CHECKED_PLACES)
    for terms in range(max(width // 2 * 2 - 4, 2), width + 5, 2):
        coefficients = _fitted(profile, width, terms)
        if np.abs(np.vander(_CHECKED_PLACES, terms) @ coefficients.T - exact).max() <= allowed:
            break
    return GriddingKernel(width, coefficients, transform)


@functools.cache
def b_spline(width: int) -> GriddingKernel:
    """Of an even width. Its error vanishes toward the low frequencies, where like charges have most of their weight."""

    def profile(distances: np.ndarray) -> np.ndarray:
        # Cox and de Boor's recurrence on evenly spaced knots.
        shifted = distances[..., None] + width / 2 - np.arange(width)
        values = ((shifted >= 0) & (shifted < 1)).astype(float)
        for order in range(2, width + 1):
            shifted = shifted[..., :-1]
            values = (shifted * values[..., :-1] + (order - shifted) * values[..., 1:]) / (order - 1)
        return values[..., 0]

    return GriddingKernel(width, _fitted(profile, width, width), lambda frequencies: np.sinc(frequencies) ** width)
