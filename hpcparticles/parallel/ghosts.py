"""Ghost zones that grow on request.

A block asks with probes: rows of (x, y, z, reach, spread). Every block and periodic image within a probe's reach
answers with the particles in that ball. A spread below the reach narrows the answer to those that may be the
nearest particle somewhere within `spread` of the center, so a void gets only the facing side of a far clump.
A job with its own way to answer may add the coordinates of further points to each row.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Generic

import numpy as np

from hpcparticles.backend import Array, Exports, to_host
from hpcparticles.parallel.block_table import BlockTable
from hpcparticles.parallel.blocks import Block, Ghosts, JobBlock
from hpcparticles.parallel.driver import Driver, Inbox, Letter
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.neighbors import FAR, NeighborSearch
from hpcparticles.spatial.tree import LOWER, UPPER, Tree

_SPATIAL = Exports("spatial")
CENTER = slice(_SPATIAL.PROBE_CENTER, _SPATIAL.PROBE_CENTER + 3)
REACH, SPREAD, PROBE_COLUMNS = _SPATIAL.PROBE_REACH, _SPATIAL.PROBE_SPREAD, _SPATIAL.PROBE_COLUMNS
_ANSWER_COST = 1 / 3  # the memory of a row on its way, over that of a particle in a block
_MOST_MARKS = 1 << 20  # bytes that the answers of one launch share
_SHIFT_ROUNDING = 1e-14  # of the greatest coordinate: some 45 roundings, where a shift to an image and back makes few
_DISTANCE_ROUNDING = 1e-12  # of a reach, which comes from a root of a sum of squares
_LOOSE_LEAF = 2  # a leaf's radius over the distance to its neighbors, past which its points ask one by one
_CUBE_DIAGONAL = 3**0.5
Marker = Callable[[JobBlock, Tree, Array, Array, Array], None]  # marks the slots of a tree that answer some probes


def _as_radius(search: NeighborSearch) -> float:
    """The factor from one of the search's distances to the radius of a ball that holds all within it."""
    return _CUBE_DIAGONAL if search.cubic else 1


class GhostExchange(Generic[JobBlock]):
    def __init__(self, driver: Driver, blocks: list[JobBlock], shifts: np.ndarray, diameter: float) -> None:
        """No probe needs to reach farther than `diameter`. The first of the periodic `shifts` is zero."""
        self.driver, self.backend, self.blocks = driver, driver.backend, blocks
        self.shifts, self.diameter = shifts, diameter
        self.alone = driver.block_count == 1 and len(shifts) == 1
        self._held = self._sent = self._overflow = 0  # particles of this rank, in the present round
        self._rounding = 0.0
        if self.alone:
            return
        own = [bounding_box(self.backend, block.points[: block.owned]) for block in blocks]
        boxes = np.reshape([[box.lo, box.hi] for box in own], (-1, 2, 3))
        self._table = BlockTable(driver.comm, self.backend, driver.block_count, boxes, shifts)
        corners = self._table.group_boxes
        greatest = abs(corners[np.isfinite(corners)]).max(initial=0) + abs(shifts).max()
        self._rounding = _SHIFT_ROUNDING * greatest
        if self._table.is_grouped:
            # The box of a whole group would make a poor clearance.
            self._open_groups([self._probe_around(box, block) for box, block in zip(own, blocks)])

    def _probe_around(self, box: Box, block: Block) -> Array:
        if not block.owned:
            return self.probes(block.points[:0], 0)
        return self.probes(self.backend.asarray([(box.lo + box.hi) / 2]), box.diameter)

    def probes(self, centers: Array, reaches: Array | float, spreads: Array | float = FAR) -> Array:
        probes = self.backend.xp.empty((len(centers), PROBE_COLUMNS))
        probes[:, CENTER], probes[:, REACH], probes[:, SPREAD] = centers, reaches, spreads
        probes[:, REACH] = self.backend.xp.minimum(probes[:, REACH], 2 * self.diameter) * (1 + _DISTANCE_ROUNDING)
        probes[:, REACH:] += self._rounding
        return probes

    def clearance(self, block: Block, points: Array) -> Array:
        """For each point, a distance within which the block owns every particle."""
        distances = self.backend.xp.full(len(points), FAR)
        if not self.alone:
            home = self._table.entry_of(block.index)
            self.backend.launch(
                "parallel.distance_to_others", len(points), self._table.extents, home, points, distances
            )
        return distances - self._rounding

    def _matches(self, block: Block, probes: Array) -> Array:
        """See match_probes in routing.h."""
        return self._table.matches(block.index, self.backend.asarray(probes[:, :PROBE_COLUMNS]))

    def _open_groups(self, probes: Sequence[Array]) -> None:
        """So that the table has every block that the probes reach."""

        def reached(block: Block, own: Array) -> list[int]:
            return self._table.groups_among(self._matches(block, own)[:, 1] // len(self.shifts)) if len(own) else []

        self._table.open(group for groups in self.driver.map(reached, self.blocks, probes) for group in groups)

    def _address(self, block: Block, probes: Array) -> list[Letter]:
        if self.alone or not len(probes):
            return []
        backend, table = self.backend, self._table
        images = len(self.shifts)
        pairs = self._matches(block, probes)
        order, runs = backend.runs_by(pairs[:, 1], table.extents.count * images)
        asked = backend.xp.take(probes, pairs[:, 0][order], axis=0)
        if images > 1:
            shifts = table.extents.shifts[pairs[:, 1][order] % images]
            for first in (0, *range(PROBE_COLUMNS, probes.shape[1], 3)):
                asked[:, first : first + 3] -= shifts
        return [
            (int(table.blocks[target // images]), (block.index, target % images), [asked[run]])
            for target, run in runs.items()
        ]

    def _mark_candidates(self, block: Block, tree: Tree, probes: Array, starts: Array, marks: Array) -> None:
        self.backend.launch("spatial.mark_candidates", len(probes), tree, probes, starts, marks)

    def _outgrows_plan(self, points: float) -> bool:
        """If so, the round gives up before it takes that memory, and ends by raising on every rank."""
        if points > self.driver.most_block_points:
            self._overflow = max(self._overflow, math.ceil(points))
        return self._overflow > 0

    def _answer(
        self, mark: Marker[JobBlock], tree_of: Callable[[JobBlock], Tree], block: JobBlock, inbox: Inbox
    ) -> list[Letter]:
        if not inbox:
            return []
        tree = tree_of(block)
        step = max(_MOST_MARKS // block.size, 1)
        letters: list[Letter] = []
        sent = 0
        for start in range(0, len(inbox), step):
            answers = self._answer_together(mark, block, tree, inbox[start : start + step])
            rows = sum(len(arrays[0]) for _, _, arrays in answers)
            sent += rows
            self._sent += rows
            if self._outgrows_plan(
                _ANSWER_COST * sent if self.driver.store else self._held + _ANSWER_COST * self._sent
            ):
                return []
            letters += answers
        return letters

    def _answer_together(self, mark: Marker[JobBlock], block: JobBlock, tree: Tree, requests: Inbox) -> list[Letter]:
        """In one launch, where each request has a mark for every slot."""
        backend, xp = self.backend, self.backend.xp
        probes = [arrays[0] for _, arrays in requests]
        edges = np.arange(len(requests) + 1) * block.size
        marks = xp.zeros(int(edges[-1]), np.uint8)
        starts = backend.asarray(edges[:-1].repeat(list(map(len, probes))))
        mark(block, tree, backend.join(probes), starts, marks)

        places = xp.flatnonzero(marks.view(bool))
        slots = places % block.size
        rows = tree.order[slots]
        places = xp.sort((places - slots + rows)[rows < block.owned])  # by request, and then by row
        rows = places % block.size
        ends = to_host(xp.searchsorted(places, backend.asarray(edges))).tolist()
        columns = [rows.astype(np.int32)]  # they travel up to three times
        columns += [xp.take(column, rows, axis=0) for column in (block.points, *block.shared_columns())]
        return [
            (asker, (block.index, image), [column[first:last] for column in columns])
            for ((asker, image), _), first, last in zip(requests, ends, ends[1:])
            if first < last
        ]

    def _receive(self, block: Block, inbox: Inbox) -> int:
        arrivals = []
        size = block.size if self.driver.store else self._held + self._sent * _ANSWER_COST
        known = defaultdict(list)
        for ghosts in block.ghosts:
            known[ghosts.owner, ghosts.image].append(ghosts.rows)
        for (owner, image), arrays in inbox:
            if (owner, image) in known:
                new = ~self.backend.xp.isin(arrays[0], self.backend.join(known[owner, image]))
                arrays = [array[new] for array in arrays]
            rows, points, *values = arrays
            if image:
                points = points + self._table.extents.shifts[image]
            if len(rows):
                arrivals.append((Ghosts(owner, image, rows), points, values))
                size += len(rows)
                self._held += len(rows)
            if self._outgrows_plan(size):
                return 0
        block.add_ghosts(arrivals)
        return sum(len(ghosts.rows) for ghosts, _, _ in arrivals)

    def fetch(
        self,
        probes: Sequence[Array],
        mark: Marker[JobBlock] | None = None,
        tree_of: Callable[[JobBlock], Tree] = Block.tree,
    ) -> Sequence[int]:
        """One round of requests and answers. Returns how many new ghosts each local block got."""
        driver = self.driver
        answer = functools.partial(self._answer, mark or self._mark_candidates, tree_of)
        self._sent, self._held = 0, sum(block.size for block in self.blocks)
        if not self.alone and self._table.is_grouped:
            self._open_groups(probes)
        requests = driver.post_each(driver.map(self._address, self.blocks, probes))
        answers = driver.post_each(driver.map(answer, self.blocks, requests))
        counts = driver.map(self._receive, self.blocks, answers)
        driver.require_block_sizes([self._overflow, *(block.size for block in self.blocks)])
        driver.count(ghosts=sum(counts), ghost_rounds=1)
        return counts

    def sum_to_owners(self, name: str) -> None:
        """Adds the ghosts' entries of the blocks' state `name` to those of their owners."""

        def send(block: Block) -> list[Letter]:
            values = getattr(block, name)
            return [(ghosts.owner, None, [ghosts.rows, values[run]]) for ghosts, run in block.ghost_runs()]

        def add(block: Block, inbox: Inbox) -> None:
            values = getattr(block, name)
            for _, (rows, amounts) in inbox:
                values[rows] += amounts
            setattr(block, name, values)

        self.driver.map(add, self.blocks, self.driver.post_each(self.driver.map(send, self.blocks)))

    def ask_owners(self, name: str, values_of: Callable[[JobBlock, Array], Array]) -> None:
        """Leaves in each block's state `name` what the owners of its ghosts give for their rows, run by run."""
        driver = self.driver

        def ask(block: Block) -> list[Letter]:
            return [(ghosts.owner, (block.index, run), [ghosts.rows]) for run, ghosts in enumerate(block.ghosts)]

        def answer(block: JobBlock, inbox: Inbox) -> list[Letter]:
            return [(asker, run, [values_of(block, rows)]) for (asker, run), (rows,) in inbox]

        def store(block: Block, inbox: Inbox) -> None:
            setattr(block, name, [values for _, (values,) in sorted(inbox, key=lambda letter: letter[0])])

        requests = driver.post_each(driver.map(ask, self.blocks))
        driver.map(store, self.blocks, driver.post_each(driver.map(answer, self.blocks, requests)))

    def cover_neighbors(
        self, search_in: Callable[[JobBlock, Tree], NeighborSearch], k: int, queries: Sequence[Array] | None = None
    ) -> None:
        """Grows the ghost zones until each block has the k nearest neighbors of its particles, or of its `queries`.

        Neighbors found so far bound the distance of the true ones. Where too few are known, the reach doubles.
        """
        if self.alone:
            return
        balls = self.driver.map(
            lambda *row: self._first_balls(search_in, k, *row),
            self.blocks,
            [*queries] if queries else [None] * len(self.blocks),
        )
        blind_reach = self.diameter / (4 * self.driver.block_count)

        def ask(block: JobBlock, centers: Array, paddings: Array) -> tuple[Array, tuple[Array, Array]]:
            radii = self.backend.xp.full(len(centers), FAR)
            if len(centers) and block.size >= k:
                search = search_in(block, block.tree())
                radii = (search.last_distances(centers) + paddings) * _as_radius(search) + paddings
            blind = radii >= FAR
            radii[blind] = blind_reach
            return self.probes(centers, radii), (centers[blind], paddings[blind])

        while True:
            asked = self.driver.map(lambda block, pair: ask(block, *pair), self.blocks, balls)
            self.fetch(self.driver.kept(probes for probes, _ in asked))
            balls = self.driver.kept(blind for _, blind in asked)
            if blind_reach > self.diameter or not self.driver.comm.any(any(len(centers) for centers, _ in balls)):
                return
            blind_reach *= 2

    def _first_balls(
        self, search_in: Callable[[JobBlock, Tree], NeighborSearch], k: int, block: JobBlock, queries: Array | None
    ) -> tuple[Array, Array]:
        """Balls that hold every query that may have a foreign neighbor: whole leaves where those are compact."""
        backend, xp = self.backend, self.backend.xp
        points = block.points if queries is None else queries
        if not len(points):
            return points, xp.empty(0)
        tree = block.tree() if queries is None else Tree(backend, points)
        leaves = tree.leaves
        boxes = tree.boxes[leaves]
        centers = (boxes[:, LOWER] + boxes[:, UPPER]) / 2
        paddings = xp.sqrt(((boxes[:, UPPER] - centers) ** 2).sum(axis=1))
        if queries is None:
            search = search_in(block, tree)
            bounds = tree.neighbor_bounds(k) * _as_radius(search)
            exposed = self.clearance(block, centers) <= bounds + paddings
            leaves, centers, paddings = leaves[exposed], centers[exposed], paddings[exposed]
        elif block.owned:
            search = search_in(block, block.tree())
        else:
            return centers, paddings
        loose = paddings > _LOOSE_LEAF * search.last_distances(centers)
        begins, ends = tree.begins[leaves[loose]], tree.ends[leaves[loose]]
        singles = points[tree.order[backend.expand_runs(begins, ends - begins)[0]]]
        return xp.concatenate([centers[~loose], singles]), xp.concatenate([paddings[~loose], xp.zeros(len(singles))])
