"""Evaluates the piecewise linear field of the blocks' values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.triangulate.request import Vertices
from hpcparticles.jobs.triangulate.solver import Triangulator
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

_HULL_ULPS = 64  # by which rounding may have put a point of the hull outside it


class _Field(NamedTuple):
    values: np.ndarray
    columns: int
    results: np.ndarray
    gradients: np.ndarray | None


class Evaluator:
    def __init__(self, driver: Driver, vertices: Vertices, columns: int) -> None:
        self.driver, self.vertices, self.columns = driver, vertices, columns
        self.triangulator = Triangulator(driver, vertices.blocks, vertices.frame)

    def _exactly_at(self, targets: np.ndarray, gradient: bool) -> list[np.ndarray]:
        driver, vertices, dims = self.driver, self.vertices, self.vertices.frame.dims
        route, shapes = (
            Route.by_position(driver, vertices.partition, targets),
            [(self.columns,), (self.columns, dims)][: 1 + gradient],
        )
        own = route.send(targets)
        self.triangulator.locate(own)

        def evaluate(block: Block, points: np.ndarray) -> list[np.ndarray]:
            found = [np.full((len(points), *shape), np.nan) for shape in shapes]
            if len(points):
                mesh = block.work["mesh"]
                field = _Field(
                    block.shared["values"][mesh.rows], self.columns, found[0], found[1] if gradient else None
                )
                driver.backend.launch(
                    "triangulate.interpolate_linearly", len(points), mesh, points, block.work["located"], field
                )
            return found

        found = driver.map(evaluate, vertices.blocks, own)
        return [route.back([each[place] for each in found], shape) for place, shape in enumerate(shapes)]

    def at(self, points: np.ndarray, gradient: bool) -> list[np.ndarray]:
        """The values, and perhaps the gradients. A point just outside the hull is tried again a little farther in."""
        frame, comm, blocks = self.vertices.frame, self.driver.comm, self.vertices.blocks
        targets = np.clip(frame.place(points), -2, 2)  # far outside the hull, and safe from overflow
        found = self._exactly_at(targets, gradient)
        sums = comm.sum(
            sum(
                (np.r_[np.ones(block.owned) @ block.points[: block.owned], block.owned] for block in blocks),
                np.zeros(4),
            )
        )
        step = (
            _HULL_ULPS * np.finfo(float).eps * (np.abs([frame.box.lo, frame.box.hi]).max(axis=0) / frame.box.size).max()
        )
        outside = np.flatnonzero(np.isnan(found[0][:, 0]))
        moved = targets[outside] + min(step, 1e-3) * (sums[:3] / sums[3] - targets[outside])
        for target, again in zip(found, self._exactly_at(moved, gradient)):
            target[outside] = again
        return [found[0], *(each * frame.scale for each in found[1:])]

    def nearest_to(self, points: np.ndarray) -> np.ndarray:
        """The values of the nearest point, and among equals of the first row."""
        driver, vertices, halo = self.driver, self.vertices, self.triangulator.halo
        targets = np.clip(vertices.frame.place(points), -2, 2)
        route = Route.by_position(driver, vertices.partition, targets)
        own = route.send(targets)

        def search(block: Block, tree: Tree) -> NeighborSearch:
            return NeighborSearch(tree, block.shared["ids"], 1, dims=vertices.frame.dims)

        def values_in(block: Block, centers: np.ndarray) -> np.ndarray:
            if not len(centers):
                return np.empty((0, self.columns))
            tree = block.tree()
            return block.shared["values"][tree.order[search(block, tree).around_points(centers)[0][:, 0]]]

        halo.cover_neighbors(search, 1, own)
        return route.back(driver.map(values_in, vertices.blocks, own), (self.columns,))
