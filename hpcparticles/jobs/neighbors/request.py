"""Takes in the nodes and the queries of a search."""

from __future__ import annotations

from numpy.typing import ArrayLike

from hpcparticles.jobs.neighbors.nodes import Nodes, checked_k
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import take_in, total_rows
from hpcparticles.parallel.source import Source


def plan_nearest(driver: Driver, source: Source, queries: ArrayLike, k: int) -> None:
    count = total_rows(driver, source.positions)
    each_query = bytes_of(centers=48, routes=22, neighbors=16 * checked_k(k, max(count, 1)))
    size = bytes_of(points=24, ids=8, tree=48) * count + each_query * total_rows(driver, queries)
    driver.plan(count, MemoryEstimate(size), "the query", "use a smaller k or more nodes")


def take_nodes_and_queries(
    driver: Driver, source: Source, queries: ArrayLike, search: str = "tree"
) -> tuple[Nodes, Queries]:
    nodes = Nodes(driver, take_in(driver, source.positions, [1, 2, 3], source.box, source.periodic), search)
    return nodes, Queries(driver, nodes, queries)
