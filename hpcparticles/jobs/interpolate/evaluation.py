"""Evaluates the blocks' values at targets."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.triangulate.flatness import centroid_of
from hpcparticles.jobs.triangulate.solver import HullFinder, Triangulator
from hpcparticles.jobs.triangulate.triangulation import along_curve
from hpcparticles.jobs.triangulate.vertices import VertexBlock, Vertices
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

_HULL_ULPS = 64  # by which rounding may have put a point of the hull outside it
_LONGEST_NUDGE = 1e-3  # of the way to the centroid, for a box so far from the origin that it has few digits

# From a block and its targets, which it has located, a row of results for each. The first is NaN outside the hull.
_Evaluate = Callable[[VertexBlock, np.ndarray], np.ndarray]


class Targets(NamedTuple):
    points: np.ndarray  # in the vertices' frame
    shape: tuple[int, ...]  # in which this rank holds them
    are_ordered: bool  # whether each is near the last, as in a grid; others are put along a curve first


def linear_values(
    driver: Driver, vertices: Vertices, targets: Targets, columns: int, gradient: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, and perhaps the gradients."""
    dims = vertices.frame.dims
    width = columns * (1 + dims) if gradient else columns

    def evaluate(block: VertexBlock, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty((0, width))
        assert block.triangulation is not None
        assert block.values is not None
        return block.triangulation.interpolate(points, block.located, block.values, gradient)

    triangulator = Triangulator(driver, vertices.blocks, vertices.frame)
    results = _in_closed_hull(triangulator, vertices, targets, evaluate, width)
    if not gradient:
        return results, None
    return results[:, :columns].copy(), results[:, columns:] * vertices.frame.scale


def nearest_values(driver: Driver, vertices: Vertices, targets: Targets, columns: int) -> np.ndarray:
    """The values of the nearest point, and among equals of the first row."""

    def mark_outside(block: VertexBlock, points: np.ndarray) -> np.ndarray:
        return np.where(block.located < 0, np.nan, 0)[:, None]

    def search(block: VertexBlock, tree: Tree) -> NeighborSearch:
        return NeighborSearch(tree, block.ids, 1, dims=vertices.frame.dims)

    def values_in(block: VertexBlock, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return np.empty((0, columns))
        assert block.values is not None
        tree = block.tree()
        slots, _ = search(block, tree).around_points(points)
        return block.values[tree.order[slots[:, 0]]]

    hull = HullFinder(driver, vertices.blocks, vertices.frame)
    inside: np.ndarray | slice = slice(None)
    if not all(vertices.frame.box.periodic):
        marks = _in_closed_hull(hull, vertices, targets, mark_outside, 1)
        inside = np.flatnonzero(~np.isnan(marks[:, 0]))
    points = targets.points[inside]
    route = Route.by_position(driver, vertices.partition, points)
    own = route.send(points)
    hull.ghosts.cover_neighbors(search, 1, own)
    values = np.full((len(targets.points), columns), np.nan)
    values[inside] = route.back(driver.map(values_in, vertices.blocks, own), (columns,))
    return values


def _in_closed_hull(
    triangulator: Triangulator[VertexBlock],
    vertices: Vertices,
    targets: Targets,
    evaluate: _Evaluate,
    width: int,
) -> np.ndarray:
    """A target just outside the hull is tried again a little farther in."""
    driver, box = triangulator.driver, vertices.frame.box

    def evaluate_in_order(block: VertexBlock, points: np.ndarray, order: np.ndarray) -> np.ndarray:
        results = np.empty((len(points), width))
        results[order] = evaluate(block, points)
        return results

    def exactly_at(points: np.ndarray) -> np.ndarray:
        route = Route.by_position(driver, vertices.partition, points)
        own = route.send(points)
        if targets.are_ordered:
            triangulator.locate(own)
            return route.back(driver.map(evaluate, vertices.blocks, own), (width,))
        orders = driver.map(lambda part: along_curve(driver.backend, part, vertices.frame.dims), own)
        own = [np.take(part, order, axis=0) for part, order in zip(own, orders)]
        triangulator.locate(own)
        return route.back(driver.map(evaluate_in_order, vertices.blocks, own, orders), (width,))

    results = exactly_at(targets.points)
    outside = np.flatnonzero(np.isnan(results[:, 0]))
    if driver.comm.any(len(outside) > 0):
        rounding = np.finfo(float).eps * (np.abs([box.lo, box.hi]).max(axis=0) / box.size).max()
        nudge = min(_HULL_ULPS * rounding, _LONGEST_NUDGE)
        missed = targets.points[outside]
        results[outside] = exactly_at(missed + nudge * (centroid_of(driver.comm, vertices.blocks) - missed))
    return results
