"""Checks a job's particles, numbers them, and settles the box."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, Backend, is_device_array, to_host
from hpcparticles.data.types import BoxLike, Flags
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import LARGEST_COORDINATE, Box, bounding_box, periodic_axes


@dataclass
class Intake:
    points: Array  # in the box
    kept: Array | None  # their rows in this rank's input, if any were left out
    bounds: list[int]  # each rank's first row in the whole input, and its length
    box: Box
    total: int

    def select(self, values: Array | None) -> Array | None:
        return values if self.kept is None or values is None else values[self.kept]

    def given_rows(self, driver: Driver) -> int:
        """How many rows this rank passed."""
        return self.bounds[driver.comm.rank + 1] - self.bounds[driver.comm.rank]

    def ids(self, driver: Driver) -> Array:
        rows = driver.backend.xp.arange(len(self.points)) if self.kept is None else self.kept
        return rows + self.bounds[driver.comm.rank]


def total_rows(driver: Driver, values: object) -> int:
    """The size of a job, before anything is checked or copied."""
    try:
        count = len(values)  # type: ignore[arg-type]
    except TypeError:
        count = 0
    return int(driver.comm.sum(count))


def real_array(values: object, name: str) -> Array:
    """The values as an array, wherever they are, if they are real numbers."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries")
    try:
        array = cast(Array, values) if is_device_array(values) else np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def checked_points(
    driver: Driver, values: object, dims: Collection[int], name: str = "positions", as_given: bool = False
) -> tuple[Array, list[int], Box]:
    """The points as finite doubles, each rank's first row, and the bounding box of all of them."""
    comm, array = driver.comm, real_array(values, name)
    width = comm.max(array.shape[1] if array.ndim == 2 else int(array.size > 0))
    if array.ndim == 1 and (width == 1 or not array.size):
        array = array.reshape(len(array), width or max(dims))
    if array.ndim != 2 or array.shape[1] not in dims or array.shape[1] != (width or max(dims)):
        wanted = " or ".join(f"(N, {count})" for count in dims)
        raise InputError(
            f"{name} must have shape {wanted}, the same on every rank, not {real_array(values, name).shape}"
        )
    bounds = comm.bounds(len(array))
    points = driver.backend.asarray(array, np.float32 if as_given and array.dtype == np.float32 else np.float64)
    extent = checked_extent(driver.backend, points, bounds[comm.rank], name)
    corners = comm.max(np.array([-extent.lo, extent.hi]))
    return points, bounds, Box(-corners[0], corners[1])


def checked_extent(backend: Backend, points: Array, first_row: int, name: str = "positions") -> Box:
    extent = bounding_box(backend, points)
    if len(points) and not np.abs([extent.lo, extent.hi]).max() < LARGEST_COORDINATE:
        row = int((~(abs(points.astype(np.float64)) < LARGEST_COORDINATE).all(axis=1)).argmax())
        problem = "too large" if np.isfinite(to_host(points[row])).all() else "NaN or infinite"
        raise InputError(f"row {first_row + row} of the {name} is {problem}: {to_host(points[row]).tolist()}")
    return extent


def checked_values(driver: Driver, values: object, count: int, name: str, signed: bool = False) -> Array | None:
    """One finite double for each of this rank's `count` particles; a single number stands for all."""
    first_row = driver.comm.bounds(count)[driver.comm.rank]
    if not driver.comm.any(values is not None):
        return None
    return checked_column(driver.backend, 1.0 if values is None else values, count, first_row, name, signed)


def checked_column(backend: Backend, values: object, count: int, first_row: int, name: str, signed: bool) -> Array:
    array = real_array(values, name)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must have one entry for each of the {count} particles, not shape {array.shape}")
    array = backend.asarray(array if array.ndim else np.full(count, float(array)), np.float64)
    if count and not (float(array.min()) >= (-1e200 if signed else 0) and float(array.max()) <= 1e200):
        row = int((~((array >= (-1e200 if signed else 0)) & (array <= 1e200))).argmax())
        value = float(array[row])
        problem = "NaN or infinite" if not np.isfinite(value) else "too large" if abs(value) > 1e200 else "negative"
        raise InputError(f"row {first_row + row} of the {name} is {problem}: {value}")
    return array


def take_in(
    driver: Driver,
    positions: ArrayLike,
    dims: Collection[int],
    box: BoxLike | None,
    periodic: Flags,
    masses: ArrayLike | None = None,
    as_given: bool = False,
) -> Intake:
    """What lies outside the box is wrapped along a periodic axis, and else left out, with a warning.

    `as_given` saves a copy for a job that folds its own indices: single precision stays, and so do particles near the
    box.
    """
    comm, backend = driver.comm, driver.backend
    points, bounds, extent = checked_points(driver, positions, dims, as_given=as_given)
    if bounds[-1] == 0:
        raise InputError("there are no particles")
    domain = settled_box(comm, box, periodic_axes(periodic, points.shape[1]), lambda: extent)
    flags = domain.periodic
    intake = Intake(points, None, bounds, domain, bounds[-1])
    below, above = extent.lo < domain.lo, np.where(flags, extent.hi >= domain.hi, extent.hi > domain.hi)
    near = Box(domain.lo - domain.size / 16, domain.hi + domain.size / 16).holds(extent)
    if ((below | above) & flags).any() and not (as_given and near):
        converted = isinstance(positions, np.ndarray) and positions.dtype != np.float64  # then the array is our own
        intake.points = points = domain.wrap(backend, backend.asarray(points, np.float64), in_place=converted)
    if ((below | above) & np.logical_not(flags)).any():
        inside = domain.contains(backend, points)
        weights = checked_values(driver, masses, len(points), "masses")
        intake.kept = backend.xp.flatnonzero(inside)
        intake.points, intake.total = points[intake.kept], comm.sum(len(intake.kept))
        lost = bounds[-1] - intake.total
        lost_mass = lost if weights is None else comm.sum(float(weights[~inside].sum()))
        report_left_out(comm, bounds[-1], lost, lost_mass, extent)
    return intake


def settled_box(comm: Communicator, box: BoxLike | None, flags: tuple[bool, ...], measure: Callable[[], Box]) -> Box:
    """The one given, or else the extent of the particles, which `measure` gives."""
    if box is None:
        domain = dataclasses.replace(measure(), periodic=flags).thickened()
    else:
        domain = Box.parse(box, len(flags), flags)
    if domain.size.min() < 1 / LARGEST_COORDINATE:
        raise InputError(f"the box is too small to compute in: its sides are {domain.size.tolist()}")
    if box is None and domain.wraps and comm.rank == 0:
        sides = " × ".join(f"{side:.9g}" for side in domain.size[list(flags)])
        message = f"periodic was given with no box, so the period is the particles' extent, {sides}, "
        warnings.warn(f"{message}which puts the outermost ones on each other; give the box", InputWarning, stacklevel=5)
    return domain


def report_left_out(comm: Communicator, rows: int, lost: int, lost_mass: float, extent: Box) -> None:
    if lost == rows:
        raise InputError(f"none of the {lost} particles is in the box; they span {extent.lo} to {extent.hi}")
    if lost and comm.rank == 0:
        message = f"{lost} particles of mass {lost_mass:.9g} lie outside the box and are left out"
        warnings.warn(message, InputWarning, stacklevel=5)
