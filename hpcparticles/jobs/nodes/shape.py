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
_SHALLOW = 0.1  # a slope under which the function cannot be meant as a distance
_NEWTON_STEPS = 12
_ON_BOUNDARY = 1e-11  # of the greatest coordinate
_MOST_MARCHING_STEPS = 200  # along a segment
_INTO_GAP = 30  # in slacks: from a bank, so that a line at two degrees to it is clearly outside


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(dots(vectors, vectors))


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i", first, second)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Zero stays zero."""
    return vectors / np.maximum(lengths(vectors), np.finfo(float).tiny)[..., None]


def mean_normals(sums: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Where two parts touch, their normals cancel, and the first stands for all."""
    return np.where(lengths(sums)[:, None] > SLACK, unit(sums), firsts)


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
    given = function(points.copy())
    values = to_host(real_array(given, f"what {name} returns"))
    if getattr(given, "dtype", None) == np.dtype(bool):
        raise InputError(f"{name} must return distances, not True or False")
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
        probes = padded(box.lo + shares * box.size)
        slope = float(lengths(self._gradients(probes)).max())
        # A shallow one is scaled up, unless it levels off, and so may be steep between the probes.
        is_shallow = slope < _SHALLOW and abs(self._values(probes)).max() < 2 * slope * self.size
        self._slope = slope if is_shallow else max(slope, 1)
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
        steps = lengths(ends - starts) / _MOST_MARCHING_STEPS
        starts, ends = self._sunk(starts, steps), self._sunk(ends, steps)
        exits, leaves = self._traced(starts, ends)
        starts, ends = starts[leaves], ends[leaves]
        entries, _ = self._traced(ends, starts)
        cosines = np.ones(len(leaves))
        cosines[leaves] = dots(self._normals_from(starts, exits[leaves]), self._normals_from(ends, entries))
        return cosines

    def _sunk(self, points: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Moves those on a wall inward. Along the wall itself, nothing tells of a gap ahead."""
        values, sunk = self._values(points), points.copy()
        rows = np.flatnonzero(abs(values) < depths)
        deeper = points[rows] - depths[rows, None] * self.faces(points[rows])[0]
        sunk[rows] = np.where((self._values(deeper) < values[rows])[:, None], deeper, points[rows])
        return sunk

    def _normals_from(self, starts: np.ndarray, exits: np.ndarray) -> np.ndarray:
        """Of the walls that were passed on the way. Past the middle of a gap, the gradient is the far bank's."""
        normals = self.faces(exits)[0]
        normals[self.contains(starts) & (dots(normals, exits - starts) < 0)] *= -1
        return normals

    def _traced(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spans, ways = lengths(ends - starts), unit(ends - starts)
        gone, leaves = np.zeros(len(starts)), np.zeros(len(starts), bool)
        rows, depths, slack = np.arange(len(starts)), -self._values(starts), SLACK * self.magnitude

        def depths_ahead(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
            return -self._values(starts[rows] + ways[rows] * (gone[rows] + steps)[:, None])

        while len(rows):
            goes_on = gone[rows] + np.maximum(depths, slack) < spans[rows]
            rows, before = rows[goes_on], np.maximum(depths[goes_on], 0)
            steps = np.minimum(np.maximum(before, spans[rows] / _MOST_MARCHING_STEPS), spans[rows] - gone[rows])
            depths = depths_ahead(rows, steps)
            is_inside = depths >= -slack
            # A gap that a step has jumped is where the depths on its two sides, carried on, come to nothing.
            sums = before + abs(depths)
            unsure = np.flatnonzero(is_inside & (sums > slack) & (sums < steps))
            places = steps[unsure] * before[unsure] / sums[unsure]
            places += np.clip(steps[unsure] / 2 - places, -_INTO_GAP * slack, _INTO_GAP * slack)
            is_inside[unsure] = depths_ahead(rows[unsure], places) >= -slack
            steps[unsure] = np.where(is_inside[unsure], steps[unsure], places)
            gone[rows] += steps
            leaves[rows[~is_inside]] = True
            rows, depths = rows[is_inside], depths[is_inside]
        return starts + ways * gone[:, None], leaves
