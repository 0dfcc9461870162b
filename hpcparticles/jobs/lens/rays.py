"""Where rays go: critical curves, caustics and the images of a point."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from hpcparticles.jobs.lens.sources import Source, brightness_of, checked_place
from hpcparticles.parallel.communicator import Communicator

# The corners of the two triangles of a square of pixel centers, both counterclockwise.
_TRIANGLES = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])
_JOINT_DIGITS = 6  # of a pixel, to which two ranks agree on where a curve crosses from one to the other


class PointImages(NamedTuple):
    """The images of a point source, the brightest first. A mirror image has a negative magnification."""

    positions: np.ndarray  # (n, 2)
    magnifications: np.ndarray


class _Sheet(NamedTuple):
    """A rank's rows, and the first of the next rank's."""

    determinant: np.ndarray
    source_x: np.ndarray  # where each ray arrives
    source_y: np.ndarray


def _between_pixels(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return map_coordinates(values, places.T, order=1, mode="nearest")


def _joined(pieces: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Those that end where another starts become one. Their first two columns are places in pixels."""

    def joint(point: np.ndarray) -> tuple[float, ...]:
        return tuple(point[:2].round(_JOINT_DIGITS).tolist())

    starting = defaultdict(list)
    for piece in pieces:
        starting[joint(piece[0])].append(piece)
    ends = {joint(piece[-1]) for piece in pieces}
    curves = []
    for first in sorted(starting, key=ends.__contains__):  # an open curve must be followed from its start
        while starting[first]:
            parts = [starting[first].pop()]
            while (last := joint(parts[-1][-1])) != first and starting.get(last):
                parts.append(starting[last].pop())
            curve = np.concatenate([parts[0], *(part[1:] for part in parts[1:])])
            curves.append(_from_least_point(curve) if last == first else curve)
    return curves


def _from_least_point(loop: np.ndarray) -> np.ndarray:
    """So that it starts at the same point on any ranks."""
    least = np.lexsort(loop[:-1, :2].round(_JOINT_DIGITS).T)[0] if len(loop) > 1 else 0
    return np.concatenate([loop[least:-1], loop[: least + 1]])


def _length_and_start(curve: np.ndarray) -> tuple[float, ...]:
    length = np.hypot(*np.diff(curve[:, :2], axis=0).T).sum()
    return tuple(np.round([-length, *curve[0, :2]], _JOINT_DIGITS).tolist())


def _straddles(values: np.ndarray) -> np.ndarray:
    """For each square of pixel centers, whether some corners are above 0 and some are not."""
    above = values > 0
    first = above[:-1, :-1]
    return (first != above[1:, :-1]) | (first != above[:-1, 1:]) | (first != above[1:, 1:])


@dataclass(frozen=True)
class Rays:
    """Through one image, of which this rank has the rows from `start` on. Every rank must ask the same."""

    comm: Communicator
    convergence: np.ndarray
    deflection_x: np.ndarray
    deflection_y: np.ndarray
    shear_1: np.ndarray
    shear_2: np.ndarray
    start: int
    origin: np.ndarray
    spacing: np.ndarray
    is_periodic: bool

    def _positions(self, places: np.ndarray) -> np.ndarray:
        """From places in the pixels of the whole image."""
        return self.origin + (places + 0.5) * self.spacing

    def _arrivals(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = self.convergence.shape
        x = self.origin[0] + (self.start + np.arange(rows) + 0.5) * self.spacing[0]
        y = self.origin[1] + (np.arange(columns) + 0.5) * self.spacing[1]
        return x[:, None] - self.deflection_x, y - self.deflection_y

    @functools.cached_property
    def _sheet(self) -> _Sheet:
        convergence, comm = self.convergence, self.comm
        if self.is_periodic:  # the mean deflects nothing
            convergence = convergence - comm.sum(float(convergence.sum())) / comm.sum(convergence.size)
        own = (1 - convergence) ** 2 - self.shear_1**2 - self.shear_2**2, *self._arrivals()
        if comm.size == 1:
            return _Sheet(*own)
        later = comm.concatenate(np.full(min(len(convergence), 1), comm.rank)) > comm.rank
        return _Sheet(*(np.concatenate([each, comm.concatenate(each[:1])[later][:1]]) for each in own))

    @functools.cached_property
    def _curves(self) -> list[np.ndarray]:
        """With the place in pixels, and where its ray arrives. The longest comes first."""
        sheet, pieces = self._sheet, []
        if min(sheet.determinant.shape) > 1 and (sheet.determinant < 0).any():
            from contourpy import contour_generator

            for line in contour_generator(z=sheet.determinant.T, line_type="Separate", corner_mask=False).lines(0):
                places = np.asarray(line)
                arrivals = [_between_pixels(each, places) for each in (sheet.source_x, sheet.source_y)]
                pieces.append(np.column_stack([places[:, 0] + self.start, places[:, 1], *arrivals]))
        of_all_ranks = [piece for part in self.comm.allgather(pieces) for piece in part]
        return sorted(_joined(of_all_ranks), key=_length_and_start)

    @property
    def critical_curves(self) -> list[np.ndarray]:
        """As `Lens.critical_curves`."""
        return [self._positions(curve[:, :2]) for curve in self._curves]

    @property
    def caustics(self) -> list[np.ndarray]:
        """As `Lens.caustics`."""
        return [curve[:, 2:].copy() for curve in self._curves]

    def images_of(self, place: ArrayLike) -> PointImages:
        """As `Lens.images_of`."""
        sheet, source = self._sheet, checked_place(place, "a source's place")
        offset_x, offset_y = sheet.source_x - source[0], sheet.source_y - source[1]
        squares = np.argwhere(_straddles(offset_x) & _straddles(offset_y))
        corners = (squares[:, None, None] + _TRIANGLES).reshape(-1, 3, 2)
        x, y = (each[corners[..., 0], corners[..., 1]] for each in (offset_x, offset_y))
        next_x, next_y = np.roll(x, -1, axis=1), np.roll(y, -1, axis=1)
        areas = x * next_y - y * next_x  # that each edge spans with the source, twice
        # Two triangles judge their common edge alike, so a source on it lies in one of them, and not in both.
        rising = (y <= 0) & (next_y > 0) & (areas > 0)
        falling = (y > 0) & (next_y <= 0) & (areas < 0)
        holds = (rising.sum(axis=1) != falling.sum(axis=1)) & np.isfinite(areas).all(axis=1)
        weights = np.roll(np.abs(areas[holds]), -1, axis=1)  # of the corner opposite each edge
        places = (weights[..., None] * corners[holds]).sum(axis=1) / weights.sum(axis=1, keepdims=True)
        determinants = _between_pixels(sheet.determinant, places) if len(places) else np.empty(0)
        found = self.comm.concatenate(np.column_stack([places[:, 0] + self.start, places[:, 1], determinants]))
        found = found[np.argsort(np.abs(found[:, 2]), kind="stable")]
        with np.errstate(divide="ignore"):
            return PointImages(self._positions(found[:, :2]), 1 / found[:, 2])

    def lensed(self, source: Source, center: ArrayLike | None = None, width: float | None = None) -> np.ndarray:
        """As `Lens.lensed`."""
        x, y = self._arrivals()
        is_known = np.isfinite(x)
        brightness = brightness_of(source, center, width)
        values = brightness(np.where(is_known, x, self.origin[0]), np.where(is_known, y, self.origin[1]))
        return np.where(is_known, values, math.nan)
