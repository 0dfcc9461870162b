"""Checks what an interpolate job is asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.types import Counts, Setting
from hpcparticles.errors import InputError, whole_number
from hpcparticles.inputs.particle_input import ParticleInput, field_of
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

InterpolationMethod = Literal["linear", "nearest"]
INTERPOLATION_METHODS = get_args(InterpolationMethod)


class Values(NamedTuple):
    """One row for each point, and the shape that such a row had."""

    rows: np.ndarray
    shape: tuple[int, ...]
    names: list[str] | None
    units: dict[str, Setting]  # as the result records them

    @staticmethod
    def names_in(values: object) -> list[str] | None:
        if isinstance(values, str):
            return [values]
        are_names = isinstance(values, list | tuple) and values and all(isinstance(each, str) for each in values)
        return [str(each) for each in cast(list, values)] if are_names else None

    @classmethod
    def of(
        cls, driver: Driver, particle_input: ParticleInput, values: ArrayLike | Sequence[str], is_vector: bool
    ) -> Values:
        """The components of a vector are brought to one unit."""
        names = cls.names_in(values)
        if names:
            if len(set(names)) < len(names):
                raise InputError(f"the fields to interpolate must differ, and are {', '.join(names)}")
            columns = [particle_input.value_column(name, name) for name in names]
            if is_vector:
                components = particle_input.vector_columns(names)
                columns = [components[name]._replace(unit=columns[0].unit) for name in names]
            arrays = [
                to_host(particle_input.converted(each, field_of(particle_input.particles, each.label)))
                for each in columns
            ]
            array = np.array(arrays[0] if isinstance(values, str) else np.column_stack(arrays), float)
        else:
            columns = [particle_input.value_column("values", values)]
            array = to_host(particle_input.converted(columns[0], values)).astype(float)
        count = len(particle_input.own_rows)
        shape = max(driver.comm.allgather(array.shape[1:]), key=len)
        if array.shape[:1] != (count,) or len(shape) > 1 or 0 in shape or (count and array.shape[1:] != shape):
            raise InputError(f"values must have shape (N,) or (N, c) for the {count} points, not {array.shape}")
        rows = array.reshape(count, math.prod(shape))
        first = driver.comm.bounds(count)[driver.comm.rank]
        if not np.isfinite(rows).all():
            raise InputError(f"row {first + np.argwhere(~np.isfinite(rows))[0, 0]} of the values is NaN or infinite")
        return cls(rows, shape, names, {f"{each.label}_unit": str(each.unit) for each in columns if each.unit})


def grid_shape(grid: Counts, dims: int) -> tuple[int, ...]:
    sizes = np.ravel(np.asarray(grid, object)).tolist()
    if len(sizes) not in (1, dims):
        raise InputError(f"grid must be one size, or one for each of the {dims} axes, not {grid!r}")
    return tuple(whole_number("grid", size, 1) for size in sizes * (dims // len(sizes)))


def grid_lines(comm: Communicator, box: Box, shape: Sequence[int]) -> list[np.ndarray]:
    """Along each axis, the centers of the grid's cells in this rank's slab."""
    lines = [lo + (np.arange(count) + 0.5) * side / count for lo, side, count in zip(box.lo, box.size, shape)]
    lines[0] = lines[0][comm.share(shape[0])]
    return lines
