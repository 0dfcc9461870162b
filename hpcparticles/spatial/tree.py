"""A k-d tree with midpoint splits and tight boxes, built by sorting so that the GPU can build it too."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from hpcparticles.backend import Array, Backend, Exports, to_host
from hpcparticles.spatial.curves import rows_in, sorted_packed_keys
from hpcparticles.spatial.points import SortedPoints

_HEADERS = Exports("spatial")
LOWER, UPPER = range(2)  # the corners of a node's box
TREE_BYTES = 35  # for each point: 24 for its sorted copy, 4 for its row, and the nodes
# A tree that is grown at once has space for a node for every few points, and some more; most need a tenth.
_POINTS_PER_NODE = 4
_SPARE_NODES = 64


class Tree:
    """Over at least one point of shape (N, 3). A slot is a place in the tree's order; `order[slot]` is its row."""

    def __init__(self, backend: Backend, points: Array, at_once: bool = False) -> None:
        """`at_once` grows even a larger tree in one launch, for a caller to whom launches cost more."""
        self.backend = backend
        keys = sorted_packed_keys(backend, points)
        if at_once or len(points) <= backend.tuning.serial_rows * backend.tuning.team_size:
            if self._grow_at_once(points, keys):
                return
        else:
            self.order = rows_in(keys)
            keys >>= np.uint64(len(keys).bit_length())
        self._grow_by_levels(points, keys)

    def _grow_at_once(self, points: Array, keys: Array) -> bool:
        """Fails where the keys are too coarse or the nodes too many. In any case it takes the rows out of the keys."""
        backend, xp, count = self.backend, self.backend.xp, len(points)
        capacity = count // _POINTS_PER_NODE + _SPARE_NODES
        self.order = xp.empty(count, np.int32)
        columns = xp.zeros((3, count + _HEADERS.POINT_PADDING))
        self.points = SortedPoints(columns[0], columns[1], columns[2])
        starts = xp.zeros(_HEADERS.KEYED_LEVELS + 2, np.int32)
        nodes = xp.zeros((capacity, _HEADERS.NODE_COLUMNS), np.int32)
        boxes = xp.empty((capacity, 2, 3))
        arguments = keys, points, count, self.order, columns, columns.shape[1], capacity, nodes, boxes, starts
        backend.launch("spatial.grow_tree", 1, *arguments)
        self._level_starts = [0, *filter(None, to_host(starts).tolist())]
        total = self._level_starts[-1]
        self.nodes = nodes[:total].copy()
        self.boxes = boxes[:total].copy()
        return total > 0

    def _grow_by_levels(self, points: Array, keys: Array) -> None:
        backend, xp = self.backend, self.backend.xp
        root = np.zeros((1, _HEADERS.NODE_COLUMNS), np.int32)
        root[0, _HEADERS.NODE_END] = len(points)
        levels = [backend.asarray(root)]
        starts = self._level_starts = [0, 1]
        while True:
            splits = self._splits(points, keys, levels[-1], len(levels))
            parents = xp.flatnonzero(splits)
            if not len(parents):
                break
            children = xp.empty((2 * len(parents), _HEADERS.NODE_COLUMNS), np.int32)
            arguments = parents, splits, starts[-2], starts[-1], levels[-1], children
            backend.launch("spatial.make_children", len(parents), *arguments, workers=backend.tuning.contended_workers)
            levels.append(children)
            starts.append(starts[-1] + len(children))
        self.nodes = xp.concatenate(levels)
        self.points = SortedPoints.gather(backend, points, self.order)
        self.boxes = xp.empty((len(self.nodes), 2, 3))
        for start, stop in self._levels_upward():
            backend.launch("spatial.fit_boxes", stop - start, self.points, self.nodes, start, self.boxes)

    def _levels_upward(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise(self._level_starts))[::-1]

    def _splits(self, points: Array, keys: Array, nodes: Array, depth: int) -> Array:
        backend, xp = self.backend, self.backend.xp
        if depth > _HEADERS.KEYED_LEVELS:
            is_full = node_sizes(nodes) > _HEADERS.LEAF_SIZE
            return xp.where(is_full, _HEADERS.EQUAL_KEYS, 0).astype(np.int32)
        splits = xp.empty(len(nodes), np.int32)
        backend.launch("spatial.find_splits", len(nodes), keys, nodes, splits)
        if int(splits.min()) == _HEADERS.EQUAL_KEYS:
            # A clump finer than the keys gets keys of its own.
            clumps = nodes[splits == _HEADERS.EQUAL_KEYS]
            backend.launch("spatial.refine_keys", len(clumps), points, self.order, clumps, keys)
            slots, clump = backend.expand_runs(clumps[:, _HEADERS.NODE_BEGIN], node_sizes(clumps))
            sources = slots[backend.sort_order(clump, keys[slots])]
            keys[slots] = keys[sources]
            self.order[slots] = self.order[sources]
            backend.launch("spatial.find_splits", len(nodes), keys, nodes, splits)
        return splits

    def rows(self) -> Array:
        """The points as they were given."""
        points = self.backend.xp.empty((len(self.order), 3))
        self.backend.launch("spatial.scatter_rows", len(points), self.points, self.order, points)
        return points

    @property
    def begins(self) -> Array:
        """The first slot of each node."""
        return self.nodes[:, _HEADERS.NODE_BEGIN]

    @property
    def ends(self) -> Array:
        """The slot behind each node's last."""
        return self.nodes[:, _HEADERS.NODE_END]

    @property
    def children(self) -> Array:
        """The first child of each node, which the second follows; 0 for a leaf."""
        return self.nodes[:, _HEADERS.NODE_CHILD]

    @functools.cached_property
    def leaves(self) -> Array:
        """The leaf nodes in slot order."""
        leaves = self.backend.xp.flatnonzero(self.children == 0)
        return leaves[self.backend.xp.argsort(self.begins[leaves])]

    @functools.cached_property
    def groups(self) -> Array:
        """The first slot of each leaf, and the number of slots."""
        return self.backend.xp.concatenate([self.begins[self.leaves], self.ends[:1]])

    def weighted(self, weights: Array) -> tuple[Array, Array]:
        """The rows' weights by slot, padded as the points are, and the greatest in each node."""
        by_slot = SortedPoints.gather(self.backend, weights[:, None], self.order).x
        maxima = self.backend.xp.empty(len(self.nodes))
        for start, stop in self._levels_upward():
            self.backend.launch("spatial.fit_maxima", stop - start, self, by_slot, start, maxima)
        return by_slot, maxima

    def neighbor_bounds(self, k: int) -> Array:
        """For each leaf, a distance within which each of its points has k points."""
        reaches = self.backend.xp.empty(len(self.leaves))
        self.backend.launch("spatial.bound_neighbors", len(reaches), self, self.leaves, k, reaches)
        return reaches


def node_sizes(nodes: Array) -> Array:
    return nodes[:, _HEADERS.NODE_END] - nodes[:, _HEADERS.NODE_BEGIN]
