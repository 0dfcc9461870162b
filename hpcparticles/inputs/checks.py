"""Checks of the arrays that users give, with the row of the first bad value."""

from __future__ import annotations

from typing import cast

import numpy as np

from hpcparticles.backend import Array, Backend, is_device_array, to_host
from hpcparticles.data.conversion import without_unit
from hpcparticles.errors import InputError
from hpcparticles.spatial.box import LARGEST_COORDINATE, Box, bounding_box

_LARGEST_VALUE = 1e200  # sums of products of values must stay finite


def real_array(values: object, name: str) -> Array:
    """The values as an array, wherever they are, if they are real numbers."""
    if type(values) is not np.ndarray:
        values = without_unit(values, name)
    try:
        array = cast(Array, values) if is_device_array(values) else np.asarray(values)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.dtype.kind not in "fiub":
        given = array.dtype if isinstance(values, np.ndarray | list | tuple) else type(values).__name__
        raise InputError(f"{name} must hold real numbers, not {given}")
    return array


def checked_extent(backend: Backend, points: Array, first_row: int, name: str) -> Box:
    """The bounding box of points that are finite."""
    extent = bounding_box(backend, points)
    if not len(points) or all(abs(each) < LARGEST_COORDINATE for each in extent.lo.tolist() + extent.hi.tolist()):
        return extent
    is_usable = (abs(points.astype(np.float64)) < LARGEST_COORDINATE).all(axis=1)
    row = int((~is_usable).argmax())
    point = to_host(points[row])
    problem = "too large" if np.isfinite(point).all() else "NaN or infinite"
    raise InputError(f"row {first_row + row} of the {name} is {problem}: {point.tolist()}")


def checked_column(backend: Backend, values: object, count: int, first_row: int, name: str, signed: bool) -> Array:
    """One finite double for each of `count` particles; a single number stands for all."""
    array = real_array(values, name)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must have one entry for each of the {count} particles, not shape {array.shape}")
    array = backend.asarray(array if array.ndim else np.full(count, float(array)), np.float64)
    least = -_LARGEST_VALUE if signed else 0
    if not count or (float(array.min()) >= least and float(array.max()) <= _LARGEST_VALUE):
        return array
    row = int((~((array >= least) & (array <= _LARGEST_VALUE))).argmax())
    value = float(array[row])
    if not np.isfinite(value):
        problem = "NaN or infinite"
    else:
        problem = "too large" if abs(value) > _LARGEST_VALUE else "negative"
    raise InputError(f"row {first_row + row} of the {name} is {problem}: {value}")
