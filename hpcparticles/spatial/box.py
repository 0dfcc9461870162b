"""Axis-aligned boxes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.errors import InputError

# Squared distances and volumes must stay far from overflow.
LARGEST_COORDINATE = 1e70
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
        try:
            if isinstance(value, tuple | list) and len(value) == 2:
                value = [np.broadcast_to(to_host(corner), dims) for corner in value]
            numbers = np.asarray(to_host(value), dtype=float)
            lo, hi = (np.zeros(dims), np.full(dims, numbers.item())) if numbers.size == 1 else numbers.reshape(2, dims)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one side length, or two corners of {dims} numbers each") from None
        if not (np.abs([lo, hi]).max() < LARGEST_COORDINATE and (hi > lo).all()):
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
    def least_period(self) -> float:
        return float(self.size[list(self.periodic)].min(initial=1e300))

    def holds(self, other: Box) -> bool:
        return bool((self.lo <= other.lo).all() and (other.hi <= self.hi).all())

    def corners(self) -> np.ndarray:
        return np.array(list(itertools.product(*zip(self.lo, self.hi))))

    def thickened(self) -> Box:
        """The box with its flat sides, if any, as long as its longest one."""
        length = self.size.max() or max(1.0, 1e-3 * np.abs(self.lo).max())
        padding = np.where(self.size > 0, 0, length / 2)
        return Box(self.lo - padding, self.hi + padding, self.periodic)

    def image_shifts(self) -> np.ndarray:
        """The shift, in three dimensions, of each periodic image that touches the box. No shift comes first."""
        steps = itertools.product(*((0, -1, 1) if periodic else (0,) for periodic in self.periodic))
        return np.pad(np.array(list(steps)) * self.size, ((0, 0), (0, 3 - len(self.lo))))

    def contains(self, backend: Backend, points: Array) -> Array:
        """Whether each point is between the walls of the open axes."""
        lo, hi = (
            backend.asarray(np.where(self.periodic, past, wall))
            for wall, past in ((self.lo, -np.inf), (self.hi, np.inf))
        )
        return cast(Array, ((points >= lo) & (points <= hi)).all(axis=1))

    def wrap(self, backend: Backend, points: Array, in_place: bool = False) -> Array:
        """The points, in [lo, hi) along the periodic axes. Those inside keep every bit."""
        wrapped, corners = (
            points if in_place else points.copy(),
            backend.asarray(np.where(self.periodic, [self.lo, self.hi], [[-np.inf], [np.inf]])),
        )
        for piece in backend.pieces(len(points)):
            backend.launch("spatial.wrap_points", len(wrapped[piece]), wrapped[piece], len(self.lo), corners)
        return wrapped


def periodic_axes(value: object, dims: int) -> tuple[bool, ...]:
    """From one flag for all axes, or one for each."""
    flags = to_host(False if value is None else value)
    if flags.dtype.kind not in "biu" or flags.shape not in ((), (dims,)):
        raise InputError(f"periodic must be True, False or one flag for each of the {dims} axes, not {value!r}")
    return tuple(np.broadcast_to(flags.astype(bool), dims).tolist())


def bounding_box(backend: Backend, points: Array) -> Box:
    """Inside out if there are no points, and NaN if one is not finite."""
    count, dims = points.shape
    chunk = backend.tuning.pass_rows
    parts = []
    for piece in backend.pieces(count):
        part = points[piece]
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
        slack = 1e-12 * (half + np.abs(center) + box.size)
        return cls(
            np.where(box.periodic, box.lo + (center - box.lo) % box.size, center), half + slack, box.size * box.periodic
        )

    def covers(self, box: Box) -> bool:
        walls = (self.center - self.half <= box.lo) & (box.hi <= self.center + self.half)
        return bool(np.where(box.periodic, 2 * self.half >= box.size, walls).all())

    def is_within(self, box: Box) -> bool:
        """Whether it is clear of the open walls."""
        return bool((((self.center - self.half > box.lo) & (self.center + self.half < box.hi)) | box.periodic).all())

    def meets(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """For each of some boxes."""
        offsets = (lo + hi) / 2 - self.center
        offsets -= self.periods * np.rint(offsets / np.where(self.periods > 0, self.periods, np.inf))
        return np.asarray((np.abs(offsets) <= self.half + (hi - lo) / 2).all(axis=1))

    def rows(self, backend: Backend, points: Array) -> Array:
        """All that lie in it, and perhaps others."""
        marks = backend.xp.empty(len(points), np.uint8)
        kernel, chunk = f"spatial.mark_in_region_float{8 * points.itemsize}", backend.tuning.pass_rows
        backend.launch(kernel, -(-len(points) // chunk), points, len(points), chunk, self, marks)
        return backend.xp.flatnonzero(marks.view(bool))
