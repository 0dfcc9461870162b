"""Builds every block's Voronoi cells, fetching ghosts until each is proven complete."""

from __future__ import annotations

import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.halo import CENTER, PROBE_COLUMNS, REACH, SPREAD, Halo
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import FAR, NeighborSearch
from hpcparticles.spatial.tree import Tree

COMPLETE, NEEDS_GHOSTS, NEEDS_ROOM = range(3)
_FIRST_NEIGHBORS = 60
_FIRST_CAPACITY, _SHARED_CAPACITY = 192, 72  # vertices, the latter in the memory that a team shares
_FIT_DOUBLES = 23
_DOUBLES_PER_VERTEX = 15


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
    ids: Array
    weights: Array | None
    heaviest: Array | None
    fits: Array
    greatest_weight: float
    shifts: Array
    images: int
    slots: Array
    neighbors: Array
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
    tree.backend.launch("voronoi.fit_nodes", len(fits), tree, weights, fits)
    return fits


def thin_share(block: Block) -> float:
    """How much of a block lies on sheets or curves, whose cells reach far."""
    return float(_node_fits(block.tree(), None)[:, -1].mean()) if block.owned else 0.0


class CellSolver:
    """The blocks share "ids", and for radical cells "weights", the squared radii. No two of their particles coincide.

    A block that holds every particle needs no more ghosts: given the `shifts` of its images, it searches those in its
    own tree.
    """

    def __init__(self, halo: Halo, walls: Walls, shifts: np.ndarray | None = None, greatest_weight: float = 0) -> None:
        self.halo, self.walls = halo, walls
        self.driver, self.backend = halo.driver, halo.backend
        self.holds_all = halo.alone or shifts is not None
        self._summarized: MutableMapping[Tree, tuple[Array | None, Array | None, Array]] = weakref.WeakKeyDictionary()
        self.shifts, self.greatest_weight = (
            self.backend.asarray(np.zeros((1, 3)) if shifts is None else shifts),
            greatest_weight,
        )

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
        summaries = self._summaries(block, tree)
        self.backend.launch(
            "voronoi.mark_least_power", len(probes), tree, *summaries, self.greatest_weight, probes, starts, marks
        )

    def build(self, block: Block, rows: Array, consume: Consumer, prove: bool = False) -> Array:
        """Hands the cells of these rows to `consume`. With `prove`, returns those that may need more ghosts instead."""
        xp = self.backend.xp
        unproven = [rows[:0]]
        if not len(rows):
            return rows
        tree = block.tree()
        search = self._search(block, tree)
        weights, heaviest, fits = self._summaries(block, tree)
        wanted = xp.zeros(block.size, bool)
        wanted[rows] = True
        for slots, neighbors, distances in search.batches(wanted[tree.order]):
            known = self._known(block, tree.order[slots], distances[:, -1]) if prove else None
            capacity = _SHARED_CAPACITY if self.backend.tuning.team_doubles else _FIRST_CAPACITY
            while len(slots):
                room = capacity * _DOUBLES_PER_VERTEX
                workers = None if capacity == _SHARED_CAPACITY else self.backend.workers(len(slots), 8 * room)
                batch = CellBatch(
                    tree=tree,
                    walls=self.walls,
                    ids=search.ids,
                    weights=weights,
                    heaviest=heaviest,
                    fits=fits,
                    greatest_weight=self.greatest_weight,
                    shifts=self.shifts,
                    images=len(self.shifts),
                    slots=slots,
                    neighbors=neighbors,
                    known=known,
                    k=search.k,
                    capacity=capacity,
                    scratch=xp.empty(workers * room) if workers else None,
                    team_doubles=0 if workers else room,
                    statuses=xp.empty(len(slots), np.uint8),
                    workers=workers,
                )
                consume(block, batch)
                unproven.append(tree.order[slots[batch.statuses == NEEDS_GHOSTS]])
                cramped = batch.statuses == NEEDS_ROOM
                slots, neighbors, known = slots[cramped], neighbors[cramped], None if known is None else known[cramped]
                capacity *= 8
        return xp.concatenate(unproven)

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
                "voronoi.probe_vertices",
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
