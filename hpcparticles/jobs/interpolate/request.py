"""Checks what an interpolate job is asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.particles import Particles
from hpcparticles.data.types import Counts
from hpcparticles.errors import InputError, whole_number
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import real_array
from hpcparticles.parallel.supply import field_of
from hpcparticles.spatial.box import Box

InterpolationMethod = Literal["linear", "nearest"]
INTERPOLATION_METHODS = get_args(InterpolationMethod)


class Values(NamedTuple):
    """One row for each point, and the shape that such a row had."""

    table: np.ndarray
    shape: tuple[int, ...]
    names: list[str] | None

    @classmethod
    def of(cls, driver: Driver, particles: Particles, given: ArrayLike | Sequence[str], count: int) -> Values:
        names = None
        if isinstance(given, str):
            names, given = [given], field_of(particles, given)
        elif isinstance(given, list | tuple) and given and all(isinstance(each, str) for each in given):
            names = [str(each) for each in given]
            given = np.column_stack([field_of(particles, name) for name in names])
        array = to_host(real_array(given, "values")).astype(float)
        shape = max(driver.comm.allgather(array.shape[1:]), key=len)
        if array.shape[:1] != (count,) or len(shape) > 1 or 0 in shape or (count and array.shape[1:] != shape):
            raise InputError(f"values must have shape (N,) or (N, c) for the {count} points, not {array.shape}")
        table, first = array.reshape(count, math.prod(shape)), driver.comm.bounds(count)[driver.comm.rank]
        if not np.isfinite(table).all():
            raise InputError(f"row {first + np.argwhere(~np.isfinite(table))[0, 0]} of the values is NaN or infinite")
        return cls(table, shape, names)


def grid_points(comm: Communicator, box: Box, grid: Counts) -> tuple[np.ndarray, tuple[int, ...]]:
    """The centers of the cells in this rank's slab, and the grid's shape."""
    sizes = np.ravel(np.asarray(grid, object)).tolist()
    if len(sizes) not in (1, len(box.lo)):
        raise InputError(f"grid must be one size, or one for each of the {len(box.lo)} axes, not {grid!r}")
    shape = tuple(whole_number("grid", size, 1) for size in sizes * (len(box.lo) // len(sizes)))
    lines = [lo + (np.arange(count) + 0.5) * side / count for lo, side, count in zip(box.lo, box.size, shape)]
    lines[0] = lines[0][comm.share(shape[0])]
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(shape)), shape
