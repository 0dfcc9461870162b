"""What nodes and stencils ask of a domain, and the domain under a signed distance function.

Points have three columns here, with zeros for z in the plane.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.errors import InputError
from hpcparticles.inputs.checks import real_array
from hpcparticles.spatial.box import Box

Function = Callable[[np.ndarray], ArrayLike]
SLACK = 3e-7  # of the greatest coordinate: a few roundings in the single precision of an STL file
_DIFFERENCE_STEP = 1e-6  # of the shape's size; near the cube root of the rounding, as central differences want
_PROBES = 12  # of a function's slope, along each axis
_NEWTON_STEPS = 12
_ON_BOUNDARY = 1e-11  # of the greatest coordinate
_MOST_MARCHING_STEPS = 200  # along a segment, which thus sees gaps down to a 200th of its length


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(vectors, vectors))


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", first, second)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Zero stays zero."""
    return vectors / np.maximum(lengths(vectors), np.finfo(float).tiny)[..., None]


def padded(points: np.ndarray) -> np.ndarray:
    full = np.zeros((len(points), 3))
    full[:, : points.shape[1]] = points
    return full


def place_text(point: np.ndarray) -> str:
    return f"({', '.join(f'{each + 0.0:.6g}' for each in point)})"


def evaluated(function: Function, points: np.ndarray, name: str) -> np.ndarray:
    """A user's function, with one finite number for each point."""
    if not len(points):
        return np.empty(0)
    values = to_host(real_array(function(points.copy()), f"what {name} returns"))
    if values.shape not in ((), (len(points),)):
        raise InputError(f"{name} must return one number for each of {len(points)} points, not shape {values.shape}")
    values = np.array(np.broadcast_to(values, len(points)), float)
    if not np.isfinite(values).all():
        raise InputError(f"{name} is not finite at {place_text(points[np.isfinite(values).argmin()])}")
    return values


class Chain(NamedTuple):
    """A ring's stretch between two corners, or a sharp edge of a surface. Normals and patches are of its segments."""

    points: np.ndarray
    normals: np.ndarray
    patches: np.ndarray
    is_loop: bool  # with no corner


class Shape(ABC):
    def __init__(self, lo: np.ndarray, hi: np.ndarray) -> None:
        self.dims = len(lo)
        self.lo, self.hi = lo, hi
        self.size = float((hi - lo).max())
        self.magnitude = float(np.abs([lo, hi]).max())

    @abstractmethod
    def feet(self, points: np.ndarray, reaches: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The nearest points of the boundary, and whether each is within reach. Those that are not stay."""

    @abstractmethod
    def contains(self, points: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def faces(self, feet: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The outward normals at points of the boundary, and their patches if the shape has any."""

    @abstractmethod
    def detours(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The cosine between the normals where each segment leaves the shape and where it comes back, or else 1."""

    def chains(self, spacing: Callable[[np.ndarray], np.ndarray]) -> list[Chain]:
        return []


class Implicit(Shape):
    """Where a function is negative. With `clips`, only within the box."""

    def __init__(self, function: Function, box: Box, clips: bool) -> None:
        super().__init__(box.lo, box.hi)
        self._function = function
        self._clips = False
        # A function that is steeper than a distance would hide the boundary, so it is scaled down.
        self._slope = 1.0
        shares = (np.indices((_PROBES,) * self.dims).reshape(self.dims, -1).T + 0.5) / _PROBES
        self._slope = max(float(lengths(self._gradients(padded(box.lo + shares * box.size))).max()), 1)
        self._clips = clips

    def _values(self, points: np.ndarray) -> np.ndarray:
        own = points[:, : self.dims]
        values = evaluated(self._function, own, "the function of `domain`") / self._slope
        if self._clips:
            for column, lo, hi in zip(own.T, self.lo, self.hi):
                values = np.maximum(values, np.maximum(lo - column, column - hi))
        return values

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        step = _DIFFERENCE_STEP * self.size
        rises = [self._values(points + way) - self._values(points - way) for way in step * np.eye(3)[: self.dims]]
        return padded(np.column_stack(rises) / (2 * step))

    def feet(self, points: np.ndarray, reaches: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        feet, values = points.copy(), self._values(points)
        is_near = abs(values) < reaches
        rows = np.flatnonzero(is_near)
        values = values[rows]
        for _ in range(_NEWTON_STEPS):
            is_off = abs(values) > _ON_BOUNDARY * self.magnitude
            rows, values = rows[is_off], values[is_off]
            gradients = self._gradients(feet[rows])
            gradients[lengths(gradients) < _DIFFERENCE_STEP, 0] = 1  # on a ridge, either way leads down
            feet[rows] -= gradients * (values / dots(gradients, gradients))[:, None]
            values = self._values(feet[rows])
        return feet, is_near

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self._values(points) < 0

    def faces(self, feet: np.ndarray) -> tuple[np.ndarray, None]:
        return unit(self._gradients(feet)), None

    def detours(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """By sphere tracing from each end, to the first point outside."""
        exits, leaves = self._traced(starts, ends)
        entries, _ = self._traced(ends[leaves], starts[leaves])
        cosines = np.ones(len(starts))
        cosines[leaves] = dots(self.faces(exits[leaves])[0], self.faces(entries)[0])
        return cosines

    def _traced(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spans, ways = lengths(ends - starts), unit(ends - starts)
        gone, leaves = np.zeros(len(starts)), np.zeros(len(starts), bool)
        rows, depths = np.arange(len(starts)), -self._values(starts)
        while len(rows):
            ahead = gone[rows] + np.maximum(depths, spans[rows] / _MOST_MARCHING_STEPS)
            rows, ahead = rows[ahead < spans[rows]], ahead[ahead < spans[rows]]
            depths = -self._values(starts[rows] + ways[rows] * ahead[:, None])
            gone[rows] = ahead
            is_inside = depths >= -SLACK * self.magnitude
            leaves[rows[~is_inside]] = True
            rows, depths = rows[is_inside], depths[is_inside]
        return starts + ways * gone[:, None], leaves
