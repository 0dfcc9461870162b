"""Periodic images in an upright box."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Periods(NamedTuple):
    """Of the images that a kernel makes for itself: 0 along an axis that is open, or that ghosts serve."""

    lengths: tuple[float, ...] = (0.0, 0.0, 0.0)

    @classmethod
    def along(cls, axes: tuple[bool, ...], size: np.ndarray) -> Periods:
        lengths = [length if is_periodic else 0.0 for is_periodic, length in zip(axes, size.tolist())]
        return cls((*lengths, 0.0, 0.0)[:3])


NO_PERIODS = Periods()


def nearest_image(offsets: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The offsets to the nearest images, as `nearest_image` in geometry.h gives them. An open axis has the period 0."""
    return offsets - periods * np.floor(offsets / np.where(periods > 0, periods, np.inf) + 0.5)
