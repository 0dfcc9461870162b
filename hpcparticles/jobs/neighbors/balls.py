"""All nodes, and all their periodic images, within a radius of each query."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.neighbors.nodes import NodeBlock, Nodes, fetch_within
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import require_memory
from hpcparticles.parallel.route import place_lists
from hpcparticles.spatial.balls import BallLists, BallSearch

_NUMBER_BYTES = bytes_of(lists=10, joined=8, sent=4, received=8, result=8)  # for each number of an entry
_UNCHECKED_ENTRIES = 1 << 20


def find_balls(
    nodes: Nodes, queries: Queries, radius: float | Array, vectors: bool, finds_own: bool = True
) -> tuple[Array, list[Array]]:
    """The offsets for this rank's queries, and the indices, the distances and perhaps the vectors."""
    driver, images, dims = nodes.driver, nodes.images, nodes.dims if vectors else 0

    def require(entries: float, about: str) -> None:
        if entries > _UNCHECKED_ENTRIES:
            what = f"a list of {about} {entries:.3g} neighbors"
            require_memory(driver, _NUMBER_BYTES * (2 + dims) * entries, what, "use a smaller radius or fewer queries")

    if images.box.wraps:
        require(_least_entries(nodes, queries, radius), "at least")
    radii = [radius] * len(nodes.blocks) if isinstance(radius, float) else queries.route.send(radius)
    fetch_within(driver, nodes.blocks, images, queries.by_block, radii)

    def search_in(block: NodeBlock, own: Array, reach: float | Array, own_ids: Array | None) -> BallSearch | None:
        if not (block.size and len(own)):
            return None
        return BallSearch(block.tree(), nodes.kept_search(block, 1).ids, own, reach, images.periods, own_ids)

    def list_in(most_entries: float, own: Array, search: BallSearch | None) -> BallLists:
        return search.lists(most_entries, dims) if search else BallLists.of(driver.backend, len(own), 0, dims)

    rows = [None] * len(radii) if finds_own else queries.rows()
    searches = driver.map(search_in, nodes.blocks, queries.by_block, radii, rows)
    entries = driver.comm.sum(sum(search.entries for search in searches if search))
    while True:
        # A sample can miss a few very full balls, so the lists stop at twice what has been allowed.
        require(entries, "about")
        most_entries = 2 * entries + _UNCHECKED_ENTRIES
        lists = driver.map(functools.partial(list_in, most_entries), queries.by_block, searches)
        entries = driver.comm.sum(sum(int(each.total[0]) for each in lists))
        if entries <= most_entries:
            return _in_input_order(nodes, queries, lists, dims)


def _least_entries(nodes: Nodes, queries: Queries, radius: float | Array) -> float:
    """A bound that needs no search, for a radius of so many periods that even a sample would take long."""
    images, count, widest = nodes.images, queries.bounds[-1], radius
    if not isinstance(widest, float):
        count, widest = 1, nodes.driver.comm.max(float(widest.max()) if len(widest) else 0.0)
    if widest < images.least_period or not count:
        return 0
    periods = np.linalg.norm(images.edges, axis=1).tolist()
    # Half the radius may go to reach a node, and the other half holds a block of its images.
    copies = math.prod(max(widest / len(periods) / period - 1, 1) for period in periods)
    return count * copies * nodes.total if widest >= 2 * queries.diameter else count * (copies - 1)


def _in_input_order(nodes: Nodes, queries: Queries, lists: Sequence[BallLists], dims: int) -> tuple[Array, list[Array]]:
    backend = nodes.backend
    rows = backend.join(queries.rows() or [backend.xp.empty(0, np.int64)])
    joined = BallLists.join(backend, lists, dims)
    return place_lists(nodes.driver, rows, queries.bounds, joined.counts, joined.columns, joined.starts)
