"""Nodes in blocks, ready to be searched."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.errors import InputError, InputWarning, one_of, whole_number
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.parallel.blocks import Block, JobBlock, balanced_blocks, block_state, owned_column, shared_column
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.bins import BinGrid, BinnedPoints
from hpcparticles.spatial.box import bounding_box, in_three_dimensions
from hpcparticles.spatial.images import Images
from hpcparticles.spatial.neighbors import FAR, NeighborSearch
from hpcparticles.spatial.points import surplus_copies
from hpcparticles.spatial.tree import LOWER, UPPER, Tree

Search = Literal["auto", "grid", "tree"]
SEARCHES = get_args(Search)
_POINTS_PER_BIN = 12
_IMAGE_ROUNDING = 1e-14  # of the greatest coordinate: some 45 roundings, where a shift makes few
_COMPACT_LEAF = 2  # its radius over the balls', so that ghosts come from at most 5 times as deep
_MOST_BINS = 1 << 28
# How crowded its bins may be, against an even spread, before the grid gives way to the tree.
_MOST_CROWDING = {"auto": 1.5, "grid": 100}


class NodeBlock(Block):
    ids: Array = shared_column()  # the input rows
    new_rows: Array | None = shared_column(optional=True)  # where the result numbers the nodes otherwise
    normals: Array | None = owned_column(optional=True)
    coefficients: Array | None = owned_column(optional=True)  # of the operators' terms
    search: tuple[int, NeighborSearch] | None = block_state(optional=True)  # the last one, and the size that it had

    def copy(self) -> NodeBlock:
        """It shares the arrays and the tree, until it gains or drops rows."""
        twin = copy.copy(self)
        vars(twin).update({name: table.copy() for name, table in vars(self).items() if isinstance(table, dict)})
        return twin


class SurplusCopies(NamedTuple):
    """Copies of a node beyond the first k, which a block has dropped. All refers to its rows as they were before."""

    stencils: Array  # each copy, and then the first k - 1
    ids: Array
    new_rows: Array | None


class Nodes:
    """`columns` are those of a `NodeBlock`."""

    def __init__(
        self, source: ParticleSource, search: str = "tree", resolution: int | None = None, **columns: Array | None
    ) -> None:
        self.driver = source.driver
        self.backend = source.backend
        self.images = Images(source.box, source.domain._tilted)
        self.box = self.images.box
        self.dims = source.points.shape[1]
        self.total = source.total
        self.search = one_of("search", search, SEARCHES)
        self.resolution = None if resolution is None else whole_number("resolution", resolution, 1, _MOST_BINS)
        if resolution is not None and search == "tree":
            raise InputError("resolution applies to the grid search, not to the tree")
        with self.driver.phase("distribute"):
            points = in_three_dimensions(self.backend, source.points)
            ids = source.input_rows()
            self.partition, self.blocks = balanced_blocks(self.driver, points, NodeBlock, ids=ids, **columns)

    def copy(self) -> Nodes:
        twin = copy.copy(self)
        twin.blocks = [block.copy() for block in self.blocks]
        return twin

    def set_copies_aside(self, k: int) -> list[SurplusCopies]:
        """Before any ghost has come."""
        surplus = self.driver.map(functools.partial(self._set_aside, k), self.blocks)
        return [each for each in surplus if each is not None]

    def _set_aside(self, k: int, block: NodeBlock) -> SurplusCopies | None:
        surplus = surplus_copies(self.backend, block.points, k)
        if surplus is None:
            return None
        rows, firsts, kept = surplus
        stencils = self.backend.xp.concatenate([rows[:, None], firsts[:, :-1]], axis=1)
        copies = SurplusCopies(stencils, block.ids, block.new_rows)
        block.keep_rows(kept)
        return copies

    def fetch_ghosts(self, k: int, queries: Sequence[Array] | None = None, diameter: float = 0) -> None:
        """For k neighbors of the nodes, or of each block's `queries`, which are within `diameter` of all nodes."""
        with self.driver.phase("ghosts"):
            exchange = GhostExchange(self.driver, self.blocks, self.images.shifts, max(self.box.diameter, diameter))
            exchange.cover_neighbors(lambda block, tree: self.search_in(block, k, tree), k, queries)

    def search_in(self, block: NodeBlock, k: int, tree: Tree | None = None) -> NeighborSearch:
        return NeighborSearch(tree or self._index(block), block.ids, k, self.images.least_period, dims=self.dims)

    def kept_search(self, block: NodeBlock, k: int) -> NeighborSearch:
        """As `search_in`, but it is made anew only after the block has changed."""
        if block.search is None or block.search[0] != block.size:
            block.search = block.size, self.search_in(block, k)
        return block.search[1]

    def _index(self, block: NodeBlock) -> Tree | BinnedPoints:
        if self.search == "tree":
            return block.tree()
        extent = bounding_box(self.backend, block.points)
        if self.resolution is not None:
            grid = BinGrid.over(extent, self.box.size.max() / self.resolution)
            if grid.size > _MOST_BINS:
                raise InputError(f"a resolution of {self.resolution} gives a block over {_MOST_BINS} bins; lower it")
            return BinnedPoints(self.backend, block.points, grid)
        bins = BinnedPoints(self.backend, block.points, BinGrid.of_about(extent, block.size / _POINTS_PER_BIN))
        if bins.crowding() <= _MOST_CROWDING[self.search] * _POINTS_PER_BIN:
            return bins
        if self.search == "grid":
            warnings.warn("the nodes are too clumped for a fixed grid, so the tree is used", InputWarning, stacklevel=2)
        return block.tree()


def _fewer_balls(backend: Backend, centers: Array, radius: Array | float) -> tuple[Array, Array]:
    """Their centers and radii. One holds those of a compact leaf, since an owner marks each ball's points anew."""
    xp = backend.xp
    if not isinstance(radius, float) or not len(centers):
        return centers, xp.zeros(len(centers)) + radius
    tree = Tree(backend, centers)
    boxes = tree.boxes[tree.leaves]
    paddings = xp.sqrt(((boxes[:, UPPER] - boxes[:, LOWER]) ** 2).sum(axis=1)) / 2
    is_compact = paddings <= _COMPACT_LEAF * radius
    loose = tree.leaves[~is_compact]
    singles = centers[tree.order[backend.expand_runs(tree.begins[loose], tree.ends[loose] - tree.begins[loose])[0]]]
    middles = (boxes[:, LOWER] + boxes[:, UPPER])[is_compact] / 2
    return xp.concatenate([middles, singles]), radius + xp.concatenate([paddings[is_compact], xp.zeros(len(singles))])


def fetch_within(
    driver: Driver, blocks: list[JobBlock], images: Images, centers: Sequence[Array], radii: Sequence[Array | float]
) -> None:
    """Gives each block the foreign points that have an image in one of its balls.

    These ghosts are not shifted. A kernel makes all images, so they round the same way in any blocks.
    """
    if driver.block_count == 1:
        return
    with driver.phase("ghosts"):
        exchange = GhostExchange(driver, blocks, np.zeros((1, 3)), FAR)

        def probes_of(own: Array, reach: Array | float) -> Array:
            places, reaches = _fewer_balls(driver.backend, own, reach)
            rounding = _IMAGE_ROUNDING * abs(images.box.corners()).max()
            return exchange.probes(*images.balls_in_cell(driver.backend, places, reaches + rounding))

        exchange.fetch(driver.map(probes_of, centers, radii))


def checked_k(k: int, total: int) -> int:
    if whole_number("k", k, 1) > total:
        raise InputError(f"k is {k}, but there are only {total} nodes")
    return int(k)
