"""Triangulates every block, fetching ghosts until each simplex that matters is proven."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from hpcparticles.jobs.triangulate.flatness import is_flat, spanning_points
from hpcparticles.jobs.triangulate.frame import ExactFrame
from hpcparticles.jobs.triangulate.triangulation import (
    HEADERS,
    SIMPLEX_BYTES,
    SIMPLICES_PER_POINT,
    BlockTriangulation,
    spanning_rows,
)
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, block_state
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import REACH, GhostExchange
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import TREE_BYTES, Tree

_FIRST_NEIGHBORS = {2: 10, 3: 24}  # a little over the 6 and 15.5 edges that meet at a uniform point
_FIRST_VAST_PROBES = 1024
_NO_SIMPLICES = np.empty(0, np.int32)


def triangulation_memory(dims: int) -> MemoryEstimate:
    """For each point."""
    simplices = SIMPLICES_PER_POINT[dims] * SIMPLEX_BYTES
    return MemoryEstimate(
        bytes_of(points=3 * 24, ids=16, simplices=simplices), dividing=bytes_of(tree=TREE_BYTES, ghosts=0.3 * simplices)
    )


class DelaunayBlock(Block):
    triangulation: BlockTriangulation | None = block_state(optional=True, mutable=True)
    own_tree: Tree | None = block_state(optional=True)  # without the ghosts, so that it lasts from round to round
    clearances: np.ndarray | None = block_state(optional=True)  # of the owned points
    located: np.ndarray = block_state(mutable=True)  # for each target, as `BlockTriangulation.locate` gives it
    pending: np.ndarray | None = block_state(optional=True)  # the targets whose simplex is unproven; at first None
    hull_rows: np.ndarray | None = block_state(optional=True)  # that a `HullFinder` has chosen

    def drop_triangulation(self) -> None:
        self.triangulation = self.own_tree = self.clearances = None


AnyDelaunayBlock = TypeVar("AnyDelaunayBlock", bound=DelaunayBlock)


class Triangulator(Generic[AnyDelaunayBlock]):
    """The blocks are in the `frame`, and have no two points in one place."""

    def __init__(self, driver: Driver, blocks: list[AnyDelaunayBlock], frame: ExactFrame) -> None:
        self.driver = driver
        self.backend = driver.backend
        self.blocks = blocks
        self.dims = frame.dims
        self.ghosts = GhostExchange(driver, blocks, frame.shifts, 2 * HEADERS.GREATEST_RADIUS)
        self._spanning_points = spanning_points(driver, blocks, self.ghosts.shifts, self.dims)
        self._vast_radius = frame.box.diameter / 4
        self._fetch_first_ghosts()

    def _fetch_first_ghosts(self) -> None:
        k = _FIRST_NEIGHBORS[self.dims]
        self.ghosts.cover_neighbors(lambda block, tree: NeighborSearch(tree, None, k, dims=self.dims), k)

    def _thicken_flat_blocks(self, needed: Sequence[bool]) -> None:
        def ask(block: DelaunayBlock, is_needed: bool) -> np.ndarray:
            is_new = is_needed and block.triangulation is None
            lacks_a_simplex = is_new and is_flat(self.backend, block.points, self.dims)
            return self.ghosts.probes(self._spanning_points if lacks_a_simplex else np.empty((0, 3)), 0)

        if not self.ghosts.alone:
            self.ghosts.fetch(self.driver.map(ask, self.blocks, needed))

    def _add_new_points(self, block: DelaunayBlock, triangulation: BlockTriangulation) -> None:
        known = len(triangulation.rows)
        if known < block.size:
            triangulation.add(block.points[known:], np.arange(known, block.size, dtype=np.int32))

    def _clearances(self, block: DelaunayBlock) -> np.ndarray:
        if block.clearances is None:
            block.clearances = self.ghosts.clearance(block, block.points[: block.owned])
        return np.pad(block.clearances, (0, block.size - block.owned))

    def _own_tree(self, block: DelaunayBlock) -> Tree:
        if block.own_tree is None:
            has_ghosts = block.size > block.owned
            block.own_tree = Tree(self.backend, block.points[: block.owned]) if has_ghosts else block.tree()
        return block.own_tree

    def _mark(self, block: Block, tree: Tree, probes: np.ndarray, starts: np.ndarray, marks: np.ndarray) -> None:
        self.backend.launch("triangulate.mark_deepest", len(probes), tree, self.dims, probes, starts, marks)

    def _answers_itself(self, block: DelaunayBlock, probes: np.ndarray) -> bool:
        """Whether a block has points of its own for these probes. It has none, as all of them are vertices."""
        return False

    def _in_rounds(
        self, needed: Sequence[bool], unproven_in: Callable[[DelaunayBlock, BlockTriangulation], np.ndarray]
    ) -> None:
        """Until no block gets a new point. `unproven_in` gives the simplices to prove."""
        no_probes = np.empty((0, HEADERS.SIMPLEX_PROBE_COLUMNS))

        def ask(block: DelaunayBlock, is_busy: bool) -> np.ndarray:
            if not is_busy:
                return no_probes
            if block.triangulation is None:
                block.triangulation = BlockTriangulation(self.backend, self.dims, block.owned)
            triangulation = block.triangulation
            self._add_new_points(block, triangulation)
            simplices = unproven_in(block, triangulation)
            if not len(simplices):
                return no_probes
            probes = triangulation.probes(simplices)
            # Vast spheres are costly to search, and the answers to a few of them destroy most of the others.
            vast = np.flatnonzero(probes[:, REACH] > self._vast_radius)
            if len(vast) > most_vast:
                later = np.random.default_rng(0).permutation(vast)[most_vast:]
                simplices, probes = np.delete(simplices, later), np.delete(probes, later, axis=0)
                unfinished.add(block.index)
            triangulation.proven[simplices] = 1  # an answer would destroy its simplex, so those left are proven
            probes[:, REACH] = np.minimum(probes[:, REACH], self.ghosts.diameter)
            if self._answers_itself(block, probes):
                unfinished.add(block.index)
            return probes

        self._thicken_flat_blocks(needed)
        busy, most_vast = needed, _FIRST_VAST_PROBES
        while self.driver.comm.any(any(busy)):
            unfinished: set[int] = set()
            probes = self.driver.map(ask, self.blocks, busy)
            arrived = [0] * len(probes) if self.ghosts.alone else self.ghosts.fetch(probes, self._mark, self._own_tree)
            busy = [count > 0 or block.index in unfinished for count, block in zip(arrived, self.blocks)]
            most_vast *= 4

    def prove_stars(self) -> None:
        """Every simplex that has a vertex of a block's own is then one of the whole triangulation."""

        def unproven_in(block: DelaunayBlock, triangulation: BlockTriangulation) -> np.ndarray:
            if self.ghosts.alone:
                return _NO_SIMPLICES
            return np.flatnonzero(triangulation.unproven(self._clearances(block)))

        self._in_rounds([block.owned > 0 for block in self.blocks], unproven_in)

    def prove_stars_of(self, vertices: Sequence[np.ndarray]) -> None:
        """As `prove_stars`, for these vertices of each block, which may be ghosts."""
        vertices_of = dict(zip(self.driver.local_blocks, vertices))

        def unproven_in(block: DelaunayBlock, triangulation: BlockTriangulation) -> np.ndarray:
            stars = triangulation.stars_of(vertices_of[block.index])
            return stars[self._unproven_places(block, triangulation, stars)]

        if not self.ghosts.alone:
            self._in_rounds([len(each) > 0 for each in vertices], unproven_in)

    def _unproven_places(
        self, block: DelaunayBlock, triangulation: BlockTriangulation, located: np.ndarray
    ) -> np.ndarray:
        """The places in `located` whose simplex needs a proof."""
        if self.ghosts.alone:
            return _NO_SIMPLICES
        return np.flatnonzero(triangulation.unproven(self._clearances(block), _simplices_in(located)))

    def locate(self, targets: Sequence[np.ndarray]) -> None:
        """Sets each block's `located` for its targets, each of which should be near the last."""
        targets_of = dict(zip(self.driver.local_blocks, targets))

        def unproven_in(block: DelaunayBlock, triangulation: BlockTriangulation) -> np.ndarray:
            rows = block.pending
            if rows is None:
                block.located = found = triangulation.locate(targets_of[block.index])
            else:
                block.located[rows] = found = triangulation.locate(np.take(targets_of[block.index], rows, axis=0))
            unproven = self._unproven_places(block, triangulation, found)
            block.pending = unproven if rows is None else rows[unproven]
            return np.unique(_simplices_in(found[unproven]))

        for block in self.blocks:
            block.pending = None
            block.located = _NO_SIMPLICES
        self._in_rounds([len(points) > 0 for points in targets], unproven_in)


class HullFinder(Triangulator[AnyDelaunayBlock]):
    """Of its `located`, only the sign counts: whether a target is inside the hull.

    A block starts with one simplex. While a target is beyond a face, the point farthest beyond that face is added, as
    in quickhull. So it triangulates only the few points that decide on its targets.
    """

    def _fetch_first_ghosts(self) -> None:
        pass

    def _add_new_points(self, block: DelaunayBlock, triangulation: BlockTriangulation) -> None:
        if block.hull_rows is None:
            block.hull_rows = spanning_rows(self.backend, block.points, self.dims)
        rows = np.setdiff1d(np.r_[block.hull_rows, block.owned : block.size], triangulation.rows)
        triangulation.add(block.points[rows], rows)

    def _unproven_places(
        self, block: DelaunayBlock, triangulation: BlockTriangulation, located: np.ndarray
    ) -> np.ndarray:
        outside = np.flatnonzero(located < 0)
        return outside[triangulation.proven[~located[outside]] == 0]

    def _answers_itself(self, block: DelaunayBlock, probes: np.ndarray) -> bool:
        if not block.owned or not len(probes):
            return False
        tree, marks = self._own_tree(block), np.zeros(block.owned, np.uint8)
        self._mark(block, tree, probes, np.zeros(len(probes), np.int64), marks)
        block.hull_rows = tree.order[np.flatnonzero(marks.view(bool))]
        return len(block.hull_rows) > 0


def _simplices_in(located: np.ndarray) -> np.ndarray:
    return np.where(located < 0, ~located, located)
