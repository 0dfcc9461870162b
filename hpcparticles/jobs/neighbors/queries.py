"""The points whose neighbors are asked for."""

from __future__ import annotations

import functools

from hpcparticles.backend import Array
from hpcparticles.inputs.source import PointSet
from hpcparticles.jobs.neighbors.nodes import Nodes
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import in_three_dimensions


class Queries:
    """Points in the blocks of the nodes around them."""

    def __init__(self, nodes: Nodes, given: PointSet) -> None:
        self._images = nodes.images
        self._extent = given.extent
        self.bounds = given.bounds
        points = nodes.images.wrap(nodes.backend, given.points)
        points = in_three_dimensions(nodes.backend, points)
        self.route = Route.by_position(nodes.driver, nodes.partition, points)
        self.by_block = self.route.send(points)

    @functools.cached_property
    def diameter(self) -> float:
        """Of the box together with the wrapped queries."""
        return self._images.diameter_with(self._extent)

    def rows(self) -> list[Array]:
        """The input row of each query, by block."""
        rank = self.route.comm.rank
        return self.route.send(self.route.backend.xp.arange(self.bounds[rank], self.bounds[rank + 1]))
