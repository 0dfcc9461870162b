"""All nodes, and all their periodic images, within a radius of each query."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.neighbors.nodes import NodeBlock, Nodes
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import require_memory
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.parallel.route import place_lists
from hpcparticles.spatial.balls import BallLists, BallSample, list_balls, sample_balls
from hpcparticles.spatial.periodic import Periods

_ENTRY_BYTES = bytes_of(lists=20, joined=16, sent=8, received=16, result=16)
_UNCHECKED_ENTRIES = 1 << 20
_WITHIN_ADJACENT_IMAGES = 0.99  # of a period; ghosts come from no image beyond those


def find_balls(nodes: Nodes, queries: Queries, radius: float) -> tuple[Array, Array, Array]:
    """The indices, the distances and the offsets for this rank's queries."""
    driver = nodes.driver

    def require(entries: float, about: str) -> None:
        what = f"a list of {about} {entries:.3g} neighbors"
        require_memory(driver, _ENTRY_BYTES * entries, what, "use a smaller radius or fewer queries")

    require(_least_entries(nodes, queries, radius), "at least")
    periods = _fetch_ghosts(nodes, queries, radius)

    def sample_in(block: NodeBlock, own: Array) -> BallSample | None:
        return sample_balls(block.tree(), own, radius, periods) if block.size and len(own) else None

    def list_in(most_entries: float, block: NodeBlock, own: Array, sample: BallSample | None) -> BallLists:
        if sample is None:
            return BallLists.empty(driver.backend, len(own))
        return list_balls(block.tree(), block.ids, own, radius, periods, sample, most_entries)

    samples = driver.map(sample_in, nodes.blocks, queries.by_block)
    entries = driver.comm.sum(sum(sample.entries for sample in samples if sample))
    while True:
        # A sample can miss a few very full balls, so the lists stop at twice what has been allowed.
        require(entries, "about")
        most_entries = 2 * entries + _UNCHECKED_ENTRIES
        lists = driver.map(functools.partial(list_in, most_entries), nodes.blocks, queries.by_block, samples)
        entries = driver.comm.sum(sum(int(each.total[0]) for each in lists))
        if entries <= most_entries:
            return _in_input_order(nodes, queries, lists)


def _least_entries(nodes: Nodes, queries: Queries, radius: float) -> float:
    """A bound that needs no search, for a radius of so many periods that even a sample would take long."""
    periods = nodes.box.size[list(nodes.box.periodic)].tolist()
    has_all_nodes = radius >= 2 * queries.diameter
    # Half the radius may go to reach a node, and the other half holds a cube of its images.
    side = radius / math.sqrt(max(len(periods), 1))
    images = math.prod(max(side / period - 1, 1) for period in periods)
    if has_all_nodes:
        return queries.bounds[-1] * images * nodes.total
    return queries.bounds[-1] * (images - 1)


def _fetch_ghosts(nodes: Nodes, queries: Queries, radius: float) -> Periods:
    """Returns the periods whose images the kernel must make: all for a lone block, and else the short ones."""
    driver, box = nodes.driver, nodes.box
    if driver.block_count == 1:
        return Periods.along(box.periodic, box.size)
    is_short = np.array(box.periodic) & (radius > _WITHIN_ADJACENT_IMAGES * box.size)
    ghost_box = dataclasses.replace(box, periodic=tuple((np.array(box.periodic) & ~is_short).tolist()))
    # Along a short axis every node may have an image in the ball, wherever the node itself is.
    reach = math.hypot(radius, *box.size[is_short])
    exchange = GhostExchange(driver, nodes.blocks, ghost_box.image_shifts(), queries.diameter)
    exchange.fetch([exchange.probes(own, reach) for own in queries.by_block])
    return Periods.along(tuple(is_short.tolist()), box.size)


def _in_input_order(nodes: Nodes, queries: Queries, lists: Sequence[BallLists]) -> tuple[Array, Array, Array]:
    backend = nodes.backend
    rows = backend.join(queries.rows() or [backend.xp.empty(0, np.int64)])
    joined = BallLists.join(backend, lists)
    entries = [joined.ids, joined.distances]
    offsets, (indices, distances) = place_lists(
        nodes.driver, rows, queries.bounds, joined.counts, entries, joined.starts
    )
    return indices, distances, offsets
