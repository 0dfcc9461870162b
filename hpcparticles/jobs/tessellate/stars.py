"""Triangulations of parts of a tree, from which most cells are read faster than they could be clipped."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from hpcparticles.backend import Array, CpuBackend
from hpcparticles.jobs.triangulate.triangulation import SIMPLEX_BYTES, SIMPLICES_PER_POINT, BlockTriangulation
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import FAR
from hpcparticles.spatial.tree import LOWER, UPPER, Tree

_FEWEST_POINTS = 12_000  # in a smaller part, too many cells touch the rim
_LEAST_WANTED = 0.7  # of a part's cells
_UNEVENNESS = 1.2  # of the tree's halves, which should not make two parts of one worker's share
PART_POINT_BYTES = bytes_of(simplices=SIMPLEX_BYTES * SIMPLICES_PER_POINT[3], points=2 * 24, rows=4, links=8)


class Part(NamedTuple):
    """Some slots of a tree, and a region that has no other particle."""

    slots: slice
    region: Box


class TriangulatedPart(NamedTuple):
    """As the kernels' struct. The default stands for none."""

    entries: Array | None = None
    points: Array | None = None
    rows: Array | None = None
    vertices: int = 0
    first_slot: int = 0
    unit: float = 1
    lo: np.ndarray = np.zeros(3)
    hi: np.ndarray = np.zeros(3)


class Stars(NamedTuple):
    """As the kernels' struct. The default stands for none."""

    part: TriangulatedPart = TriangulatedPart()
    links: Array | None = None
    face_numbers: Array | None = None


def stars_bytes(points: float, threads: int) -> float:
    """What the triangulations of a rank with so many points hold at once."""
    return (
        PART_POINT_BYTES * min(points, CpuBackend.tuning.triangulated_points * threads)
        if points >= _FEWEST_POINTS
        else 0
    )


def _parts_of(tree: Tree, node: int, region: Box, most: int) -> Iterator[Part]:
    first, stop, child = int(tree.begins[node]), int(tree.ends[node]), int(tree.children[node])
    if stop - first <= most:
        yield Part(slice(first, stop), region)
        return
    lower, upper = tree.boxes[child], tree.boxes[child + 1]
    axis = np.arange(3) == np.argmax(upper[LOWER] - lower[UPPER])
    if upper[LOWER][axis] > lower[UPPER][axis]:
        yield from _parts_of(tree, child, Box(region.lo, np.where(axis, upper[LOWER], region.hi)), most)
        yield from _parts_of(tree, child + 1, Box(np.where(axis, lower[UPPER], region.lo), region.hi), most)


def parts_to_triangulate(tree: Tree, wanted: Array, shifts: Array, workers: int, most_points: int) -> list[Part]:
    """Those that are worth it for the `wanted` slots, with at least one for each worker if they can be."""
    share = math.ceil(_UNEVENNESS * len(wanted) / workers)
    most_points = min(most_points, max(share, 2 * _FEWEST_POINTS))
    if min(most_points, len(wanted)) < _FEWEST_POINTS:
        return []
    region = Box(*tree.boxes[0]) if len(shifts) > 1 else Box(np.full(3, -FAR), np.full(3, FAR))
    if (abs(shifts[1:]) < region.size).all(axis=1).any():  # as in a tilted box, images lie among the particles
        return []
    parts = [(part, wanted[part.slots]) for part in _parts_of(tree, 0, region, most_points)]
    return [part for part, own in parts if len(own) >= _FEWEST_POINTS and own.mean() >= _LEAST_WANTED]


def triangulated(tree: Tree, part: Part) -> tuple[BlockTriangulation, TriangulatedPart] | None:
    """None if the points are slow to triangulate."""
    points = np.stack([axis[part.slots] for axis in cast(Sequence[Array], tree.points)], axis=1)
    unit = 2.0 ** math.frexp(np.abs(tree.boxes[0]).max())[1]  # scaling by a power of two is exact
    points /= unit
    triangulation = BlockTriangulation.if_easy(tree.backend, points)
    if triangulation is None:
        return None
    arrays = triangulation.entries, triangulation.points, triangulation.rows
    return triangulation, TriangulatedPart(*arrays, len(points), part.slots.start, unit, part.region.lo, part.region.hi)
