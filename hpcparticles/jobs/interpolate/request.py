"""Checks what an interpolate job is asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Backend, to_host
from hpcparticles.data.types import Counts, Setting
from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.inputs.masks import with_masked_as_nan
from hpcparticles.inputs.particle_input import ParticleInput, field_of
from hpcparticles.jobs.triangulate.request import planned_driver
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.lattice import TiltedBox

InterpolationMethod = Literal["linear", "nearest"]
INTERPOLATION_METHODS = get_args(InterpolationMethod)
Missing = Literal["refuse", "skip"]
MISSING_RULES = get_args(Missing)


class Values(NamedTuple):
    """One row for each point, and the shape that such a row had. The rows may be the caller's own array."""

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
    def of(cls, particle_input: ParticleInput, values: ArrayLike | Sequence[str], is_vector: bool) -> Values:
        """The components of a vector are brought to one unit. Masked values become NaN."""
        names = cls.names_in(values)
        if type(values) is np.ndarray and values.dtype == float:
            columns, array = [], values
        elif names:
            if len(set(names)) < len(names):
                raise InputError(f"the fields to interpolate must differ, and are {', '.join(names)}")
            columns = [particle_input.value_column(name, name) for name in names]
            if is_vector:
                components = particle_input.vector_columns(names)
                columns = [components[name]._replace(unit=columns[0].unit) for name in names]
            arrays = [
                to_host(
                    particle_input.converted(each, with_masked_as_nan(field_of(particle_input.particles, each.label)))
                )
                for each in columns
            ]
            array = arrays[0] if isinstance(values, str) else np.column_stack(arrays)
        else:
            columns = [particle_input.value_column("values", values)]
            array = to_host(particle_input.converted(columns[0], with_masked_as_nan(values)))
        count = len(particle_input.own_rows)
        shape = max(particle_input.comm.allgather(array.shape[1:]), key=len)
        if array.shape[:1] != (count,) or len(shape) > 1 or 0 in shape or (count and array.shape[1:] != shape):
            raise InputError(f"values must have shape (N,) or (N, c) for the {count} points, not {array.shape}")
        rows = np.ascontiguousarray(array, float).reshape(count, math.prod(shape))
        return cls(rows, shape, names, {f"{each.label}_unit": str(each.unit) for each in columns if each.unit})

    def has_gaps(self, backend: Backend, first_row: int, missing: Missing) -> bool:
        """Whether any of this rank's are missing, which is refused unless they are to be skipped."""
        chunk, total = backend.tuning.pass_rows, np.zeros(1)
        items = -(-self.rows.size // chunk)
        backend.launch("interpolate.sum_times_zero", items, self.rows, self.rows.size, chunk, total, workers=1)
        if total[0] == 0:
            return False
        if (is_infinite := np.isinf(self.rows).any(axis=1)).any():
            raise InputError(f"row {first_row + is_infinite.argmax()} of the values is infinite")
        if missing == "refuse":
            row = first_row + np.isnan(self.rows).any(axis=1).argmax()
            raise InputError(
                f'row {row} of the values is NaN or masked; give `missing="skip"` to leave such values out'
            )
        return True

    def label(self, column: int) -> str:
        if self.names:
            return f"the field {self.names[column]}"
        return f"column {column} of the values" if self.shape else "the values"


def check_options(method: str, missing: str, gradient: bool) -> None:
    one_of("missing", missing, MISSING_RULES)
    if one_of("method", method, INTERPOLATION_METHODS) == "nearest" and gradient:
        raise InputError('the nearest value has no gradient; give `method="linear"`')


def check_places(comm: Communicator, at: object, grid: object, window: object) -> None:
    if comm.any((at is None) == (grid is None)):
        raise InputError("give either the points `at` which to interpolate, or a `grid`")
    if window is not None and grid is None:
        raise InputError("`window` is the part of the box that a `grid` spans, so it does not go with `at`")


def grid_shape(grid: Counts, dims: int) -> tuple[int, ...]:
    sizes = np.ravel(np.asarray(grid, object)).tolist()
    if len(sizes) not in (1, dims):
        raise InputError(f"grid must be one size, or one for each of the {dims} axes, not {grid!r}")
    return tuple(whole_number("grid", size, 1) for size in sizes * (dims // len(sizes)))


def grid_lines(comm: Communicator, lo: np.ndarray, sides: np.ndarray, shape: Sequence[int]) -> list[np.ndarray]:
    """Along each axis, the centers of the grid's cells in this rank's slab."""
    lines = [first + (np.arange(count) + 0.5) * side / count for first, side, count in zip(lo, sides, shape)]
    lines[0] = lines[0][comm.share(shape[0])]
    return lines


def grid_points(comm: Communicator, cell: TiltedBox, shape: Sequence[int]) -> np.ndarray:
    """The same as rows, for a grid that follows any edges."""
    lines = grid_lines(comm, np.zeros(len(shape)), np.ones(len(shape)), shape)
    points = cell.origin
    for line, edge in zip(lines, cell.edges):
        points = points[..., None, :] + line[:, None] * edge
    return points.reshape(-1, len(shape))


def results_memory(targets: int, columns: int, gradient_axes: int) -> MemoryEstimate:
    results = 3 * 8 * columns * (1 + gradient_axes)
    return MemoryEstimate(float(targets) * bytes_of(points=4 * 24, order=24, results=results))


def planned_for(driver: Driver, particle_input: ParticleInput, targets: int, values: object, gradient: bool) -> Driver:
    """For a single call."""
    names = Values.names_in(values)
    columns = driver.comm.max(len(names) if names else math.prod(getattr(values, "shape", ())[1:]))
    further = results_memory(targets, columns, particle_input.dims if gradient else 0)
    what = f"interpolating {particle_input.count} points at {targets}"
    return planned_driver(driver, particle_input, further, what, "use fewer points, a smaller grid or more nodes")
