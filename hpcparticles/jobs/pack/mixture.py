"""The kinds of shape in a packing, and the box that holds them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.types import Flags, Sizes
from hpcparticles.errors import InputError, plane_size, positive_number, whole_number
from hpcparticles.jobs.pack.shape import MOST_DISKS, RADIUS, Shape
from hpcparticles.spatial.box import LARGEST_COORDINATE, Box

ShapeLike: TypeAlias = str | ArrayLike | Sequence[str | ArrayLike]
_MOST_KINDS = 64
_LARGEST_SCALE = 1e30  # and its inverse the least, so that volumes stay far from overflow
_FRACTIONS_ROUNDING = 1e-3  # as of thirds that are written with four digits
_TRIED_ANGLES = 1441  # over half a circle, for a shape between close walls


def _is_one_shape(entry: object) -> bool:
    """As against a row of one."""
    if isinstance(entry, list | tuple):
        return bool(entry) and hasattr(entry[0], "__len__")
    return isinstance(entry, str) or getattr(entry, "ndim", 0) == 2


def positive_numbers(name: str, values: Sizes | None) -> list[float]:
    return [] if values is None else [positive_number(name, each) for each in np.ravel(values).tolist() or [values]]


@dataclass(frozen=True)
class Mixture:
    shapes: list[Shape]
    fractions: list[float]  # of the attempts

    @classmethod
    def parse(
        cls, shape: ShapeLike, scales: Sizes | None = None, fractions: Sizes | None = None, disks: int | None = None
    ) -> Mixture:
        disks = None if disks is None else whole_number("disks", disks, 1, MOST_DISKS)
        several = isinstance(shape, list | tuple) and bool(shape) and _is_one_shape(shape[0])
        shapes = [Shape.parse(each, disks) for each in (shape if several else [shape])]  # type: ignore[arg-type, union-attr]
        if disks and all(each.outline_gap is None for each in shapes):
            raise InputError(
                "disks applies to an ellipse, a spherocylinder, a polygon or an outline, and there is none"
            )
        factors = positive_numbers("each of the scales", scales) or [1.0]
        count = max(len(shapes), len(factors))
        if {len(shapes), len(factors)} - {1, count} or count > _MOST_KINDS:
            raise InputError(
                f"give one of the scales for each shape, up to {_MOST_KINDS}, not {len(factors)} for {len(shapes)}"
            )
        if not all(1 / _LARGEST_SCALE < factor < _LARGEST_SCALE for factor in factors):
            raise InputError(f"the scales are out of range: {factors}")
        shares = positive_numbers("each of the fractions", fractions) or [1 / count] * count
        if len(shares) != count or abs(sum(shares) - 1) > _FRACTIONS_ROUNDING:
            raise InputError(
                f"fractions must be {count} shares that add up to 1, one for each kind of shape, not {shares}"
            )
        if len({each.dims for each in shapes}) > 1:
            raise InputError("spheres do not mix with shapes in the plane")
        scaled = [shapes[kind % len(shapes)].scaled(factors[kind % len(factors)]) for kind in range(count)]
        return cls(scaled, [share / sum(shares) for share in shares])

    @property
    def dims(self) -> int:
        return self.shapes[0].dims

    @functools.cached_property
    def radius(self) -> float:
        return max(shape.radius for shape in self.shapes)

    @functools.cached_property
    def areas(self) -> np.ndarray:
        return np.array([shape.area for shape in self.shapes])

    @functools.cached_property
    def area(self) -> float:
        """Of the mean attempt."""
        return math.fsum(self.areas * self.fractions)

    @property
    def disks(self) -> np.ndarray:
        return np.concatenate([shape.disks for shape in self.shapes])

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *(len(shape.disks) for shape in self.shapes)])

    def container(self, size: Sizes, periodic: Flags) -> Box:
        sides = np.array(plane_size(size) if self.dims == 2 else positive_numbers("size", size))
        if len(sides) not in (1, self.dims) or sides.max() > LARGEST_COORDINATE:
            raise InputError(f"size must be one length or three, for spheres, and below 1e70, not {size!r}")
        flags = np.ravel(periodic)
        if flags.dtype.kind not in "biu" or len(flags) not in (1, self.dims):
            raise InputError(f"periodic must be one truth value or {self.dims}, not {periodic!r}")
        sides = np.resize(sides, self.dims)
        flags = np.resize(flags, self.dims).astype(bool)
        if (sides[flags] <= 2 * self.radius).any():
            raise InputError(f"the box is too small: each side must exceed the shape's diameter, {2 * self.radius:.6g}")
        if not all(_fits(shape, sides) for shape in self.shapes):
            raise InputError("the box is too small: a shape does not fit between its walls at any angle")
        return Box(np.zeros(self.dims), sides, periodic=tuple(flags.tolist()))


def _fits(shape: Shape, sides: np.ndarray) -> bool:
    if sides.min() > 2 * shape.radius or shape.dims == 3:
        return bool(sides.min() > 2 * shape.radius)
    rotated = np.exp(1j * np.linspace(0, np.pi, _TRIED_ANGLES))[:, None] * (shape.disks[:, 0] + 1j * shape.disks[:, 1])
    radii = shape.disks[:, RADIUS]
    widths = [(each + radii).max(axis=1) - (each - radii).min(axis=1) for each in (rotated.real, rotated.imag)]
    return bool(((widths[0] < sides[0]) & (widths[1] < sides[1])).any())
