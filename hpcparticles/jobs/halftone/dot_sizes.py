"""Dots that grow with the tone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.errors import InputError, positive_number
from hpcparticles.fourier.transpose import transposed
from hpcparticles.jobs.halftone.plotter import MILLIMETERS, Sheet, parse_length
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import route_to_owners

_LEAST_DIAMETER = 1e-3  # in pixels; a black one would take a million such dots


def _in_pixels(diameter: str | float, sheet: Sheet | None) -> float:
    if not isinstance(diameter, str):
        return positive_number("dot_size", diameter)
    length, unit = parse_length("dot_size", diameter, "px")
    if unit == "px":
        return length
    if sheet is None:
        raise InputError(f"a `dot_size` of {diameter} needs a `page`; without one, give it in pixels")
    return length * MILLIMETERS[unit] / sheet.pixel


class DotSizes(NamedTuple):
    """The diameters in white and in black, in pixels."""

    least: float
    greatest: float

    @classmethod
    def of(cls, dot_size: object, sheet: Sheet | None, size: tuple[int, int]) -> DotSizes:
        if not isinstance(dot_size, tuple | list | np.ndarray) or np.array(dot_size, object).shape != (2,):
            raise InputError(f"dot_size must be two diameters, the least and the greatest, not {dot_size!r}")
        least, greatest = (_in_pixels(each, sheet) for each in dot_size)
        if not _LEAST_DIAMETER <= least <= greatest <= max(size):
            raise InputError(
                f"dot_size must rise within {_LEAST_DIAMETER} to {max(size)} pixels, not be ({least:g}, {greatest:g})"
            )
        if sheet and sheet.pen and least < sheet.pen / sheet.pixel and not math.isclose(least * sheet.pixel, sheet.pen):
            raise InputError(f"a pen of {sheet.pen:g} mm cannot draw a `dot_size` of {least * sheet.pixel:.3g} mm")
        return cls(least, greatest)

    def radii_for(self, host: Driver, darkness: np.ndarray) -> np.ndarray:
        """At each pixel of this rank's rows. A dot follows the tone under it, and not that of one pixel."""
        from scipy.ndimage import uniform_filter1d

        width = 2 * round(self.greatest / 2) + 1
        columns = transposed(host.comm, host.backend, uniform_filter1d(darkness, width, axis=1), 1)
        tones = transposed(host.comm, host.backend, uniform_filter1d(columns, width, axis=0), 0)
        return np.clip(self.least + (self.greatest - self.least) * tones.astype(float), *self) / 2


def values_under(host: Driver, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Of a picture whose rows the ranks share, at any points."""
    bounds = host.comm.bounds(len(rows))
    pixels = np.minimum(points.astype(np.int64), [rows.shape[1] - 1, bounds[-1] - 1])
    route = route_to_owners(host, pixels[:, 1], bounds)
    x, y = route.send(pixels)[0].T
    return route.back([rows[y - bounds[host.comm.rank], x]], dtype=rows.dtype)
