"""Nodes in blocks, ready to be searched."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Literal, get_args

from hpcparticles.backend import Array
from hpcparticles.errors import InputError, InputWarning, one_of, whole_number
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.parallel.blocks import Block, balanced_blocks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import bounding_box, in_three_dimensions
from hpcparticles.spatial.cells import CellGrid, Cells
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.points import surplus_copies
from hpcparticles.spatial.tree import Tree

Search = Literal["auto", "grid", "tree"]
SEARCHES = get_args(Search)
_POINTS_PER_CELL = 12
_MOST_CELLS = 1 << 28
# How crowded its cells may be, against an even spread, before the grid gives way to the tree.
_MOST_CROWDING = {"auto": 1.5, "grid": 100}


class Nodes:
    """The blocks share "ids", the input rows, and whatever else is given."""

    def __init__(
        self,
        driver: Driver,
        source: ParticleSource,
        search: str = "tree",
        resolution: int | None = None,
        **shared: Array | None,
    ) -> None:
        self.driver, self.backend, self.box = driver, driver.backend, source.box
        self.dims, self.total = source.points.shape[1], source.total
        self.search = one_of("search", search, SEARCHES)
        self.resolution = None if resolution is None else whole_number("resolution", resolution, 1, _MOST_CELLS)
        if resolution is not None and search == "tree":
            raise InputError("resolution applies to the grid search, not to the tree")
        with driver.phase("distribute"):
            points = in_three_dimensions(self.backend, source.points)
            self.partition, self.blocks = balanced_blocks(driver, points, ids=source.input_rows(), **shared)

    def halo(self, diameter: float = 0) -> GhostExchange:
        return GhostExchange(self.driver, self.blocks, self.box.image_shifts(), max(self.box.diameter, diameter))

    def cover(
        self, k: int, queries: Sequence[Array] | None = None, diameter: float = 0
    ) -> list[tuple[Array, Array, Array]]:
        """Fetches the ghosts for k neighbors. Returns the ids, labels and stencils of the copies it sets aside."""
        with self.driver.phase("ghosts"):
            surplus = self.driver.map(lambda block: self._set_aside(block, k), self.blocks)
            self.halo(diameter).cover_neighbors(lambda block, tree: self.search_in(block, k, tree), k, queries)
        return [each for each in surplus if each is not None]

    def cover_again(self, k: int, queries: Sequence[Array], diameter: float) -> None:
        """For a larger k, in blocks that have ghosts already."""
        self.halo(diameter).cover_neighbors(lambda block, tree: self.search_in(block, k, tree), k, queries)

    def _set_aside(self, block: Block, k: int) -> tuple[Array, Array, Array] | None:
        surplus = surplus_copies(self.backend, block.points, k)
        if surplus is None:
            return None
        rows, firsts, kept = surplus
        stencils = self.backend.xp.concatenate([rows[:, None], firsts[:, :-1]], axis=1)
        ids = block.shared["ids"]
        labels = block.shared.get("rows", ids)
        block.keep_rows(kept)
        return ids, labels, stencils

    def search_in(self, block: Block, k: int, index: Tree | Cells | None = None) -> NeighborSearch:
        return NeighborSearch(
            index or self._index(block), block.shared["ids"], k, self.box.least_period, dims=self.dims
        )

    def _index(self, block: Block) -> Tree | Cells:
        if self.search == "tree":
            return block.tree()
        extent = bounding_box(self.backend, block.points)
        if self.resolution is not None:
            grid = CellGrid.over(extent, self.box.size.max() / self.resolution)
            if grid.size > _MOST_CELLS:
                raise InputError(f"a resolution of {self.resolution} gives a block over {_MOST_CELLS} cells; lower it")
            return Cells(self.backend, block.points, grid)
        cells = Cells(self.backend, block.points, CellGrid.of_about(extent, len(block.points) / _POINTS_PER_CELL))
        if cells.crowding() <= _MOST_CROWDING[self.search] * _POINTS_PER_CELL:
            return cells
        if self.search == "grid":
            warnings.warn("the nodes are too clumped for a fixed grid, so the tree is used", InputWarning, stacklevel=2)
        return block.tree()


def checked_k(k: int, total: int) -> int:
    if whole_number("k", k, 1) > total:
        raise InputError(f"k is {k}, but there are only {total} nodes")
    return int(k)
