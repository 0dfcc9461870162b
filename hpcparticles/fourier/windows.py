"""Gridding windows, as one polynomial for each tap. Distances are in mesh nodes, and frequencies in cycles a node."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_TAPS = 16


class Window(NamedTuple):
    width: int
    coefficients: np.ndarray  # (degree + 1, MOST_TAPS), the highest power first
    transform: Callable[[np.ndarray], np.ndarray]


def _fitted(shape: Callable[[np.ndarray], np.ndarray], width: int, degree: int) -> np.ndarray:
    nodes = np.polynomial.chebyshev.chebpts1(degree + 1)
    values = shape((nodes[:, None] + 1) / 2 + width / 2 - 1 - np.arange(width))
    return np.pad(np.linalg.solve(np.vander(nodes), values), ((0, 0), (0, MOST_TAPS - width)))


def kaiser_bessel(width: int) -> Window:
    """For a mesh with twice as many nodes as modes. Its error is about the same for every mode."""
    beta = math.pi * math.sqrt((0.75 * width) ** 2 - 0.8)

    def transform(frequencies: np.ndarray) -> np.ndarray:
        root = np.sqrt(beta**2 - (math.pi * width * frequencies) ** 2)
        return width * np.sinh(root) / root / np.i0(beta)

    coefficients = _fitted(lambda x: np.i0(beta * np.sqrt(1 - (2 * x / width) ** 2)) / np.i0(beta), width, width + 1)
    return Window(width, coefficients, transform)


def b_spline(width: int) -> Window:
    """Its error vanishes toward the low frequencies, which is where a sum of like charges has nearly all its weight."""

    def spline(x: np.ndarray) -> np.ndarray:
        # Cox and de Boor's recurrence on evenly spaced knots.
        shifted = x[..., None] + width / 2 - np.arange(width)
        values = ((shifted >= 0) & (shifted < 1)).astype(float)
        for order in range(2, width + 1):
            shifted = shifted[..., :-1]
            values = (shifted * values[..., :-1] + (order - shifted) * values[..., 1:]) / (order - 1)
        return values[..., 0]

    return Window(width, _fitted(spline, width, width - 1), lambda frequencies: np.sinc(frequencies) ** width)
