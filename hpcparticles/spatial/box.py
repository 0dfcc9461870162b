"""Axis-aligned boxes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.errors import InputError
from hpcparticles.spatial.periodic import nearest_image

# Squared distances and volumes must stay far from overflow.
LARGEST_COORDINATE = 1e70
_LEAST_RELATIVE_SIDE = 1e-3  # of a box around one place, over its coordinates, so that rounding leaves it a size
_REGION_SLACK = 1e-12  # relative; far above the rounding of an offset from a region's center
_NO_PERIOD = 1e300
_CHUNK_BOUNDS = {4: "spatial.chunk_bounds_float32", 8: "spatial.chunk_bounds_float64"}


@dataclass(frozen=True)
class Box:
    lo: np.ndarray
    hi: np.ndarray
    periodic: tuple[bool, ...] = ()  # for each axis; empty stands for none

    def __post_init__(self) -> None:
        object.__setattr__(self, "periodic", tuple(self.periodic) or (False,) * len(self.lo))

    @classmethod
    def parse(cls, value: object, dims: int, periodic: tuple[bool, ...] = (), name: str = "box") -> Box:
        """From a side length L, a pair (lo, hi), or the corners in one flat list."""
        if type(value) in (int, float) and 0 < cast(float, value) < LARGEST_COORDINATE:
            return cls(np.zeros(dims), np.array([value] * dims, float), periodic)
        try:
            if isinstance(value, tuple | list) and len(value) == 2:
                value = [np.full(dims, to_host(corner), float) for corner in value]
            numbers = np.asarray(to_host(value), dtype=float)
            if numbers.size == 1:
                numbers = np.array([0.0] * dims + [numbers.item()] * dims)
            lo, hi = numbers.reshape(2, dims)
        except (TypeError, ValueError):
            edges = ", or three edges" if name == "box" else ""
            raise InputError(f"{name} must be one side length, or two corners of {dims} numbers each{edges}") from None
        sides = zip(lo.tolist(), hi.tolist())
        if not all(-LARGEST_COORDINATE < low < high < LARGEST_COORDINATE for low, high in sides):
            raise InputError(f"{name} must be finite, with its upper corner above its lower one on every axis")
        return cls(lo.copy(), hi.copy(), periodic)

    @property
    def size(self) -> np.ndarray:
        return self.hi - self.lo

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.size))

    @property
    def wraps(self) -> bool:
        return any(self.periodic)

    @property
    def periods(self) -> np.ndarray:
        """0 along an open axis."""
        return np.where(self.periodic, self.size, 0)

    @property
    def least_period(self) -> float:
        return min(itertools.compress(self.size.tolist(), self.periodic), default=_NO_PERIOD)

    def holds(self, other: Box) -> bool:
        return bool((self.lo <= other.lo).all() and (other.hi <= self.hi).all())

    def corners(self) -> np.ndarray:
        return np.array(list(itertools.product(*zip(self.lo, self.hi))))

    def thickened(self) -> Box:
        """The box with its flat sides, if any, as long as its longest one."""
        length = self.size.max() or max(1.0, _LEAST_RELATIVE_SIDE * np.abs(self.lo).max())
        padding = np.where(self.size > 0, 0, length / 2)
        return Box(self.lo - padding, self.hi + padding, self.periodic)

    def image_shifts(self) -> np.ndarray:
        """The shift, in three dimensions, of each periodic image that touches the box. No shift comes first."""
        steps = itertools.product(*((0, -1, 1) if periodic else (0,) for periodic in self.periodic))
        shifts = np.zeros((3 ** sum(self.periodic), 3))
        shifts[:, : len(self.lo)] = np.array(list(steps)) * self.size
        return shifts

    def contains(self, backend: Backend, points: Array) -> Array:
        """Whether each point is between the walls of the open axes."""
        lo = backend.asarray(np.where(self.periodic, -np.inf, self.lo))
        hi = backend.asarray(np.where(self.periodic, np.inf, self.hi))
        return cast(Array, ((points >= lo) & (points <= hi)).all(axis=1))

    def wrap(self, backend: Backend, points: Array, in_place: bool = False) -> Array:
        """The points, in [lo, hi) along the periodic axes. Those inside keep every bit."""
        wrapped = points if in_place else points.copy()
        corners = backend.asarray(np.where(self.periodic, [self.lo, self.hi], [[-np.inf], [np.inf]]))
        for rows in backend.launch_slices(len(points)):
            backend.launch("spatial.wrap_points", len(wrapped[rows]), wrapped[rows], len(self.lo), corners)
        return wrapped


def periodic_axes(value: object, dims: int) -> tuple[bool, ...]:
    """From one flag for all axes, or one for each."""
    if value is None or isinstance(value, bool):
        return (bool(value),) * dims
    flags = to_host(value)
    if flags.dtype.kind not in "biu" or flags.shape not in ((), (dims,)):
        raise InputError(f"periodic must be True, False or one flag for each of the {dims} axes, not {value!r}")
    return tuple(map(bool, flags.tolist())) if flags.ndim else (bool(flags),) * dims


def bounding_box(backend: Backend, points: Array) -> Box:
    """Inside out if there are no points, and NaN if one is not finite."""
    count, dims = points.shape
    chunk = backend.tuning.pass_rows
    parts = []
    for rows in backend.launch_slices(count):
        part = points[rows]
        bounds = backend.xp.empty((-(-len(part) // chunk), 2, 3))
        backend.launch(_CHUNK_BOUNDS[points.itemsize], len(bounds), part, len(part), dims, chunk, bounds)
        parts.append(to_host(bounds))
    if not parts:
        return Box(np.full(dims, np.inf), np.full(dims, -np.inf))
    corners = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if len(corners) == 1:
        return Box(corners[0, 0, :dims], corners[0, 1, :dims])
    return Box(corners[:, 0, :dims].min(axis=0), corners[:, 1, :dims].max(axis=0))


def in_three_dimensions(backend: Backend, points: Array) -> Array:
    if points.shape[1] == 3:
        return points
    padded = backend.xp.zeros((len(points), 3))
    padded[:, : points.shape[1]] = points
    return padded


class Region(NamedTuple):
    """An upright box, in whichever periodic image."""

    center: np.ndarray
    half: np.ndarray
    periods: np.ndarray

    @classmethod
    def of(cls, box: Box, center: np.ndarray, half: np.ndarray) -> Region:
        slack = _REGION_SLACK * (half + np.abs(center) + box.size)
        wrapped = np.where(box.periodic, box.lo + (center - box.lo) % box.size, center)
        return cls(wrapped, half + slack, box.periods)

    def covers(self, box: Box) -> bool:
        walls = (self.center - self.half <= box.lo) & (box.hi <= self.center + self.half)
        return bool(np.where(box.periodic, 2 * self.half >= box.size, walls).all())

    def is_within(self, box: Box) -> bool:
        """Whether it is clear of the open walls."""
        return bool((((self.center - self.half > box.lo) & (self.center + self.half < box.hi)) | box.periodic).all())

    def meets(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """For each of some boxes."""
        offsets = nearest_image((lo + hi) / 2 - self.center, self.periods)
        return np.asarray((np.abs(offsets) <= self.half + (hi - lo) / 2).all(axis=1))

    def rows(self, backend: Backend, points: Array) -> Array:
        """All that lie in it, and perhaps others."""
        marks = backend.xp.empty(len(points), np.uint8)
        kernel = f"spatial.mark_in_region_float{8 * points.itemsize}"
        chunk = backend.tuning.pass_rows
        for rows in backend.launch_slices(len(points)):
            count = rows.stop - rows.start
            backend.launch(kernel, -(-count // chunk), points[rows], count, chunk, self, marks[rows])
        return backend.xp.flatnonzero(marks.view(bool))
