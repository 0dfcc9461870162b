"""A k-d tree with midpoint splits and tight boxes, built by sorting so that the GPU can build it too."""

from __future__ import annotations

import functools
import itertools

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.spatial.box import bounding_box
from hpcparticles.spatial.curves import CurveFrame
from hpcparticles.spatial.points import SortedPoints

BEGIN, END, CHILD, PARENT = range(4)  # the columns of a node
LOWER, UPPER = range(2)  # the corners of a node's box
TREE_BYTES = 35  # for each point: 24 for its sorted copy, 4 for its row, and the nodes
_LEAF_SIZE = 32
_KEYED_LEVELS = 64  # below this depth nodes are halved, which keeps the tree within the kernels' MOST_LEVELS


class Tree:
    """Over at least one point of shape (N, 3). A slot is a place in the tree's order; `order[slot]` is its row."""

    kernel_suffix = "tree"

    def __init__(self, backend: Backend, points: Array) -> None:
        self.backend = backend
        keys, self.order = self._sort(points)
        is_small = len(points) <= backend.tuning.serial_rows * backend.tuning.team_size
        if not is_small or not self._grow_at_once(points, keys):
            self._grow_by_levels(points, keys)

    def _grow_at_once(self, points: Array, keys: Array) -> bool:
        backend, xp, capacity = self.backend, self.backend.xp, len(points) // 4 + 64
        self.points, starts = SortedPoints.gather(backend, points, self.order), xp.zeros(_KEYED_LEVELS + 2, np.int32)
        nodes, boxes = xp.zeros((capacity, 4), np.int32), xp.empty((capacity, 2, 3))
        backend.launch(
            "spatial.grow_tree", 1, keys, self.points, len(points), _LEAF_SIZE, capacity, nodes, boxes, starts
        )
        ends = [0, *filter(None, to_host(starts).tolist())]
        self.nodes, self.boxes = nodes[: ends[-1]].copy(), boxes[: ends[-1]].copy()
        self._levels = list(itertools.pairwise(ends))[::-1]
        return bool(self._levels)

    def _grow_by_levels(self, points: Array, keys: Array) -> None:
        backend, xp = self.backend, self.backend.xp
        levels = [backend.asarray([[0, len(points), 0, 0]], np.int32)]
        starts = [0, 1]
        while True:
            splits = self._splits(points, keys, levels[-1], len(levels))
            parents = xp.flatnonzero(splits)
            if not len(parents):
                break
            children = xp.empty((2 * len(parents), 4), np.int32)
            arguments = parents, splits, starts[-2], starts[-1], levels[-1], children
            backend.launch("spatial.make_children", len(parents), *arguments, workers=backend.tuning.contended_workers)
            levels.append(children)
            starts.append(starts[-1] + len(children))
        self.nodes = xp.concatenate(levels)
        self.points = SortedPoints.gather(backend, points, self.order)
        self.boxes = xp.empty((len(self.nodes), 2, 3))
        self._levels = list(itertools.pairwise(starts))[::-1]
        for start, stop in self._levels:
            backend.launch("spatial.fit_boxes", stop - start, self.points, self.nodes, start, self.boxes)

    def _sort(self, points: Array) -> tuple[Array, Array]:
        row_bits = len(points).bit_length()
        frame = CurveFrame.around(bounding_box(self.backend, points), min((64 - row_bits) // 3, 21))
        keys = self.backend.xp.empty(len(points), np.uint64)
        self.backend.launch("spatial.packed_keys", len(points), points, frame, row_bits, keys)
        keys.sort()
        order = keys.astype(np.uint32).view(np.int32)
        order &= np.int32((1 << row_bits) - 1)
        keys >>= np.uint64(row_bits)
        return keys, order

    def _splits(self, points: Array, keys: Array, nodes: Array, depth: int) -> Array:
        backend, xp = self.backend, self.backend.xp
        if depth > _KEYED_LEVELS:
            return -(nodes[:, END] - nodes[:, BEGIN] > _LEAF_SIZE).astype(np.int32)
        splits = xp.empty(len(nodes), np.int32)
        backend.launch("spatial.find_splits", len(nodes), keys, nodes, _LEAF_SIZE, splits)
        if int(splits.min()) < 0:
            # A clump finer than the keys gets keys of its own.
            clumps = nodes[splits < 0]
            backend.launch("spatial.refine_keys", len(clumps), points, self.order, clumps, keys)
            slots, clump = backend.expand_runs(clumps[:, BEGIN], clumps[:, END] - clumps[:, BEGIN])
            sources = slots[backend.sort_order(clump, keys[slots])]
            keys[slots], self.order[slots] = keys[sources], self.order[sources]
            backend.launch("spatial.find_splits", len(nodes), keys, nodes, _LEAF_SIZE, splits)
        return splits

    def rows(self) -> Array:
        """The points as they were given."""
        points = self.backend.xp.empty((len(self.order), 3))
        self.backend.launch("spatial.scatter_rows", len(points), self.points, self.order, points)
        return points

    @functools.cached_property
    def leaves(self) -> Array:
        """The leaf nodes in slot order."""
        leaves = self.backend.xp.flatnonzero(self.nodes[:, CHILD] == 0)
        return leaves[self.backend.xp.argsort(self.nodes[leaves, BEGIN])]

    @functools.cached_property
    def groups(self) -> Array:
        """The first slot of each leaf, and the number of slots."""
        return self.backend.xp.concatenate([self.nodes[self.leaves, BEGIN], self.nodes[:1, END]])

    def weighted(self, weights: Array) -> tuple[Array, Array]:
        """The rows' weights by slot, padded as the points are, and the greatest in each node."""
        by_slot, maxima = (
            SortedPoints.gather(self.backend, weights[:, None], self.order).x,
            self.backend.xp.empty(len(self.nodes)),
        )
        for start, stop in self._levels:
            self.backend.launch("spatial.fit_maxima", stop - start, self, by_slot, start, maxima)
        return by_slot, maxima

    def neighbor_bounds(self, k: int) -> Array:
        """For each leaf, a distance within which each of its points has k points."""
        reaches = self.backend.xp.empty(len(self.leaves))
        self.backend.launch("spatial.bound_neighbors", len(reaches), self, self.leaves, k, reaches)
        return reaches
