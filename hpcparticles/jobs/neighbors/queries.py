"""The points whose neighbors are asked for."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.particles import PointsLike
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import read_points
from hpcparticles.jobs.neighbors.nodes import Nodes
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import Box, in_three_dimensions


class Queries:
    """Points in the blocks of the nodes around them."""

    def __init__(
        self, driver: Driver, nodes: Nodes, queries: PointsLike | ParticleInput, name: str = "queries"
    ) -> None:
        given = (
            queries
            if isinstance(queries, ParticleInput)
            else ParticleInput.of(driver.comm, queries, [nodes.dims], name=name)
        )
        points, self.bounds, extent = read_points(driver, given)
        self.points = points
        if nodes.box.wraps:
            points = nodes.box.wrap(driver.backend, points)
            extent = Box(*np.where(nodes.box.periodic, [nodes.box.lo, nodes.box.hi], [extent.lo, extent.hi]))
        self.diameter = Box(np.minimum(extent.lo, nodes.box.lo), np.maximum(extent.hi, nodes.box.hi)).diameter
        points = in_three_dimensions(driver.backend, points)
        self.route = Route.by_position(driver, nodes.partition, points)
        self.centers = self.route.send(points)

    def rows(self) -> list[Array]:
        """The input row of each center."""
        return self.route.send(self.route.backend.xp.arange(*self.bounds[self.route.comm.rank :][:2]))
