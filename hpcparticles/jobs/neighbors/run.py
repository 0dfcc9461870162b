"""Neighbors of points that need not be nodes, and all nodes within a radius."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags
from hpcparticles.errors import positive_number
from hpcparticles.jobs.neighbors.nodes import Nodes, Search, checked_k
from hpcparticles.jobs.neighbors.request import plan_nearest, take_nodes_and_queries
from hpcparticles.jobs.neighbors.result import Neighbors
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import total_rows
from hpcparticles.parallel.route import place_lists
from hpcparticles.parallel.source import Source, positions_of
from hpcparticles.spatial.neighbors import count_in_balls, list_in_balls


@collective(own=["queries"], rows=["points"])
def query_nearest(
    points: PointsLike,
    queries: ArrayLike,
    k: int,
    *,
    box: BoxLike | None = None,
    periodic: Flags = False,
    search: Search = "tree",
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Neighbors:
    """The k nodes nearest to each of this rank's `queries`, as arrays of shape (M, k)."""
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(points)) as driver:
        source = Source.of(driver.comm, points, box, periodic)
        points = source.positions
        plan_nearest(driver, source, queries, k)
        nodes, asked = take_nodes_and_queries(driver, source, queries, search)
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
            like_input(indices, points), like_input(distances, points), parameters={"k": k}, ranks=driver.comm.size
        )


@collective(own=["queries"], rows=["points"])
def query_ball(
    points: PointsLike,
    radius: float,
    queries: ArrayLike | None = None,
    *,
    box: BoxLike | None = None,
    periodic: Flags = False,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Neighbors:
    """The nodes at most `radius` from each of this rank's `queries`, which are its nodes unless given."""
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(points)) as driver:
        source = Source.of(driver.comm, points, box, periodic)
        points = source.positions
        radius, count = positive_number("radius", radius), total_rows(driver, points)
        driver.plan_blocks(count, 1000 * count)
        nodes, asked = take_nodes_and_queries(driver, source, points if queries is None else queries)
        xp = driver.backend.xp
        halo = nodes.halo(asked.diameter)
        halo.fetch([halo.probes(centers, radius) for centers in asked.centers])

        def count_in(block: Block, centers: Array) -> Array:
            return (
                count_in_balls(block.tree(), centers, radius) if len(block.points) else xp.zeros(len(centers), np.int64)
            )

        counts = driver.map(count_in, nodes.blocks, asked.centers)
        pairs = driver.comm.sum(sum(int(each.sum()) for each in counts))
        driver.require_memory(80 * pairs, f"a list of {pairs} neighbors", "use a smaller radius or more nodes")
        lists = driver.map(lambda *row: _sorted_balls(nodes, radius, *row), nodes.blocks, asked.centers, counts)
        nothing = xp.empty(0, np.int64)
        sizes, *entries = (xp.concatenate(parts) for parts in zip((nothing, nothing, xp.empty(0)), *lists))
        rows = xp.concatenate([nothing, *asked.rows()])
        offsets, entries = place_lists(driver, rows, asked.bounds, sizes, entries)
        return Neighbors(
            *(like_input(array, points) for array in (*entries, offsets)),
            parameters={"radius": radius},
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
