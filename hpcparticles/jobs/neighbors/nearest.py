"""The k nodes nearest to each query."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.neighbors.nodes import NodeBlock, Nodes
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.spatial.neighbors import makes_images
from hpcparticles.spatial.periodic import NO_PERIODS


def needs_ghosts(nodes: Nodes, queries: Queries, k: int) -> bool:
    """Those of a lone block would be its own images, which a search may make for less than a second tree costs."""
    if nodes.driver.block_count > 1:
        return True
    return nodes.box.wraps and not (nodes.search == "tree" and makes_images(k, queries.bounds[-1], nodes.total))


def find_nearest(nodes: Nodes, queries: Queries, k: int, vectors: bool) -> list[Array]:
    """The indices, the distances and perhaps the vectors, for this rank's queries."""
    backend, xp, dims = nodes.backend, nodes.backend.xp, nodes.dims
    kinds: list[tuple[tuple[int, ...], type]] = [((k,), np.int64), ((k,), np.float64)]
    if vectors:
        kinds.append(((k, dims), np.float64))
    periods = nodes.images.periods
    if needs_ghosts(nodes, queries, k):
        nodes.fetch_ghosts(k, queries.by_block, queries.diameter)
        periods = NO_PERIODS

    def nearest_in(block: NodeBlock, own: Array) -> list[Array]:
        if not len(own):
            return [xp.empty((0, *shape), dtype) for shape, dtype in kinds]
        search = nodes.kept_search(block, k)
        if not vectors:
            return list(search.around_points(own, search.ids, periods))
        slots, distances = search.around_points(own, None, periods)
        axes = [axis for axis in search.index.points[:dims] if axis is not None]
        offsets = xp.stack([axis[slots] for axis in axes], axis=2) - own[:, None, :dims]
        return [
            search.ids[slots],
            distances,
            nodes.images.nearest(backend, offsets.reshape(-1, dims)).reshape(-1, k, dims),
        ]

    found = nodes.driver.map(nearest_in, nodes.blocks, queries.by_block)
    return [queries.route.back([each[place] for each in found], *kind) for place, kind in enumerate(kinds)]
