"""Builds every block's Voronoi cells, fetching ghosts until each is proven complete.

Profiled: a cell on a tube has twice the usual faces, and most of its time goes to proving that no other particle cuts
it. The command spends a sixth of its time on putting the cells in input order and writing them.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcparticles.backend import Array, Exports
from hpcparticles.jobs.tessellate.stars import Part, Stars, TriangulatedPart, parts_to_triangulate, triangulated
from hpcparticles.jobs.tessellate.unproven import AnsweringTrees, CellRows, ProbedCells
from hpcparticles.jobs.triangulate.triangulation import BlockTriangulation
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.parallel.blocks import Block, shared_column
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import CENTER, PROBE_COLUMNS, REACH, SPREAD, GhostExchange
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import FAR, NeighborSearch
from hpcparticles.spatial.tree import TREE_BYTES, Tree

HEADERS = Exports("tessellate")
_FIRST_NEIGHBORS = 60
_FIRST_CAPACITY, _SHARED_CAPACITY = 192, 72  # vertices, the latter in the memory that a team shares
_USUAL_VERTICES = 32  # a little over the 27 of a uniform point's cell
_MOST_THIN = 0.1  # of a tree's nodes, beyond which the tetrahedra may be many and flat
_FEWEST_COPIED, _MOST_COPIED = 1000, 1 << 22  # particles on a rank
_COPY_BYTES = bytes_of(points=24, ids=16, tree=TREE_BYTES, node_fits=20)


class CellBlock(Block):
    ids: Array = shared_column()
    weights: Array | None = shared_column(optional=True)  # the squared radii, for radical cells


class Walls(NamedTuple):
    corner: np.ndarray
    edges: np.ndarray  # three vectors, flat
    duals: np.ndarray
    reach: np.ndarray
    periodic: tuple[bool, ...]
    tilted: bool

    @classmethod
    def of(cls, box: Box, rotation: np.ndarray) -> Walls:
        edges = (rotation * box.size).T
        duals = np.linalg.inv(edges).T
        return cls(rotation @ box.lo, edges.ravel(), duals.ravel(), np.full(3, 0.5), box.periodic, False)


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
    is_cutter: Array
    workers: int | None

    @property
    def rows(self) -> Array:
        return self.tree.order[self.slots]

    @property
    def is_complete(self) -> Array:
        """For each cell, once a kernel has run."""
        return self.statuses == HEADERS.COMPLETE


# Launches a kernel on a block's batch. The kernel sets the statuses, and uses the complete cells alone.
Consumer = Callable[[Any, CellBatch], None]


class CellPass(NamedTuple):
    """One pass over some cells of a block."""

    block: CellBlock
    tree: Tree
    ids: Array  # by slot
    pending: Array  # for each slot, whether its cell is still to be found
    is_cutter: Array  # for each slot, whether it cuts a cell that is held back or probed
    consume: Consumer
    proves: bool  # whether cells that another block could cut are held back


class _TreeSummary(NamedTuple):
    weights: Array | None  # by slot
    heaviest: Array | None  # in each node
    fits: Array


def _node_fits(tree: Tree, weights: Array | None) -> Array:
    fits = tree.backend.xp.empty((len(tree.nodes), HEADERS.NODE_FIT_DOUBLES))
    tree.backend.launch("tessellate.fit_nodes", len(fits), tree, weights, fits)
    return fits


def _thin_share(fits: Array) -> float:
    return float(fits[:, HEADERS.NODE_FIT_THIN].mean())


def _is_small_and_thin(driver: Driver, blocks: list[Block]) -> bool:
    """Whether most particles lie on sheets or curves, and every block has memory for them all."""

    def thin_particles(block: Block) -> float:
        return block.owned * _thin_share(_node_fits(block.tree(), None)) if block.owned else 0.0

    count = driver.comm.sum(sum(block.owned for block in blocks))
    copies = -(-driver.block_count // driver.comm.size)
    most_copied = min(_MOST_COPIED, driver.budget_bytes / 4 / _COPY_BYTES)
    if driver.store or count < _FEWEST_COPIED or count * copies > most_copied:
        return False
    return driver.comm.sum(sum(driver.map(thin_particles, blocks))) > count / 2


_Solver = TypeVar("_Solver", bound="CellSolver")


class CellSolver:
    """The blocks have the columns of a `CellBlock`. No two of their particles coincide.

    A block that holds every particle needs no more ghosts: given the `shifts` of its images, it searches those in its
    own tree.
    """

    def __init__(
        self, ghosts: GhostExchange[Any], walls: Walls, shifts: np.ndarray | None = None, greatest_weight: float = 0
    ) -> None:
        self.ghosts = ghosts
        self.walls = walls
        self.driver = ghosts.driver
        self.backend = ghosts.backend
        self.holds_all = ghosts.alone or shifts is not None
        self.shifts = self.backend.asarray(np.zeros((1, 3)) if shifts is None else shifts)
        self.greatest_weight = greatest_weight
        self._summaries: MutableMapping[Tree, _TreeSummary] = weakref.WeakKeyDictionary()

    @classmethod
    def quickest(
        cls: type[_Solver], ghosts: GhostExchange[Any], walls: Walls, greatest_weight: float = 0, dims: int = 3
    ) -> _Solver:
        """The cells of thin shapes would ask for ghosts round after round, so their blocks take all the particles."""
        driver, blocks = ghosts.driver, ghosts.blocks
        if driver.block_count == 1:
            return cls(ghosts, walls, ghosts.shifts, greatest_weight)
        if dims < 3 or not _is_small_and_thin(driver, blocks):
            return cls(ghosts, walls, None, greatest_weight)
        unwrapped = GhostExchange(driver, blocks, ghosts.shifts[:1], ghosts.diameter)
        unwrapped.fetch([unwrapped.probes(block.points[:1], np.inf) for block in blocks])
        return cls(unwrapped, walls, ghosts.shifts, greatest_weight)

    def _search(self, block: CellBlock, tree: Tree) -> NeighborSearch:
        # Each periodic image cuts the cell in its own right, so none is dropped as a repeat.
        return NeighborSearch(tree, block.ids, _FIRST_NEIGHBORS)

    def _summarize(self, tree: Tree, weights: Array | None) -> _TreeSummary:
        if weights is None or not self.greatest_weight:
            return _TreeSummary(None, None, _node_fits(tree, None))
        by_slot, heaviest = tree.weighted(weights)
        return _TreeSummary(by_slot, heaviest, _node_fits(tree, by_slot))

    def _summary(self, block: CellBlock, tree: Tree) -> _TreeSummary:
        if tree not in self._summaries:
            self._summaries[tree] = self._summarize(tree, block.weights)
        return self._summaries[tree]

    def _tree_for(self, block: CellBlock, wanted: CellRows) -> Tree:
        """Of the particles that these cells can have as neighbors. Its `order` gives rows of the block."""
        if wanted.cutters is None:
            return block.tree()
        new_ghosts = self.backend.xp.arange(wanted.first_new, block.size)
        rows = self.backend.distinct([wanted.rows, wanted.cutters, new_ghosts])
        tree = Tree(self.backend, block.points[rows])
        self._summaries[tree] = self._summarize(tree, None if block.weights is None else block.weights[rows])
        tree.order = rows[tree.order].astype(tree.order.dtype)
        return tree

    def _mark(self, block: CellBlock, tree: Tree, probes: Array, starts: Array, marks: Array) -> None:
        particles = tree, tree.order, block.owned, *self._summary(block, tree), self.greatest_weight
        self.backend.launch("tessellate.mark_least_power", len(probes), *particles, probes, starts, marks)

    def _batch(self, cells: CellPass, slots: Array, known: Array | None, capacity: int) -> CellBatch:
        """With no neighbors or stars yet."""
        xp = self.backend.xp
        doubles = capacity * HEADERS.DOUBLES_PER_VERTEX
        summary = self._summary(cells.block, cells.tree)
        workers = None if capacity == _SHARED_CAPACITY else self.backend.workers(len(slots), 8 * doubles)
        return CellBatch(
            tree=cells.tree,
            walls=self.walls,
            stars=Stars(),
            ids=cells.ids,
            weights=summary.weights,
            heaviest=summary.heaviest,
            fits=summary.fits,
            greatest_weight=self.greatest_weight,
            shifts=self.shifts,
            images=len(self.shifts),
            slots=slots,
            neighbors=None,
            known=known,
            k=_FIRST_NEIGHBORS,
            capacity=capacity,
            scratch=xp.empty(workers * doubles) if workers else None,
            team_doubles=0 if workers else doubles,
            statuses=xp.empty(len(slots), np.uint8),
            is_cutter=cells.is_cutter,
            workers=workers,
        )

    def build(self, block: Any, rows: Array, consume: Consumer) -> None:  # noqa: ANN401
        """Hands the cells of these rows to `consume`."""
        self._build(block, CellRows(rows), consume)

    def _build(self, block: CellBlock, wanted: CellRows, consume: Consumer, prove: bool = False) -> CellRows:
        """With `prove`, returns the cells that may need more ghosts instead of handing them on."""
        if not len(wanted.rows):
            return CellRows(wanted.rows, wanted.rows, block.size)
        xp, tree = self.backend.xp, self._tree_for(block, wanted)
        search = self._search(block, tree)
        is_wanted = xp.zeros(block.size, bool)
        is_wanted[wanted.rows] = True
        is_cutter = xp.zeros(len(tree.order), np.uint8)
        cells = CellPass(block, tree, search.ids, is_wanted[tree.order], is_cutter, consume, prove)
        self._read_parts(cells)
        unproven = [wanted.rows[:0]]
        for slots, neighbors, distances in search.batches(cells.pending):
            known = None
            if prove:
                listed = xp.where(distances[:, -1] < FAR, distances[:, -1], 0)
                known = xp.maximum(self.clearances(cells, slots), listed)
            unproven += self._clip(cells, slots, neighbors, known)
        return CellRows(xp.concatenate(unproven), tree.order[xp.flatnonzero(is_cutter)], block.size)

    def clearances(self, cells: CellPass, slots: Array) -> Array:
        return self.ghosts.clearance(cells.block, cells.block.points[cells.tree.order[slots]])

    def _clip(self, cells: CellPass, slots: Array, neighbors: Array, known: Array | None) -> list[Array]:
        """With more memory for the cells that outgrow it. Gives the rows that need ghosts."""
        unproven = []
        capacity = _SHARED_CAPACITY if self.backend.tuning.team_doubles else _FIRST_CAPACITY
        while len(slots):
            batch = self._batch(cells, slots, known, capacity)._replace(neighbors=neighbors)
            cells.consume(cells.block, batch)
            unfinished = self.backend.xp.flatnonzero(~batch.is_complete)
            if not len(unfinished):
                break
            is_too_large = batch.statuses[unfinished] == HEADERS.NEEDS_CAPACITY
            unproven.append(cells.tree.order[slots[unfinished[~is_too_large]]])
            again = unfinished[is_too_large]
            slots, neighbors = slots[again], neighbors[again]
            known = None if known is None else known[again]
            capacity *= 8
        return unproven

    def _read_parts(self, cells: CellPass) -> None:
        """Hands on the cells that triangulations give, and clears their slots in `pending`."""
        workers = self.backend.workers(1, 1)
        parts = parts_to_triangulate(cells.tree, cells.pending, self.shifts, workers, self.most_part_points(cells))
        if not parts or self.greatest_weight or self.driver.store:
            return
        if _thin_share(self._summary(cells.block, cells.tree).fits) > _MOST_THIN:
            return

        def prepare(part: Part) -> Callable[[], None] | None:
            found = triangulated(cells.tree, part)
            return None if found is None else self.prepare_part(cells, *found)

        for first in range(0, len(parts), workers):
            readers = self.backend.side_by_side(prepare, parts[first : first + workers])
            while readers:  # so that each one's memory is freed when it is done
                if read := readers.pop():
                    read()
            del read

    def most_part_points(self, cells: CellPass) -> int:
        return self.backend.tuning.triangulated_points

    def prepare_part(
        self, cells: CellPass, triangulation: BlockTriangulation, part: TriangulatedPart
    ) -> Callable[[], None]:
        """Does what takes one thread, beside the other parts. What it gives then reads the cells, on all threads."""
        return functools.partial(self._read_stars, cells, part, triangulation.star_links())

    def _read_stars(self, cells: CellPass, part: TriangulatedPart, links: np.ndarray) -> None:
        slots = np.flatnonzero(cells.pending[part.first_slot :][: part.vertices]) + part.first_slot
        batch = self._batch(cells, slots, self.clearances(cells, slots) if cells.proves else None, _FIRST_CAPACITY)
        face_numbers = np.zeros((batch.workers or 1, part.vertices + 1), np.uint8)
        cells.consume(cells.block, batch._replace(stars=Stars(part, links, face_numbers)))
        cells.pending[slots] = ~batch.is_complete

    def _probe(self, block: CellBlock, unproven: CellRows) -> ProbedCells:
        backend, xp = self.backend, self.backend.xp
        probes, rows = [xp.empty((0, PROBE_COLUMNS))], [unproven.rows[:0]]

        def probe_batch(block: CellBlock, batch: CellBatch) -> None:
            known = self.ghosts.clearance(block, block.points[batch.rows])
            count = len(batch.slots)
            found = backend.collect(
                "tessellate.probe_vertices",
                count,
                batch,
                known,
                guess=_USUAL_VERTICES * count,
                columns=PROBE_COLUMNS,
                dtype=float,
                workers=batch.workers,
            )
            found = found[self.ghosts.clearance(block, backend.asarray(found[:, CENTER])) <= found[:, REACH]]
            probes.append(self.ghosts.probes(found[:, CENTER], found[:, REACH], 0))
            rows.append(batch.tree.order[found[:, SPREAD].astype(np.int64)])

        built = self._build(block, unproven, probe_batch)
        return ProbedCells(xp.concatenate(probes), built._replace(rows=xp.concatenate(rows)))

    def solve(self, consume: Consumer, wanted: Sequence[Array] | None = None) -> None:
        """Hands each owned cell, or each `wanted` row's, to `consume` once, when it is complete."""
        driver, blocks = self.driver, self.ghosts.blocks
        wanted = wanted or driver.kept(self.backend.xp.arange(block.owned) for block in blocks)
        cells = driver.kept(map(CellRows, wanted))
        if not self.holds_all:
            self.ghosts.cover_neighbors(self._search, _FIRST_NEIGHBORS)
            cells = driver.map(functools.partial(self._build, consume=consume, prove=True), blocks, cells)
            self._fetch_for(cells)
        driver.map(functools.partial(self._build, consume=consume), blocks, cells)

    def prove(self, wanted: Sequence[Array]) -> None:
        """Fetches all the ghosts that the cells of these rows need."""
        if not self.holds_all:
            self.ghosts.cover_neighbors(self._search, _FIRST_NEIGHBORS)
            self._fetch_for(self.driver.kept(map(CellRows, wanted)))

    def _fetch_for(self, unproven: Sequence[CellRows]) -> None:
        """A cell is complete once no block has a particle nearer to any of its vertices."""
        driver, blocks = self.driver, self.ghosts.blocks
        trees = AnsweringTrees()
        while driver.comm.any(any(len(cells.rows) for cells in unproven)):
            probed = driver.map(self._probe, blocks, unproven)
            self.ghosts.fetch(driver.kept(each.probes for each in probed), self._mark, trees)
            unproven = driver.map(ProbedCells.still_unproven, probed, blocks)
