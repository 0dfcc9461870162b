"""The mean of many profiles, of particles or of the images of a lens. Each rank brings its own rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.profiles.shells import ratio
from hpcparticles.parallel.communicator import Communicator


class Stack(NamedTuple):
    """Shell by shell, over the profiles that are not NaN there."""

    counts: np.ndarray
    mean: np.ndarray
    error: np.ndarray  # the standard one of the mean; NaN for a single profile

    @classmethod
    def of(cls, comm: Communicator, profiles: np.ndarray) -> Stack:
        count, total = comm.sum(np.array([np.isfinite(profiles).sum(axis=0), np.nansum(profiles, axis=0)]))
        mean = ratio(total, count)
        squares = comm.sum(np.nansum((profiles - mean) ** 2, axis=0))
        return cls(count, mean, np.sqrt(ratio(squares, count * (count - 1))))


def at_equal_lengths(comm: Communicator, profiles: np.ndarray) -> np.ndarray:
    """Each has its radii in its first row, and is resampled at those that all of them span. NaN if there are none."""
    inner = comm.max(float(profiles[:, 0, 0].max(initial=0)))
    outer = comm.min(float(profiles[:, 0, -1].min(initial=np.inf)))
    radii = np.linspace(inner, outer, profiles.shape[2]) if inner <= outer else np.full(profiles.shape[2], np.nan)
    return np.reshape([[np.interp(radii, each[0], values) for values in each] for each in profiles], profiles.shape)
