"""Periodic images in an upright box."""

from __future__ import annotations

import numpy as np


def nearest_image(offsets: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The offsets to the nearest images, as `nearest_image` in geometry.h gives them. An open axis has the period 0."""
    return offsets - periods * np.floor(offsets / np.where(periods > 0, periods, np.inf) + 0.5)
