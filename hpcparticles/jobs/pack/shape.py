"""Shapes made of disks: their bounding circle, area and symmetry."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.inputs.checks import real_array
from hpcparticles.jobs.pack import outlines
from hpcparticles.spatial.box import LARGEST_COORDINATE

CENTER, RADIUS = slice(0, 2), 2  # the columns of a disk
MOST_DISKS = 1000
NAMES = "disk, dimer, sphere, chain:K[:SPACING], ellipse:ASPECT, spherocylinder:ASPECT or polygon:SIDES"
_OUTLINES = ("ellipse", "spherocylinder", "polygon")
_MOST_SIDES, _MOST_ASPECT = 100, 100
_THIN_RATIO = 10  # of a shape's radius to its largest disk's
_ROUNDING = 1e-14  # relative, of a few operations
_SYMMETRY_TOLERANCE = 1e-13  # of the shape's radius: the rounding of centering it and of a rotation
_MOST_STEPS_PER_DISK = 10  # of the search for a bounding circle, which rounding could send round in a loop


@dataclass(frozen=True)
class Shape:
    disks: np.ndarray  # rows of x, y and radius, about the center of the least bounding circle
    radius: float
    area: float
    symmetry: int  # how many rotations bring it onto itself; 0 if all do
    dims: int = 2  # a sphere has 3, one disk, and its volume as its area
    # Of a shape that fills an outline: the greatest distance from that to the disks, and the share that they lack.
    outline_gap: float | None = None
    missing_area: float = 0

    @classmethod
    def parse(cls, shape: str | ArrayLike, count: int | None = None) -> Shape:
        """From a name, at unit size, or from rows of x, y and perhaps a radius. `count` disks fill an outline."""
        if isinstance(shape, str):
            return _named(shape, count)
        disks = to_host(real_array(shape, "shape")).astype(float)
        if not disks.size:
            raise InputError("the shape has no disks")
        disks = np.atleast_2d(disks)
        if disks.shape[1:] == (2,):
            if not 1 / LARGEST_COORDINATE < np.abs(disks).max() < LARGEST_COORDINATE:
                raise InputError("the corners of an outline must be finite, and not all at one place")
            return _filled_polygon(disks.tobytes(), count)
        if disks.ndim != 2 or disks.shape[1] != 3 or len(disks) > MOST_DISKS:
            raise InputError(
                f"a shape is up to {MOST_DISKS} rows of x, y and radius, or the x and y of an outline's corners, "
                f"not an array of shape {disks.shape}"
            )
        for row, disk in enumerate(disks):
            if not (np.abs(disk).max() < LARGEST_COORDINATE and disk[RADIUS] > 1 / LARGEST_COORDINATE):
                raise InputError(
                    f"disk {row} of the shape needs a finite center and a positive radius: {disk.tolist()}"
                )
        return cls.of(disks)

    @classmethod
    def of(cls, disks: np.ndarray) -> Shape:
        disks = disks - [*disks[0, CENTER], 0]
        disks -= [*bounding_circle(disks)[:2], 0]
        radius = float((np.hypot(disks[:, 0], disks[:, 1]) + disks[:, RADIUS]).max())
        return cls(disks, radius, union_area(disks), _symmetry(disks, radius))

    @classmethod
    def filling(cls, filling: outlines.Filling) -> Shape:
        # A test that meets the largest disks first ends soonest.
        shape = cls.of(filling.disks[np.argsort(-filling.disks[:, RADIUS], kind="stable")])
        return dataclasses.replace(shape, outline_gap=filling.gap, missing_area=max(1 - shape.area / filling.area, 0))

    def scaled(self, factor: float) -> Shape:
        return dataclasses.replace(
            self,
            disks=self.disks * factor,
            radius=self.radius * factor,
            area=self.area * factor**self.dims,
            outline_gap=self.outline_gap and self.outline_gap * factor,
        )

    @functools.cached_property
    def largest_disk(self) -> float:
        return float(self.disks[:, RADIUS].max())

    @property
    def is_thin(self) -> bool:
        return self.radius > _THIN_RATIO * self.largest_disk

    @functools.cached_property
    def arms(self) -> np.ndarray:
        return np.hypot(self.disks[:, 0], self.disks[:, 1])


@functools.lru_cache(maxsize=64)
def _filled_polygon(corners: bytes, count: int | None) -> Shape:
    return Shape.filling(outlines.any_polygon(np.frombuffer(corners).reshape(-1, 2), count))


@functools.lru_cache(maxsize=64)
def _named(name: str, count: int | None) -> Shape:
    if "{" in name:
        raise InputError(f"the braces in the shape {name} mark a parameter, whose values `sweep` must give")
    if name == "sphere":
        radius = (0.75 / math.pi) ** (1 / 3)
        return Shape(np.array([[0, 0, radius]]), radius, 1.0, 0, 3)
    if name.partition(":")[0] in _OUTLINES:
        filled = Shape.filling(_named_outline(name, count))
        return dataclasses.replace(filled.scaled(filled.area**-0.5), area=1.0)
    disks = _chain(name)
    return Shape.of(disks / math.sqrt(union_area(disks)))


def is_built_in(name: str) -> bool:
    return name in ("disk", "dimer", "sphere") or name.startswith(tuple(f"{each}:" for each in ("chain", *_OUTLINES)))


def _named_outline(name: str, count: int | None) -> outlines.Filling:
    kind, _, text = name.partition(":")
    try:
        number = float(text)
    except ValueError:
        raise InputError(f"shape must be {NAMES}, not {name!r}") from None
    if kind == "polygon":
        if not (number.is_integer() and 3 <= number <= _MOST_SIDES):
            raise InputError(f"a polygon has from 3 to {_MOST_SIDES} sides, not {text}")
        return outlines.regular_polygon(int(number), count)
    if not 1 <= number <= _MOST_ASPECT:
        raise InputError(f"the aspect in {name} is the length over the width, from 1 to {_MOST_ASPECT}")
    return outlines.ellipse(number, count) if kind == "ellipse" else outlines.spherocylinder(number, count)


def _chain(name: str) -> np.ndarray:
    try:
        kind, count, *rest = {"disk": "chain:1", "dimer": "chain:2"}.get(name, name).split(":")
        (spacing,) = map(float, rest or ["2"])
        length = int(count)
    except ValueError:
        kind = ""
    if kind != "chain":
        raise InputError(f"shape must be {NAMES}, not {name!r}")
    steps = np.arange(whole_number("the length of a chain", length, 1, MOST_DISKS)) - (length - 1) / 2
    return np.column_stack(
        [steps * positive_number("the spacing of a chain", spacing), np.zeros(length), np.ones(length)]
    )


def _tangent_circles(disks: np.ndarray) -> list[np.ndarray]:
    """The circles that one, two or three disks all touch from inside; for two, the least."""
    first, offsets = disks[0], disks[1:] - disks[0]
    if len(disks) == 1:
        return [first]
    if len(disks) == 2:
        distance = math.hypot(*offsets[0, CENTER])
        along = (distance + offsets[0, RADIUS]) / 2
        return [first + along * np.array([*offsets[0, CENTER] / distance, 1])] if distance else []
    if abs(np.linalg.det(offsets[:, CENTER])) <= _ROUNDING * np.abs(offsets[:, CENTER]).max() ** 2:
        return []
    # Apollonius: the center is linear in the radius, which leaves a quadratic.
    base = np.linalg.solve(offsets[:, CENTER], (offsets**2 @ [1, 1, -1]) / 2)
    slope = np.linalg.solve(offsets[:, CENTER], offsets[:, RADIUS])
    roots = np.roots([slope @ slope - 1, 2 * base @ slope, base @ base]).real
    return [first + np.array([*(base + slope * root), root]) for root in roots]


def bounding_circle(disks: np.ndarray) -> np.ndarray:
    """The least circle around disks. It rests on three at most; the one that sticks out most replaces one of them."""

    def reaches(circle: np.ndarray, some: np.ndarray) -> np.ndarray:
        return np.hypot(*(some[:, CENTER] - circle[CENTER]).T) + some[:, RADIUS]

    support, circle = [0], disks[0]
    for _ in range(_MOST_STEPS_PER_DISK * len(disks)):
        farthest = int(reaches(circle, disks).argmax())
        if reaches(circle, disks)[farthest] <= circle[RADIUS] * (1 + _ROUNDING):
            break
        choices = [[farthest, *others] for size in range(3) for others in itertools.combinations(support, size)]
        held = disks[[*support, farthest]]
        trials = [(reaches(each, held).max(), rows, each) for rows in choices for each in _tangent_circles(disks[rows])]
        radius, support, center = min(trials, key=lambda trial: trial[0])
        circle = np.array([*center[:2], radius])
    return circle


def union_area(disks: np.ndarray) -> float:
    """By Green's theorem, over the arcs that no other disk covers."""
    disks = np.unique(disks, axis=0)
    area = 0.0
    for row, (x, y, radius) in enumerate(disks):
        others = np.delete(disks, row, axis=0)
        offsets = others[:, CENTER] - [x, y]
        distances = np.hypot(*offsets.T)
        if (distances + radius <= others[:, RADIUS]).any():
            continue
        crossing = (distances < radius + others[:, RADIUS]) & (distances + others[:, RADIUS] > radius)
        bearings = np.arctan2(offsets[crossing, 1], offsets[crossing, 0])
        distances = distances[crossing]
        halves = np.arccos(
            np.clip((distances**2 + radius**2 - others[crossing, RADIUS] ** 2) / (2 * distances * radius), -1, 1)
        )
        cuts = np.sort(
            np.concatenate([[0, 2 * np.pi], (bearings - halves) % (2 * np.pi), (bearings + halves) % (2 * np.pi)])
        )
        from_bearing = abs(((cuts[1:] + cuts[:-1])[:, None] / 2 - bearings + np.pi) % (2 * np.pi) - np.pi)
        integrals = np.diff(radius * (radius * cuts + x * np.sin(cuts) - y * np.cos(cuts))) / 2
        area += integrals[~(from_bearing < halves).any(axis=1)].sum()
    return float(area)


def _symmetry(disks: np.ndarray, radius: float) -> int:
    if disks[:, RADIUS].max() >= radius * (1 - _ROUNDING):
        return 0
    centers = disks[:, 0] + 1j * disks[:, 1]
    outer = int((abs(centers) > _SYMMETRY_TOLERANCE * radius).sum())
    radius_misses = abs(disks[:, RADIUS, None] - disks[:, RADIUS])
    for order in range(outer, 1, -1):
        if outer % order:
            continue
        misses = abs(centers[:, None] * np.exp(2j * np.pi / order) - centers) + radius_misses
        if misses.min(axis=1).max() < _SYMMETRY_TOLERANCE * radius:
            return order
    return 1
