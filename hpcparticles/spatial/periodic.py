"""Periods as kernels take them, and the nearest image in an upright box."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Backend
from hpcparticles.backend.parameters import Settled


class Periods(NamedTuple):
    """Of the images that a kernel makes for itself; see periodic.h."""

    edges: tuple[float, ...] = (0.0,) * 9
    duals: tuple[float, ...] = (0.0,) * 9
    starts: tuple[float, ...] = (0.0,) * 3
    inverse_widths: tuple[float, ...] = (0.0,) * 3
    farthest: int = 0


NO_PERIODS = Periods()
_settled = functools.lru_cache(maxsize=16)(Settled)


def settled_periods(backend: Backend, periods: Periods) -> object:
    """Packed once for all launches. They hold no array, so that serves any back end."""
    return _settled(periods) if backend.resident else periods


def nearest_image(offsets: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The offsets to the nearest images, as `nearest_image` in geometry.h gives them. An open axis has the period 0."""
    return offsets - periods * np.floor(offsets / np.where(periods > 0, periods, np.inf) + 0.5)
