"""What lies behind a lens."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from hpcparticles.backend import to_host
from hpcparticles.data.conversion import as_length, astropy_unit, number_and_unit, without_unit
from hpcparticles.data.types import PathLike
from hpcparticles.data.unit_names import unit_of
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, positive_number
from hpcparticles.inputs.checks import real_array

Brightness: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
Source: TypeAlias = Brightness | ArrayLike | PathLike


class Sky(NamedTuple):
    """Takes lengths and angles to an image's unit of length, one of which is so many `degrees`."""

    units: Units
    degrees: float | None

    def length(self, value: Any, name: str) -> Any:  # noqa: ANN401 - a number, a text or a quantity
        if isinstance(value, str):
            number, unit = number_and_unit(value, name, "a length or an angle, such as 5kpc or 1arcsec")
        else:
            number, unit = without_unit(value, name), unit_of(value) or ""
        if not unit or astropy_unit(unit, name).physical_type != "angle":
            return as_length(value, self.units, name)
        if self.degrees is None:
            raise InputError(f"`{name}` is an angle, which needs redshifts; give a length")
        return astropy_unit(unit, name).to("deg", number) / self.degrees

    def place(self, value: Any, name: str) -> np.ndarray:  # noqa: ANN401 - two of those, or one text
        entries = value.split(",") if isinstance(value, str) else value
        lengths = [self.length(each, name) for each in entries] if np.iterable(entries) else entries
        point = to_host(real_array(lengths, name)).astype(float)
        if point.shape != (2,) or not np.isfinite(point).all():
            raise InputError(f"`{name}` must be two finite numbers, not {value!r}")
        return point


def round_galaxy(center: np.ndarray, width: float) -> Brightness:
    """A Gaussian with a peak of 1, and that full width at half of it."""
    return lambda x, y: np.exp(-math.log(2) * (np.hypot(x - center[0], y - center[1]) / (width / 2)) ** 2)


def _pixels_of(picture: Any) -> np.ndarray:  # noqa: ANN401 - an array or a path
    """Indexed [x, y]."""
    if isinstance(picture, str | os.PathLike):
        from hpcparticles.inputs.images import read_image

        picture = read_image(picture)[::-1].T
    pixels = to_host(real_array(picture, "a source's picture")).astype(float)
    if pixels.ndim != 2 or not pixels.size or np.ma.is_masked(picture) or not np.isfinite(pixels).all():
        raise InputError("a source must be a function of x and y, or a picture: a file or a 2D array of finite numbers")
    return pixels


def _picture_at(pixels: np.ndarray, center: np.ndarray, width: float) -> Brightness:
    """Linear between the centers of its square pixels, and dark outside."""
    counts = np.reshape(pixels.shape, (2, 1, 1))

    def brightness(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        offsets = np.array([x - center[0], y - center[1]]) * (len(pixels) / width)
        is_inside = (np.abs(offsets) <= counts / 2).all(axis=0)
        return np.where(is_inside, map_coordinates(pixels, offsets + (counts - 1) / 2, order=1, mode="nearest"), 0)

    return brightness


def brightness_of(sky: Sky, source: Source, center: ArrayLike | None, width: float | str | None) -> Brightness:
    if callable(source):
        if center is not None or width is not None:
            raise InputError("`center` and `width` place a picture; a function takes the positions themselves")
        return source
    if center is None or width is None:
        raise InputError("a picture needs its `center` and its `width`, in the plane of the source")
    return _picture_at(
        _pixels_of(source), sky.place(center, "center"), positive_number("width", sky.length(width, "width"))
    )
