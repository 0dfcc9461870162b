"""The k nodes nearest to each query."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.neighbors.nodes import NodeBlock, Nodes
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.spatial.neighbors import goes_in_packets
from hpcparticles.spatial.periodic import NO_PERIODS, Periods

_FEW_PAIRS = 1 << 20  # of a query and a node: even if all nodes coincide, measuring them takes milliseconds


def find_nearest(nodes: Nodes, queries: Queries, k: int) -> tuple[Array, Array]:
    """The indices and the distances for this rank's queries."""
    driver, xp = nodes.driver, nodes.backend.xp
    if nodes.total * queries.bounds[-1] > _FEW_PAIRS:
        nodes.set_copies_aside(k)
    if driver.block_count == 1 and nodes.search == "tree" and goes_in_packets(k):
        # All ghosts would be the block's own images, which this search makes for less than a second tree costs.
        periods = Periods.along(nodes.box.periodic, nodes.box.size)
    else:
        nodes.fetch_ghosts(k, queries.by_block, queries.diameter)
        periods = NO_PERIODS

    def nearest_in(block: NodeBlock, own: Array) -> tuple[Array, Array]:
        if not len(own):
            return xp.empty((0, k), np.int64), xp.empty((0, k))
        search = nodes.search_in(block, k)
        return search.around_points(own, search.ids, periods)

    results = driver.map(nearest_in, nodes.blocks, queries.by_block)
    indices = queries.route.back([found for found, _ in results], (k,), np.int64)
    distances = queries.route.back([distances for _, distances in results], (k,))
    return indices, distances
