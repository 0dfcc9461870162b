"""The exact search for the k nearest neighbors among one block's points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports, to_host
from hpcparticles.spatial.bins import BinnedPoints
from hpcparticles.spatial.curves import morton_order
from hpcparticles.spatial.periodic import NO_PERIODS, Periods
from hpcparticles.spatial.points import SortedPoints
from hpcparticles.spatial.tree import Tree

FAR = 1e300  # the kernels' stand-in for infinity
_HEADERS = Exports("spatial")
_SHORT_OF_HALF = 0.499  # of a period: two images of a point are not both this near, however they round
_LONGEST_HALF_PERIOD = 1e150  # its square is finite
# Queries share their work if there are enough to pay for sorting them, and at least one for so many points.
_LEAST_IN_PACKETS = 100
_POINTS_PER_PACKET_QUERY = 32
_ALWAYS_IN_PACKETS = (
    4  # among 50,000 even points in space, packets were level with groups at k = 3, and 15% slower at 8
)
_LEAST_IN_GROUPS = 1000
_POINTS_PER_GROUP_QUERY = 4


class _NearestRequest(NamedTuple):
    k: int
    ids: Array
    labels: Array | None
    half_period: float
    cubic: bool
    found: Array
    distances: Array


class _QueryGroups(NamedTuple):
    points: SortedPoints
    groups: Array
    rows: Array
    dims: int
    are_nodes: bool


def goes_in_packets(k: int) -> bool:
    return bool(k <= _HEADERS.MOST_PACKET_NEIGHBORS)


def _items_side_by_side(backend: Backend, queries: int) -> int:
    return math.ceil(queries / math.ceil(_HEADERS.QUERIES_SIDE_BY_SIDE / backend.tuning.team_size))


def makes_images(k: int, queries: int, points: int) -> bool:
    """Whether a search in a tree can make the periodic images itself, and be no slower for it."""
    return goes_in_packets(k) or queries < max(points // _POINTS_PER_GROUP_QUERY, _LEAST_IN_GROUPS)


class NeighborSearch:
    """Neighbors come nearest first, and among equals by id.

    `ids` are by row. Periodic images of a point share its id, and only the nearest of them counts; two images are
    at least `period` apart. With `cubic`, distance is the largest coordinate difference.
    """

    def __init__(
        self,
        index: Tree | BinnedPoints,
        ids: Array | None,
        k: int,
        period: float = FAR,
        cubic: bool = False,
        dims: int = 3,
    ) -> None:
        self.index = index
        self.backend = index.backend
        self.k = k
        self.dims = dims
        self.cubic = cubic
        self.ids = index.order.astype(np.int64) if ids is None else self.backend.xp.take(ids, index.order)
        least_separation = period / 3**0.5 if cubic else period
        self._half_period = min(_SHORT_OF_HALF * least_separation, _LONGEST_HALF_PERIOD)

    def _request(self, labels: Array | None, found: Array, distances: Array) -> _NearestRequest:
        return _NearestRequest(self.k, self.ids, labels, self._half_period, self.cubic, found, distances)

    def _results(self, count: int) -> tuple[Array, Array]:
        return self.backend.xp.empty((count, self.k), np.int64), self.backend.xp.empty((count, self.k))

    def around_points(
        self, queries: Array, labels: Array | None = None, periods: Periods = NO_PERIODS
    ) -> tuple[Array, Array]:
        """The slots, or their `labels`, and the distances. `periods` are for a search that `makes_images`."""
        backend, index, count = self.backend, self.index, len(queries)
        found, distances = self._results(count)
        request = self._request(labels, found, distances)
        suits_packets = isinstance(index, Tree) and goes_in_packets(self.k)
        # Groups rank faster than packets do, but they need a tree of the queries, and make no images.
        avoids_groups = periods.farthest or (suits_packets and (self.k <= _ALWAYS_IN_PACKETS or self.dims < 3))
        if not avoids_groups and self._are_many(count, _LEAST_IN_GROUPS, _POINTS_PER_GROUP_QUERY):
            tree = Tree(backend, queries)
            groups = _QueryGroups(tree.points, tree.groups, tree.order.astype(np.int64), self.dims, are_nodes=False)
            self._in_groups(request, groups)
        elif isinstance(index, Tree):
            order = morton_order(backend, queries) if count >= _LEAST_IN_PACKETS else None
            arguments = index, request, periods, queries, order
            if suits_packets and self._are_many(count, _LEAST_IN_PACKETS, _POINTS_PER_PACKET_QUERY):
                backend.launch("spatial.packets_in_tree", -(-count // _HEADERS.QUERIES_IN_PACKETS), *arguments, count)
            else:
                workers = backend.tuning.contended_workers if order is None else None
                items = _items_side_by_side(backend, count)
                backend.launch("spatial.points_in_tree", items, *arguments, count, workers=workers)
        else:
            backend.launch("spatial.points_in_bins", count, index, request, queries)
        return found, distances

    def _are_many(self, queries: int, least: int, points_per_query: int) -> bool:
        return not self.cubic and queries >= max(len(self.ids) // points_per_query, least)

    def last_distances(self, queries: Array) -> Array:
        radii = self.backend.xp.empty(len(queries))
        for start in range(0, len(queries), self.batch_rows):
            batch = slice(start, start + self.batch_rows)
            radii[batch] = self.around_points(queries[batch])[1][:, -1]
        return radii

    @property
    def batch_rows(self) -> int:
        return max(self.backend.tuning.batch_entries // self.k, 1)

    def around_nodes(
        self, rows: Array, labels: Array | None, found: Array, distances: Array, groups: Array | None = None
    ) -> None:
        """Writes the neighbors of each slot, itself first, to row `rows[slot]`. A negative row skips the slot."""
        groups = self.index.groups if groups is None else groups
        queries = _QueryGroups(self.index.points, groups, rows, self.dims, are_nodes=True)
        self._in_groups(self._request(labels, found, distances), queries)

    def _in_groups(self, request: _NearestRequest, queries: _QueryGroups) -> None:
        kernel = "spatial.groups_in_tree" if isinstance(self.index, Tree) else "spatial.groups_in_bins"
        self.backend.launch(kernel, len(queries.groups) - 1, self.index, request, queries)

    def batches(self, wanted: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For the slots where `wanted` is true, a batch at a time: those slots, their neighbors' slots, distances."""
        xp = self.backend.xp
        groups = to_host(self.index.groups)
        # Batches have equally many wanted slots, since ranks may wait for each other after each one.
        first_groups = np.searchsorted(groups, to_host(xp.flatnonzero(wanted)[:: self.batch_rows]))
        cuts = np.unique([0, *first_groups[1:], len(groups) - 1])
        rows = xp.full(len(wanted), -1, np.int64)
        for first, last in itertools.pairwise(cuts.tolist()):
            slots = xp.flatnonzero(wanted[int(groups[first]) : int(groups[last])]) + int(groups[first])
            if len(slots):
                rows[slots] = xp.arange(len(slots))
                found, distances = self._results(len(slots))
                self.around_nodes(rows, None, found, distances, self.index.groups[first : last + 1])
                yield slots, found, distances


class FewNearest:
    """For calls on the host with `count` queries each, which cost less than their arrays and arguments would."""

    def __init__(self, search: NeighborSearch, periods: Periods, count: int) -> None:
        self._backend, self._items = search.backend, _items_side_by_side(search.backend, count)
        self._queries, self._results = np.zeros((count, 3)), search._results(count)
        structs = search.index, search._request(search.ids, *self._results), periods
        self._arguments = *map(search.backend.settled, structs), self._queries, None, count

    def find(self, queries: np.ndarray) -> list[Array]:
        """The ids and the distances."""
        self._queries[:, : queries.shape[1]] = queries
        self._backend.launch("spatial.points_in_tree", self._items, *self._arguments, workers=1)
        return [column.copy() for column in self._results]
