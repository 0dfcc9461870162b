"""Where rays go: critical curves, caustics and the images of a point."""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import map_coordinates

from hpcparticles.errors import InputError
from hpcparticles.jobs.lens.fields import mean_convergence
from hpcparticles.jobs.lens.sources import Sky, Source, brightness_of
from hpcparticles.parallel.communicator import Communicator

# The corners of the two triangles of a square, both counterclockwise.
_TRIANGLES = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]])
# A square is searched in so many parts along each side. A map that is linear in each part folds falsely where the
# magnification passes about so many times the lens's radius in pixels.
_PARTS = 16
_SQUARES_AT_ONCE = 1024
_BULGE = 0.5  # in pixels, by which a square's rays may pass its corners'; a change of 2 in a derivative gives that
_MOST_REPEATS = 400  # of a periodic image, that are searched for the images of one point
_JOINT_DIGITS = 6  # of a pixel, to which two ranks agree on where a curve crosses from one to the other


class PointImages(NamedTuple):
    """The images of a point source, the brightest first. A mirror image has a negative magnification."""

    positions: np.ndarray  # (n, 2)
    magnifications: np.ndarray


class _Sheet(NamedTuple):
    """The map from where rays pass to where they arrive, on a rank's rows and the first of the next rank's."""

    source_x: np.ndarray
    source_y: np.ndarray
    xx: np.ndarray  # its derivatives
    xy: np.ndarray
    yy: np.ndarray

    def arrivals(self, squares: np.ndarray, u: np.ndarray, v: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """Along x and y, by square of pixel centers, at these shares of its sides. It is exact for a quadratic map."""
        sums = np.zeros((2, len(squares), *np.broadcast(u, v).shape))
        for i, j in itertools.product((0, 1), repeat=2):
            x, y, xx, xy, yy = (each[squares[:, 0] + i, squares[:, 1] + j, None, None] for each in self)
            weights = (u if i else 1 - u) * (v if j else 1 - v)
            half_x, half_y = (u - i) * spacing[0] / 2, (v - j) * spacing[1] / 2
            sums[0] += weights * (x + xx * half_x + xy * half_y)
            sums[1] += weights * (y + xy * half_x + yy * half_y)
        return sums

    def passages(self, source: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places in pixels of the rays that arrive at a point, and the determinants of the map there."""
        offsets = self.source_x - source[0], self.source_y - source[1]
        near = _squares_about_zero(offsets, _BULGE * spacing.max())
        shares, parts = np.linspace(0, 1, _PARTS + 1), [np.empty((0, 2))]
        for first in range(0, len(near), _SQUARES_AT_ONCE):
            squares = near[first : first + _SQUARES_AT_ONCE]
            arrivals = self.arrivals(squares, shares[:, None], shares, spacing)
            numbers, within = _zeros_of(arrivals - source[:, None, None, None])
            parts.append(squares[numbers] + within / _PARTS)
        places = np.concatenate(parts)
        xx, xy, yy = (_between_pixels(each, places) for each in (self.xx, self.xy, self.yy))
        return places, xx * yy - xy**2


def _between_pixels(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return map_coordinates(values, places.T, order=1, mode="nearest")


def _joined(pieces: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Those that end where another starts become one. Their first two columns are places in pixels."""

    def joint(point: np.ndarray) -> tuple[float, ...]:
        return round(float(point[0]), _JOINT_DIGITS), round(float(point[1]), _JOINT_DIGITS)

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
    steps = curve[1:] - curve[:-1]
    length = np.hypot(steps[:, 0], steps[:, 1]).sum()
    return tuple(round(float(each), _JOINT_DIGITS) for each in (-length, curve[0, 0], curve[0, 1]))


def _at_any_corner(flags: np.ndarray) -> np.ndarray:
    """For each square of the last two axes."""
    pairs = flags[..., 1:, :] | flags[..., :-1, :]
    return pairs[..., 1:] | pairs[..., :-1]


def _squares_about_zero(offsets: Iterable[np.ndarray], margin: float) -> np.ndarray:
    """The indices of those whose corners, with the margin, span 0 in both offsets."""
    spans = [_at_any_corner(each > -margin) & _at_any_corner(each <= margin) for each in offsets]
    return np.argwhere(spans[0] & spans[1])


def _zeros_of(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of small grids of two offsets, which are linear in each triangle: the number of the grid, and the place in it."""
    squares = _squares_about_zero(offsets, 0)
    grids = np.repeat(squares[:, 0], len(_TRIANGLES))
    corners = (squares[:, None, None, 1:] + _TRIANGLES).reshape(-1, 3, 2)
    x, y = offsets[:, grids[:, None], corners[..., 0], corners[..., 1]]
    next_x, next_y = np.roll(x, -1, axis=1), np.roll(y, -1, axis=1)
    areas = x * next_y - y * next_x  # that each edge spans with the zero, twice
    # Two triangles judge their common edge alike, so a zero on it lies in one of them, and not in both.
    rising = (y <= 0) & (next_y > 0) & (areas > 0)
    falling = (y > 0) & (next_y <= 0) & (areas < 0)
    holds = rising.sum(axis=1) != falling.sum(axis=1)
    weights = np.roll(np.abs(areas[holds]), -1, axis=1)  # of the corner opposite each edge
    return grids[holds], (weights[..., None] * corners[holds]).sum(axis=1) / weights.sum(axis=1, keepdims=True)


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
    sky: Sky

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
        if self.is_periodic:
            convergence = convergence - mean_convergence(comm, convergence[None])
        own = *self._arrivals(), 1 - convergence - self.shear_1, -self.shear_2, 1 - convergence + self.shear_1
        if comm.size == 1:
            return _Sheet(*own)
        later = comm.concatenate(np.full(min(len(convergence), 1), comm.rank)) > comm.rank
        return _Sheet(*(np.concatenate([each, comm.concatenate(each[:1])[later][:1]]) for each in own))

    @functools.cached_property
    def _curves(self) -> list[np.ndarray]:
        """With the place in pixels, and where its ray arrives. The longest comes first."""
        sheet, pieces = self._sheet, []
        determinant = sheet.xx * sheet.yy - sheet.xy**2
        if min(determinant.shape) > 1 and (determinant < 0).any():
            from contourpy import contour_generator

            lines = contour_generator(z=determinant.T, line_type="Separate", corner_mask=False).lines(0)
            places = np.concatenate([np.empty((0, 2)), *lines])
            arrivals = [_between_pixels(each, places) for each in (sheet.source_x, sheet.source_y)]
            points = np.column_stack([places[:, 0] + self.start, places[:, 1], *arrivals])
            pieces = np.split(points, np.cumsum([len(line) for line in lines], dtype=int))[:-1]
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
        source = self.sky.place(place, "place")
        sheet, shifts = self._sheet, np.zeros((1, 2))
        if self.is_periodic:
            periods = self.spacing * [self.comm.sum(len(self.convergence)), self.convergence.shape[1]]
            sheet, shifts = self._whole_period(periods), self._shifts_toward(source, periods)
        parts = [np.empty((0, 3))]
        for shift in shifts:
            places, determinants = sheet.passages(source - shift, self.spacing)
            parts.append(np.column_stack([self._positions(places + np.array([self.start, 0])) + shift, determinants]))
        found = self.comm.concatenate(np.concatenate(parts))
        found = found[np.argsort(np.abs(found[:, 2]), kind="stable")]
        with np.errstate(divide="ignore"):
            return PointImages(found[:, :2], 1 / found[:, 2])

    def _whole_period(self, periods: np.ndarray) -> _Sheet:
        """With the first row and the first column once more, beyond the last."""
        maps = np.array(self._sheet)
        first_row = self.comm.concatenate(maps[:, :1].swapaxes(0, 1))[0, :, None].copy()
        first_row[0] += periods[0]
        if 0 < len(self.convergence) == maps.shape[1]:  # no later rank has rows
            maps = np.concatenate([maps, first_row], axis=1)
        maps = np.concatenate([maps, maps[..., :1]], axis=2)
        maps[1, :, -1] += periods[1]
        return _Sheet(*maps)

    def _shifts_toward(self, source: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """To those repeats of a periodic image whose rays may reach the source."""
        greatest = [np.abs(each).max(initial=0) for each in (self.deflection_x, self.deflection_y)]
        reach = self.comm.max(np.array(greatest)) + (1 + _BULGE) * self.spacing.max()
        first, last = ((source - self.origin + each) // periods for each in (-reach, reach))
        if (last - first + 1).prod() > _MOST_REPEATS:
            raise InputError(
                f"rays are deflected by {(reach / periods).max():.3g} periods of the image, so a point has too many "
                "images to list; is the `critical_density` in the image's units?"
            )
        return (first + np.indices((last - first + 1).astype(int)).reshape(2, -1).T) * periods

    def lensed(self, source: Source, center: ArrayLike | None = None, width: float | str | None = None) -> np.ndarray:
        """As `Lens.lensed`."""
        x, y = self._arrivals()
        is_known = np.isfinite(x)
        brightness = brightness_of(self.sky, source, center, width)
        values = brightness(np.where(is_known, x, self.origin[0]), np.where(is_known, y, self.origin[1]))
        return np.where(is_known, values, math.nan)
