"""Exact nearest-neighbor and ball searches among one block's points."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.spatial.bins import BinnedPoints
from hpcparticles.spatial.points import SortedPoints
from hpcparticles.spatial.tree import Tree

FAR = 1e300  # the kernels' stand-in for infinity
_LEAST_GROUPED = 600


class Query(NamedTuple):
    k: int
    ids: Array
    labels: Array | None
    half_period: float
    cubic: bool
    found: Array
    distances: Array


class Centers(NamedTuple):
    points: SortedPoints
    groups: Array
    rows: Array
    dims: int
    are_nodes: bool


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
        self.index, self.backend = index, index.backend
        self.k, self.dims, self.cubic = k, dims, cubic
        self.ids = index.order.astype(np.int64) if ids is None else ids[index.order]
        self.half_period = min(0.499 * period / (3**0.5 if cubic else 1), 1e150)

    def _query(self, labels: Array | None, found: Array, distances: Array) -> Query:
        return Query(self.k, self.ids, labels, self.half_period, self.cubic, found, distances)

    def _results(self, count: int) -> tuple[Array, Array]:
        return self.backend.xp.empty((count, self.k), np.int64), self.backend.xp.empty((count, self.k))

    def around_points(self, centers: Array, labels: Array | None = None) -> tuple[Array, Array]:
        """The slots, or their `labels`, and the distances."""
        found, distances = self._results(len(centers))
        query = self._query(labels, found, distances)
        # Centers that are about as dense as the points share their candidates.
        if len(centers) >= max(len(self.ids) // 4, _LEAST_GROUPED) and not self.cubic:
            tree = Tree(self.backend, centers)
            self._in_groups(query, Centers(tree.points, tree.groups, tree.order.astype(np.int64), self.dims, False))
        else:
            self.backend.launch(
                f"spatial.points_in_{self.index.kernel_suffix}", len(centers), self.index, query, centers
            )
        return found, distances

    def last_distances(self, centers: Array) -> Array:
        radii = self.backend.xp.empty(len(centers))
        step = max(self.backend.tuning.batch_entries // self.k, 1)
        for start in range(0, len(centers), step):
            radii[start : start + step] = self.around_points(centers[start : start + step])[1][:, -1]
        return radii

    def around_nodes(
        self, rows: Array, labels: Array | None, found: Array, distances: Array, groups: Array | None = None
    ) -> None:
        """Writes the neighbors of each slot, itself first, to row `rows[slot]`. A negative row skips the slot."""
        groups = self.index.groups if groups is None else groups
        self._in_groups(
            self._query(labels, found, distances), Centers(self.index.points, groups, rows, self.dims, True)
        )

    def _in_groups(self, query: Query, centers: Centers) -> None:
        kernel = f"spatial.groups_in_{self.index.kernel_suffix}"
        self.backend.launch(kernel, len(centers.groups) - 1, self.index, query, centers)

    def batches(self, wanted: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For the slots where `wanted` is true, a batch at a time: those slots, their neighbors' slots, distances."""
        xp = self.backend.xp
        groups = to_host(self.index.groups)
        step = max(self.backend.tuning.batch_entries // self.k, 1)
        cuts = np.unique([*np.searchsorted(groups, np.arange(0, groups[-1], step)), len(groups) - 1])
        rows = xp.full(len(wanted), -1, np.int64)
        for first, last in zip(cuts[:-1].tolist(), cuts[1:].tolist()):
            slots = xp.flatnonzero(wanted[int(groups[first]) : int(groups[last])]) + int(groups[first])
            if len(slots):
                rows[slots] = xp.arange(len(slots))
                found, distances = self._results(len(slots))
                self.around_nodes(rows, None, found, distances, self.index.groups[first : last + 1])
                yield slots, found, distances


def count_in_balls(tree: Tree, centers: Array, radius: float) -> Array:
    counts = tree.backend.xp.empty(len(centers), np.int64)
    tree.backend.launch("spatial.points_in_balls", len(centers), tree, centers, radius, None, counts, None, None)
    return counts


def list_in_balls(tree: Tree, centers: Array, radius: float, counts: Array) -> tuple[Array, Array]:
    """The slots and distances of the points that `count_in_balls` counted, ball after ball."""
    backend = tree.backend
    offsets = backend.offsets(counts)
    slots, distances = backend.xp.empty(int(offsets[-1]), np.int64), backend.xp.empty(int(offsets[-1]))
    backend.launch("spatial.points_in_balls", len(centers), tree, centers, radius, offsets, counts, slots, distances)
    return slots, distances
