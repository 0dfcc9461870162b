"""What a block remembers of its unproven cells from one round of ghosts to the next.

More particles only shrink a cell. So a cell that was built once can have faces only toward the particles that cut it
then and the ghosts that came since, and a small tree of those serves in place of the block's.
"""

from __future__ import annotations

from typing import NamedTuple

from hpcparticles.backend import Array
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.ghosts import CENTER, REACH
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree


class CellRows(NamedTuple):
    """Some cells of a block."""

    rows: Array
    cutters: Array | None = None  # the rows that cut them, if they have been built
    first_new: int = 0  # the block's size at that time


class ProbedCells(NamedTuple):
    probes: Array  # for the vertices that reach toward other blocks
    cells: CellRows  # with a row for each probe

    def still_unproven(self, block: Block) -> CellRows:
        """Once the probes are answered: the cells with a new ghost in one of them."""
        backend, cells = block.backend, self.cells
        if block.size == cells.first_new:
            return CellRows(cells.rows[:0])
        new_ghosts = NeighborSearch(Tree(backend, block.points[cells.first_new :]), None, 1)
        holds_ghost = new_ghosts.last_distances(backend.asarray(self.probes[:, CENTER])) <= self.probes[:, REACH]
        return cells._replace(rows=backend.distinct([cells.rows[holds_ghost]]))


class AnsweringTrees:
    """Probes are answered with owned particles, so a block's first tree serves every round, if it may be kept."""

    def __init__(self) -> None:
        self._kept: dict[int, Tree] = {}

    def __call__(self, block: Block) -> Tree:
        if block.compact or not block.keeps_tree:
            return block.tree()
        if block.index not in self._kept:
            self._kept[block.index] = block.tree()
        return self._kept[block.index]
