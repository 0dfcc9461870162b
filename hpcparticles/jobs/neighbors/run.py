"""Neighbors of points that need not be nodes, and all nodes within a radius."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import Array, like_input
from hpcparticles.data.conversion import as_length
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags
from hpcparticles.errors import positive_number
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.neighbors.nodes import Nodes, Search, checked_k
from hpcparticles.jobs.neighbors.request import planned_driver, take_nodes_and_queries
from hpcparticles.jobs.neighbors.result import Neighbors
from hpcparticles.memory.plan import require_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import place_lists
from hpcparticles.spatial.neighbors import count_in_balls, list_in_balls


@collective(own=["queries"], rows=["points"], with_units=["points", "queries", "radius", "box"])
def query_nearest(
    points: PointsLike,
    queries: PointsLike,
    k: int,
    *,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    search: Search = "tree",
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Neighbors:
    """The k nodes nearest to each of this rank's `queries`, as arrays of shape (M, k)."""
    with Driver.running(comm, backend, threads, blocks, sample=array_of(points)) as driver:
        given = ParticleInput.of(driver.comm, points, [1, 2, 3], box, periodic)
        given_queries = given.second_set(queries, "queries")
        driver = planned_driver(driver, given, given_queries, k)
        source = ParticleSource(driver, given)
        nodes, asked = take_nodes_and_queries(driver, source, given_queries, search)
        array = given.particles.positions
        k, xp = checked_k(k, nodes.total), driver.backend.xp
        nodes.cover(k, asked.centers, asked.diameter)

        def nearest(block: Block, centers: Array) -> tuple[Array, Array]:
            if not len(centers):
                return xp.empty((0, k), np.int64), xp.empty((0, k))
            found = nodes.search_in(block, k)
            return found.around_points(centers, found.ids)

        results = driver.map(nearest, nodes.blocks, asked.centers)
        indices = asked.route.back([each[0] for each in results], (k,), np.int64)
        distances = asked.route.back([each[1] for each in results], (k,))
        return Neighbors(
            like_input(indices, array),
            like_input(distances, array),
            parameters=source.parameters | {"k": k},
            ranks=driver.comm.size,
            domain=source.domain,
            base_units=given.units,
        )


@collective(own=["queries"], rows=["points"], with_units=["points", "queries", "radius", "box"])
def query_ball(
    points: PointsLike,
    radius: float,
    queries: PointsLike | None = None,
    *,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Neighbors:
    """The nodes at most `radius` from each of this rank's `queries`, which are its nodes unless given."""
    with Driver.running(comm, backend, threads, blocks, sample=array_of(points)) as driver:
        given = ParticleInput.of(driver.comm, points, [1, 2, 3], box, periodic)
        radius = positive_number("radius", as_length(radius, given.units, "radius"))
        any_given = driver.comm.any(queries is not None)
        given_queries = given.second_set(points if queries is None else queries, "queries") if any_given else None
        driver = planned_driver(driver, given, given_queries or given, 1)
        source = ParticleSource(driver, given)
        nodes, asked = take_nodes_and_queries(driver, source, given_queries or source.input)
        xp = driver.backend.xp
        halo = nodes.halo(asked.diameter)
        halo.fetch([halo.probes(centers, radius) for centers in asked.centers])

        def count_in(block: Block, centers: Array) -> Array:
            return (
                count_in_balls(block.tree(), centers, radius) if len(block.points) else xp.zeros(len(centers), np.int64)
            )

        counts = driver.map(count_in, nodes.blocks, asked.centers)
        pairs = driver.comm.sum(sum(int(each.sum()) for each in counts))
        require_memory(driver, 80 * pairs, f"a list of {pairs} neighbors", "use a smaller radius or more nodes")
        lists = driver.map(lambda *row: _sorted_balls(nodes, radius, *row), nodes.blocks, asked.centers, counts)
        nothing = xp.empty(0, np.int64)
        sizes, *entries = (xp.concatenate(parts) for parts in zip((nothing, nothing, xp.empty(0)), *lists))
        rows = xp.concatenate([nothing, *asked.rows()])
        offsets, entries = place_lists(driver, rows, asked.bounds, sizes, entries)
        return Neighbors(
            *(like_input(array, given.particles.positions) for array in (*entries, offsets)),
            parameters=source.parameters | {"radius": radius},
            domain=source.domain,
            base_units=given.units,
            ranks=driver.comm.size,
        )


def _sorted_balls(
    nodes: Nodes, radius: float, block: Block, centers: Array, counts: Array
) -> tuple[Array, Array, Array]:
    backend, xp = nodes.backend, nodes.backend.xp
    if not int(counts.sum()):
        return counts, xp.empty(0, np.int64), xp.empty(0)
    tree = block.tree()
    slots, distances = list_in_balls(tree, centers, radius, counts)
    ids, balls = block.shared["ids"][tree.order[slots]], backend.expand_runs(counts, counts)[1]
    order = backend.sort_order(balls, distances, ids)
    if radius > 0.499 * nodes.box.least_period:
        # Only the nearest image of a node counts.
        order = order[xp.sort(xp.unique((balls * (int(ids.max()) + 1) + ids)[order], return_index=True)[1])]
    return backend.bincount(balls[order], len(centers)), ids[order], distances[order]
