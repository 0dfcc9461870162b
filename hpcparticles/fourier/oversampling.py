"""Chooses the NFFT's mesh and the width of its kernel: the cheapest pair that meets the tolerance."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from hpcparticles.fourier.gridding import HEADERS
from hpcparticles.fourier.kernels import GriddingKernel, kaiser_bessel, kaiser_bessel_errors

_OVERSAMPLINGS = (1.2, 1.25, 1.3, 1.4, 1.5, 1.55, 1.6, 1.65, 1.75, 1.85, 2.0, 2.1, 2.25, 2.5)
_ALIAS_MARGIN = 2  # at some places between nodes the aliases of both sides add up
_LEAST_WIDTH = 3

# In nanoseconds, roughly, from transforms of 2²⁰ points in float64 on one AVX2 core. Only their ratios matter.
_FFT_COST = 0.7  # of a node in one pass, for each factor of two in the length of its line
_NODE_COST = 1.5  # of clearing and copying a node in one pass
_TAP_COST = 1.0  # of evaluating one tap of a point
_PAIR_COST = 0.5  # of a point's meeting two neighboring nodes


class MeshChoice(NamedTuple):
    shape: tuple[int, ...]
    width: int
    oversampling: float  # that of the axis which has the least

    @property
    def kernel(self) -> GriddingKernel:
        return kaiser_bessel(self.width, self.oversampling)


@functools.lru_cache(maxsize=256)
def cheapest_mesh(modes: tuple[int, ...], points: int, tolerance: float, real: np.dtype) -> MeshChoice:
    """The tolerance holds for the highest mode, whose error is the greatest."""
    rounding = float(np.finfo(real).eps) / 2
    return min(_sufficient_meshes(modes, tolerance, rounding), key=lambda choice: _cost(choice, modes, points))


def _sufficient_meshes(modes: tuple[int, ...], tolerance: float, rounding: float) -> Iterator[MeshChoice]:
    """Each size of mesh with the narrowest kernel that will do. A finer mesh never needs a wider one."""
    dims, width = len(modes), HEADERS.MOST_TAPS
    allowed_aliases = tolerance / (_ALIAS_MARGIN * math.sqrt(dims))
    for wanted in _OVERSAMPLINGS:
        shape = tuple(next_fast_len(math.ceil(wanted * count), real=True) for count in modes)
        oversampling = min(size / count for size, count in zip(shape, modes))
        while width > _LEAST_WIDTH and kaiser_bessel_errors(width - 1, oversampling)[0] <= allowed_aliases:
            width -= 1
        aliases, rounding_gain = kaiser_bessel_errors(width, oversampling)
        if aliases <= allowed_aliases and rounding * rounding_gain**dims <= tolerance:
            yield MeshChoice(shape, width, oversampling)


def _cost(choice: MeshChoice, modes: tuple[int, ...], points: int) -> float:
    dims, width = len(modes), choice.width
    cost = points * (_TAP_COST * dims * width + _PAIR_COST * width ** (dims - 1) * (width // 2 + 1))
    for axis, length in enumerate(choice.shape):
        # Each pass of the FFT skips the lines that the passes before it have cut off.
        nodes = math.prod(choice.shape[: axis + 1]) * math.prod(modes[axis + 1 :])
        cost += nodes * (_FFT_COST * math.log2(length) + _NODE_COST)
    return cost
