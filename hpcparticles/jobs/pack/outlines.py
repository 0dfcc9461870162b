"""Fills an outline with disks that touch it from inside. Points in the plane are complex numbers here."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.errors import InputError

# By default there are as many disks as bring the union this near to the outline, in a shape of unit area. The union
# then lacks at most 2/3 of that times the perimeter, or 0.2% of a compact shape's area.
_USUAL_GAP = 8e-4
_USUAL_CORNER_GAP = 2e-3  # for polygons, whose rounded corners raise the coverage that the gaps lower
_MOST_USUAL_DISKS = 200
_SAMPLES = 2000  # along an outline
_MOST_VERTICES = 5000
_TRIED_SPANS = 20
_ROWS_AT_ONCE = 16  # of a table over all samples, which then stays in the cache


class Filling(NamedTuple):
    disks: np.ndarray  # rows of x, y and radius
    outline: np.ndarray  # points along it
    area: float  # within it

    @property
    def gap(self) -> float:
        """The greatest distance from the outline to the disks."""
        centers = self.disks[:, 0] + 1j * self.disks[:, 1]
        return max(float((abs(self.outline[:, None] - centers) - self.disks[:, 2]).min(axis=1).max()), 0)


def _rows(centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return np.column_stack([centers.real, centers.imag, radii])


def _usual_count(at_unit_gap: float, gap: float) -> int:
    """The gap between two disks grows as the square of their distance."""
    return min(math.ceil(round(at_unit_gap / math.sqrt(gap), 3)) + 1, _MOST_USUAL_DISKS)


def _even_steps(count: int) -> np.ndarray:
    """From -1 to 1, and symmetric to the last bit."""
    return (2 * np.arange(count) - (count - 1)) / max(count - 1, 1)


def ellipse(aspect: float, count: int | None) -> Filling:
    long, short = math.sqrt(aspect / math.pi), 1 / math.sqrt(aspect * math.pi)
    angles = np.linspace(0, np.pi / 2, _SAMPLES)  # from the middle to a tip
    speeds = np.hypot(long * np.cos(angles), short * np.sin(angles))
    # Disks that touch the outline ds apart leave a gap of ds² / 8 times their excess of curvature. All are made equal.
    excess = np.maximum(long / (short * speeds) - long * short / speeds**3, 0)
    steps = np.sqrt(excess / 8) * speeds * angles[1]
    way = np.append(0, ((steps[1:] + steps[:-1]) / 2).cumsum())
    usual = _usual_count(2 * way[-1], _USUAL_GAP)

    def filling(span: float) -> Filling:
        places = span * _even_steps(count or usual)
        touching = np.sign(places) * np.interp(abs(places) * way[-1], way, angles)
        radii = short / long * np.hypot(long * np.cos(touching), short * np.sin(touching))
        centers = (long - short**2 / long) * np.sin(touching)
        return Filling(_rows(centers, radii), long * np.sin(angles) + 1j * short * np.cos(angles), 1)

    if (count or usual) >= usual:
        return filling(1)
    # A few disks come nearer to the outline if they stop short of the tips.
    return min(map(filling, np.linspace(1, 0, _TRIED_SPANS, endpoint=False)), key=lambda each: each.gap)


def spherocylinder(aspect: float, count: int | None) -> Filling:
    """`aspect` is its whole length over its width."""
    radius = 1 / math.sqrt(math.pi + 4 * (aspect - 1))
    half = (aspect - 1) * radius
    places = _even_steps(count or _usual_count(2 * half / math.sqrt(8 * radius), _USUAL_GAP))
    outline = np.append(np.linspace(0, half, _SAMPLES) + 1j * radius, half + radius)
    return Filling(_rows(half * places, np.full(len(places), radius)), outline, 1)


def regular_polygon(sides: int, count: int | None) -> Filling:
    """The largest disk, and a row of ever smaller ones toward each corner."""
    slope = math.tan(math.pi / sides)
    inner = 1 / math.sqrt(sides * slope)
    corners = math.hypot(inner, inner * slope) * np.exp(2j * np.pi * np.arange(sides) / sides)
    # Neighbors leave a gap of (slope Δ√radius)² / 2. The last disk of a row leaves the same one in its corner.
    last_step = slope * math.sqrt(inner / 2 / (abs(corners[0]) - inner))
    if count is None:
        in_a_row = slope * math.sqrt(inner / 2 / _USUAL_CORNER_GAP) - last_step
        count = 1 + sides * min(max(math.ceil(in_a_row), 1), _MOST_USUAL_DISKS // sides)
    disks = [np.array([[0, 0, inner]])]
    for number, corner in enumerate(corners):
        length = len(range(number, count - 1, sides))
        shares = (1 - np.arange(1, length + 1) / (length + last_step)) ** 2
        disks.append(_rows(corner * (1 - shares), inner * shares))
    return Filling(np.concatenate(disks), np.append(_along(corners)[0], corners), 1)


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return (first.conj() * second).imag


def _along(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points at even steps along a polygon that winds counterclockwise, and the inward normals there."""
    edges = np.roll(corners, -1) - corners
    ends = abs(edges).cumsum()
    ways = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * ends[-1]
    rows = np.searchsorted(ends, ways)
    directions = edges[rows] / abs(edges[rows])
    return corners[rows] + edges[rows] - (ends[rows] - ways) * directions, 1j * directions


def _simple_polygon(vertices: np.ndarray) -> tuple[np.ndarray, float]:
    """Its distinct corners, counterclockwise about their mean, and its area."""
    corners = vertices[:, 0] + 1j * vertices[:, 1]
    corners = corners[corners != np.roll(corners, 1)]
    if not 3 <= len(corners) <= _MOST_VERTICES:
        raise InputError(f"an outline needs from 3 to {_MOST_VERTICES} distinct corners, and this has {len(corners)}")
    corners = corners - corners.mean()
    ends = np.roll(corners, -1)
    for row, (start, end) in enumerate(zip(corners, ends)):
        parts_them = np.sign(_cross(end - start, corners - start)) * np.sign(_cross(end - start, ends - start)) < 0
        parted = np.sign(_cross(ends - corners, start - corners)) * np.sign(_cross(ends - corners, end - corners)) < 0
        crosses = parts_them & parted
        crosses[[row - 1, row, (row + 1) % len(corners)]] = False
        if crosses.any():
            raise InputError(
                f"the outline crosses itself, in edges {row} and {crosses.argmax()}; list its corners in order"
            )
    area = float(_cross(corners, ends).sum() / 2)
    if abs(area) <= abs(corners).max() ** 2 / _SAMPLES:
        raise InputError("the outline encloses too little area to be filled with disks")
    return corners if area > 0 else corners[::-1], abs(area)


def _inscribed_disks(corners: np.ndarray, points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest disk that touches each point from inside."""
    radii = np.full(len(points), np.inf)
    others = np.append(points, corners)
    for some in np.array_split(others[:, None], len(others) // _ROWS_AT_ONCE):
        # The disk through both points, if the other lies inward.
        x, y = some.real - points.real, some.imag - points.imag
        heights, squares = 2 * (normals.real * x + normals.imag * y), x**2 + y**2
        is_inward = heights > np.sqrt(squares) / _SAMPLES
        through_both = np.divide(squares, heights, out=np.full_like(squares, np.inf), where=is_inward)
        radii = np.minimum(radii, through_both.min(axis=0))
    centers = points + radii * normals
    for start, edge in zip(corners, np.roll(corners, -1) - corners):  # it may bulge out between two of those points
        nearest = start + edge * np.clip(((centers - start) / edge).real, 0, 1)
        radii = np.minimum(radii, abs(centers - nearest))
    return centers, radii


def any_polygon(vertices: np.ndarray, count: int | None) -> Filling:
    """After the largest disk, each is the one that most lowers the sum of the squared gaps along the outline."""
    corners, area = _simple_polygon(vertices)
    points, normals = _along(corners)
    centers, radii = _inscribed_disks(corners, points, normals)
    squares = np.maximum(abs(points[:, None] - centers) - radii, 0) ** 2  # by point and disk
    chosen = [int(radii.argmax())]
    least = squares[:, chosen[0]].copy()
    gains = np.maximum(least[:, None] - squares, 0).sum(axis=0)
    near_enough = 0 if count else _USUAL_CORNER_GAP**2 * area
    while len(chosen) < (count or _MOST_USUAL_DISKS) and np.quantile(least, 0.99) >= near_enough:
        gains[chosen] = -np.inf
        chosen.append(int(gains.argmax()))
        rows = np.flatnonzero(squares[:, chosen[-1]] < least)
        gains -= np.maximum(least[rows, None] - squares[rows], 0).sum(axis=0)
        least[rows] = squares[rows, chosen[-1]]
        gains += np.maximum(least[rows, None] - squares[rows], 0).sum(axis=0)
    return Filling(_rows(centers[chosen], radii[chosen]), np.append(points, corners), area)
