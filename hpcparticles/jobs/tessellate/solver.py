"""Builds every block's Voronoi cells, fetching ghosts until each is proven complete."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.tessellate.stars import Stars, meshed_parts, stars_of
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import CENTER, PROBE_COLUMNS, REACH, SPREAD, GhostExchange
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import FAR, NeighborSearch
from hpcparticles.spatial.tree import TREE_BYTES, Tree

COMPLETE, NEEDS_GHOSTS, NEEDS_ROOM, NEEDS_CLIPPING = range(4)
_FIRST_NEIGHBORS = 60
_FIRST_CAPACITY, _SHARED_CAPACITY = 192, 72  # vertices, the latter in the memory that a team shares
_FIT_DOUBLES = 23
_MOST_THIN = 0.1  # of a tree's nodes, beyond which the tetrahedra may be many and flat
_DOUBLES_PER_VERTEX = 15
_FEWEST_COPIED, _MOST_COPIED = 1000, 1 << 22  # particles on a rank
_COPY_BYTES = bytes_of(points=24, ids=16, tree=TREE_BYTES, node_fits=20)


class Walls(NamedTuple):
    corner: np.ndarray
    edges: np.ndarray  # three vectors, flat
    duals: np.ndarray
    reach: np.ndarray
    periodic: tuple[bool, ...]
    tilted: bool

    @classmethod
    def of(cls, box: Box, turn: np.ndarray) -> Walls:
        edges = (turn * box.size).T
        return cls(turn @ box.lo, edges.ravel(), np.linalg.inv(edges).T.ravel(), np.full(3, 0.5), box.periodic, False)


class CellBatch(NamedTuple):
    """The argument of every kernel that builds cells, and what launching it needs."""

    tree: Tree
    walls: Walls
    stars: Stars
    ids: Array
    weights: Array | None
    heaviest: Array | None
    fits: Array
    greatest_weight: float
    shifts: Array
    images: int
    slots: Array
    neighbors: Array | None
    known: Array | None
    k: int
    capacity: int
    scratch: Array | None
    team_doubles: int
    statuses: Array
    workers: int | None

    @property
    def rows(self) -> Array:
        return self.tree.order[self.slots]


# Launches a kernel on a batch. The kernel sets the statuses, and uses the complete cells alone.
Consumer = Callable[[Block, CellBatch], None]


def _node_fits(tree: Tree, weights: Array | None) -> Array:
    fits = tree.backend.xp.empty((len(tree.nodes), _FIT_DOUBLES))
    tree.backend.launch("tessellate.fit_nodes", len(fits), tree, weights, fits)
    return fits


def _is_small_and_thin(driver: Driver, blocks: list[Block]) -> bool:
    """Whether most particles lie on sheets or curves, and every block has room for them all."""

    def thin_particles(block: Block) -> float:
        return block.owned * float(_node_fits(block.tree(), None)[:, -1].mean()) if block.owned else 0.0

    count, copies = driver.comm.sum(sum(block.owned for block in blocks)), -(-driver.block_count // driver.comm.size)
    if (
        driver.store
        or count < _FEWEST_COPIED
        or count * copies > min(_MOST_COPIED, driver.budget_bytes / 4 / _COPY_BYTES)
    ):
        return False
    return driver.comm.sum(sum(driver.map(thin_particles, blocks))) > count / 2


class CellSolver:
    """The blocks share "ids", and for radical cells "weights", the squared radii. No two of their particles coincide.

    A block that holds every particle needs no more ghosts: given the `shifts` of its images, it searches those in its
    own tree.
    """

    def __init__(
        self, halo: GhostExchange, walls: Walls, shifts: np.ndarray | None = None, greatest_weight: float = 0
    ) -> None:
        self.halo, self.walls = halo, walls
        self.driver, self.backend = halo.driver, halo.backend
        self.holds_all = halo.alone or shifts is not None
        self._summarized: MutableMapping[Tree, tuple[Array | None, Array | None, Array]] = weakref.WeakKeyDictionary()
        self.shifts, self.greatest_weight = (
            self.backend.asarray(np.zeros((1, 3)) if shifts is None else shifts),
            greatest_weight,
        )

    @classmethod
    def quickest(cls, halo: GhostExchange, walls: Walls, greatest_weight: float = 0, dims: int = 3) -> CellSolver:
        """The cells of thin shapes would ask for ghosts round after round, so their blocks take all the particles."""
        driver, blocks = halo.driver, halo.blocks
        if driver.block_count == 1:
            return cls(halo, walls, halo.shifts, greatest_weight)
        if dims < 3 or not _is_small_and_thin(driver, blocks):
            return cls(halo, walls, None, greatest_weight)
        unwrapped = GhostExchange(driver, blocks, halo.shifts[:1], halo.diameter)
        unwrapped.fetch([unwrapped.probes(block.points[:1], np.inf) for block in blocks])
        return cls(unwrapped, walls, halo.shifts, greatest_weight)

    def _search(self, block: Block, tree: Tree) -> NeighborSearch:
        # Each periodic image cuts the cell in its own right, so none is dropped as a repeat.
        return NeighborSearch(tree, block.shared["ids"], _FIRST_NEIGHBORS)

    def _summaries(self, block: Block, tree: Tree) -> tuple[Array | None, Array | None, Array]:
        """The weights by slot, and each node's greatest weight and fit."""
        if tree not in self._summarized:
            weights, heaviest = tree.weighted(block.shared["weights"]) if "weights" in block.shared else (None, None)
            self._summarized[tree] = weights, heaviest, _node_fits(tree, weights)
        return self._summarized[tree]

    def _mark(self, block: Block, tree: Tree, probes: Array, starts: Array, marks: Array) -> None:
        particles = tree, tree.order, block.owned, *self._summaries(block, tree), self.greatest_weight
        self.backend.launch("tessellate.mark_least_power", len(probes), *particles, probes, starts, marks)

    def _batch(
        self, block: Block, tree: Tree, ids: Array, slots: Array, known: Array | None, capacity: int
    ) -> CellBatch:
        """With no neighbors or stars yet."""
        xp, room = self.backend.xp, capacity * _DOUBLES_PER_VERTEX
        weights, heaviest, fits = self._summaries(block, tree)
        workers = None if capacity == _SHARED_CAPACITY else self.backend.workers(len(slots), 8 * room)
        return CellBatch(
            tree=tree,
            walls=self.walls,
            stars=Stars(),
            ids=ids,
            weights=weights,
            heaviest=heaviest,
            fits=fits,
            greatest_weight=self.greatest_weight,
            shifts=self.shifts,
            images=len(self.shifts),
            slots=slots,
            neighbors=None,
            known=known,
            k=_FIRST_NEIGHBORS,
            capacity=capacity,
            scratch=xp.empty(workers * room) if workers else None,
            team_doubles=0 if workers else room,
            statuses=xp.empty(len(slots), np.uint8),
            workers=workers,
        )

    def build(self, block: Block, rows: Array, consume: Consumer, prove: bool = False) -> Array:
        """Hands the cells of these rows to `consume`. With `prove`, returns those that may need more ghosts instead."""
        if not len(rows):
            return rows
        tree, wanted = block.tree(), self.backend.xp.zeros(block.size, bool)
        search, wanted[rows] = self._search(block, tree), True
        pending = wanted[tree.order]
        self._read_stars(block, tree, search.ids, pending, consume, prove)
        unproven = [rows[:0]]
        for slots, neighbors, distances in search.batches(pending):
            known = self._known(block, tree.order[slots], distances[:, -1]) if prove else None
            capacity = _SHARED_CAPACITY if self.backend.tuning.team_doubles else _FIRST_CAPACITY
            while len(slots):
                batch = self._batch(block, tree, search.ids, slots, known, capacity)._replace(neighbors=neighbors)
                consume(block, batch)
                unfinished = self.backend.xp.flatnonzero(batch.statuses != COMPLETE)
                if not len(unfinished):
                    break
                cramped = batch.statuses[unfinished] == NEEDS_ROOM
                unproven.append(tree.order[slots[unfinished[~cramped]]])
                again = unfinished[cramped]
                slots, neighbors, known = slots[again], neighbors[again], None if known is None else known[again]
                capacity *= 8
        return self.backend.xp.concatenate(unproven)

    def _read_stars(self, block: Block, tree: Tree, ids: Array, pending: Array, consume: Consumer, prove: bool) -> None:
        """Hands on the cells that a triangulation gives, and clears their slots in `pending`."""
        weights, _, fits = self._summaries(block, tree)
        workers = self.backend.workers(1, 1)
        parts = meshed_parts(tree, pending, self.shifts, workers)
        if not parts or weights is not None or self.driver.store or fits[:, -1].mean() > _MOST_THIN:
            return
        for wave in (parts[first : first + workers] for first in range(0, len(parts), workers)):
            for part, stars in zip(wave, self.backend.side_by_side(functools.partial(stars_of, tree, workers), wave)):
                if stars:
                    slots = np.flatnonzero(pending[part.slots]) + part.slots.start
                    known = self.halo.clearance(block, block.points[tree.order[slots]]) if prove else None
                    batch = self._batch(block, tree, ids, slots, known, _FIRST_CAPACITY)._replace(stars=stars)
                    consume(block, batch)
                    pending[slots] = batch.statuses != COMPLETE
                    del stars, batch

    def _known(self, block: Block, rows: Array, last_neighbor: Array) -> Array:
        xp = self.backend.xp
        return xp.maximum(
            self.halo.clearance(block, block.points[rows]), xp.where(last_neighbor < FAR, last_neighbor, 0)
        )

    def _probe(self, block: Block, rows: Array) -> tuple[Array, Array]:
        """Probes for the vertices that reach toward other blocks, and the rows that have such vertices."""
        xp = self.backend.xp
        probes, doubtful = [xp.empty((0, PROBE_COLUMNS))], [rows[:0]]

        def probe_batch(block: Block, batch: CellBatch) -> None:
            known = self.halo.clearance(block, block.points[batch.rows])
            count = len(batch.slots)
            found = self.backend.collect(
                "tessellate.probe_vertices",
                count,
                batch,
                known,
                guess=32 * count,
                columns=PROBE_COLUMNS,
                dtype=float,
                workers=batch.workers,
            )
            found = found[self.halo.clearance(block, self.backend.asarray(found[:, CENTER])) <= found[:, REACH]]
            probes.append(self.halo.probes(found[:, CENTER], found[:, REACH], 0))
            doubtful.append(batch.tree.order[xp.unique(found[:, SPREAD].astype(np.int64))])

        self.build(block, rows, probe_batch)
        return xp.concatenate(probes), xp.concatenate(doubtful)

    def solve(self, consume: Consumer, wanted: Sequence[Array] | None = None) -> None:
        """Hands each owned cell, or each `wanted` row's, to `consume` once, when it is complete."""
        driver, halo = self.driver, self.halo
        wanted = wanted or driver.kept(self.backend.xp.arange(block.owned) for block in halo.blocks)
        if not self.holds_all:
            halo.cover_neighbors(self._search, _FIRST_NEIGHBORS)
            wanted = driver.map(lambda block, rows: self.build(block, rows, consume, prove=True), halo.blocks, wanted)
            self._fetch_for(wanted)
        driver.map(lambda block, rows: self.build(block, rows, consume), halo.blocks, wanted)

    def prove(self, wanted: Sequence[Array]) -> None:
        """Fetches all the ghosts that the cells of these rows need."""
        if not self.holds_all:
            self.halo.cover_neighbors(self._search, _FIRST_NEIGHBORS)
            self._fetch_for(wanted)

    def _fetch_for(self, doubtful: Sequence[Array]) -> None:
        """A cell is complete once no block has a particle nearer to any of its vertices."""
        driver, halo = self.driver, self.halo
        while driver.comm.any(any(len(rows) for rows in doubtful)):
            asked = driver.map(self._probe, halo.blocks, doubtful)
            arrived = halo.fetch(driver.kept(probes for probes, _ in asked), self._mark)
            doubtful = driver.kept(rows if count else rows[:0] for (_, rows), count in zip(asked, arrived))
