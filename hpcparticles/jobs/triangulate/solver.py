"""Triangulates every block, fetching ghosts until each simplex that matters is proven."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.jobs.triangulate.mesh import (
    SIMPLEX_BYTES,
    SIMPLEX_PROBE_COLUMNS,
    SIMPLICES_PER_POINT,
    Mesh,
    along_curve,
    spanning_rows,
)
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import REACH, GhostExchange
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

_FIRST_NEIGHBORS = {2: 10, 3: 24}
_FIRST_VAST_PROBES = 1024
_THIN_VARIANCE = 1e-12  # of the greatest, below which points may be flat
_FLATNESS_SAMPLES = 1000
_FLATNESS = 1e-14  # of the coordinates' size, below which a thickness is rounding


def mesh_need(dims: int) -> MemoryEstimate:
    """For each point."""
    simplices = SIMPLICES_PER_POINT[dims] * SIMPLEX_BYTES
    return MemoryEstimate(
        bytes_of(points=3 * 24, ids=16, simplices=simplices), dividing=bytes_of(tree=35, ghosts=0.3 * simplices)
    )


class ExactFrame:
    """Scales by a power of two, and rounds periodic coordinates so that adding a period to them is exact."""

    def __init__(self, box: Box) -> None:
        self.dims, reach = len(box.lo), np.abs([box.lo, box.hi]).max(axis=0) + 2 * box.size
        self.scale = 2.0 ** -math.ceil(math.log2(reach.max()))
        self._steps = 2.0 ** (np.ceil(np.log2(reach * self.scale)) - 53)
        self._wraps = np.flatnonzero(box.periodic).tolist()
        lo, hi = (
            np.where(box.periodic, self._rounded(each), each) for each in (box.lo * self.scale, box.hi * self.scale)
        )
        self.box = Box(lo, hi, box.periodic)

    def _rounded(self, values: np.ndarray, axis: int | slice = slice(None)) -> np.ndarray:
        return np.rint(values / self._steps[axis]) * self._steps[axis]

    def place(self, points: np.ndarray) -> np.ndarray:
        """For points in the box. They come back in three dimensions."""
        placed = np.zeros((len(points), 3))
        placed[:, : self.dims] += points * self.scale  # the sum makes -0 equal to 0
        for axis in self._wraps:
            placed[:, axis] = (
                np.minimum(self._rounded(placed[:, axis], axis), self.box.hi[axis] - self._steps[axis]) + 0.0
            )
        return placed


class Triangulator:
    """The blocks are in the `frame`, share "ids", and have no two points in one place. Each keeps a "mesh"."""

    def __init__(self, driver: Driver, blocks: list[Block], frame: ExactFrame) -> None:
        self.driver, self.backend, self.blocks, self.dims = driver, driver.backend, blocks, frame.dims
        self.halo = GhostExchange(driver, blocks, frame.box.image_shifts(), 8)  # as far as any ball that Sphere gives
        self._corners, self._vast_radius = self._first_corners(), frame.box.diameter / 4
        k = _FIRST_NEIGHBORS[self.dims]
        self.halo.cover_neighbors(lambda block, tree: NeighborSearch(tree, None, k, dims=self.dims), k)

    def _first_corners(self) -> np.ndarray:
        """Points that span a simplex, for blocks that lack one. It refuses a set that has none."""
        driver, backend, shifts = self.driver, self.backend, self.halo.shifts
        own = driver.map(lambda block: block.points[spanning_rows(backend, block.points, self.dims)], self.blocks)
        candidates = (shifts[:, None] + driver.comm.concatenate(np.concatenate([np.empty((0, 3)), *own]))).reshape(
            -1, 3
        )
        corners = candidates[spanning_rows(backend, candidates, self.dims)]
        count = driver.comm.sum(sum(block.owned for block in self.blocks))
        if len(shifts) == 1 and count <= self.dims:
            raise InputError(f"a triangulation needs at least {self.dims + 1} distinct points, and there are {count}")
        spanned = len(corners) - 1 if len(shifts) > 1 else min(len(corners) - 1, self._thick_axes(count))
        if spanned < self.dims:
            hint = "; give them two coordinates" * (spanned == 2)
            raise InputError(
                f"the points lie in one {'plane' if spanned == 2 else 'line'}, so they enclose nothing{hint}"
            )
        return np.concatenate([corners, corners[0] + shifts[1:]])  # the images are far from any plane

    def _thick_axes(self, count: int) -> int:
        """Along how many principal axes the points spread by more than rounding."""
        comm, blocks = self.driver.comm, self.blocks
        mean = comm.sum(sum((np.ones(block.size) @ block.points for block in blocks), np.zeros(3))) / count
        spread = comm.sum(sum(((offsets := block.points - mean).T @ offsets for block in blocks), np.zeros((3, 3))))
        sizes, axes = np.linalg.eigh(spread[: self.dims, : self.dims])
        if sizes[0] > _THIN_VARIANCE * sizes[-1]:
            return self.dims
        along = [(block.points - mean)[:, : self.dims] @ axes for block in blocks]
        lows, highs = (
            np.max(
                [np.full(self.dims, -np.inf), *((sign * each).max(axis=0, initial=-np.inf) for each in along)], axis=0
            )
            for sign in (-1, 1)
        )
        return int(
            (comm.max(lows) + comm.max(highs) > _FLATNESS * (np.abs(mean).max() + (sizes[-1] / count) ** 0.5)).sum()
        )

    def _is_flat(self, points: np.ndarray) -> bool:
        """Exactly, or but for rounding."""
        if len(spanning_rows(self.backend, points, self.dims)) <= self.dims:
            return True
        sizes = np.linalg.eigvalsh(np.cov(points[:: len(points) // _FLATNESS_SAMPLES + 1, : self.dims].T))
        return bool(sizes[0] <= _THIN_VARIANCE * sizes[-1])

    def _start(self, needed: Sequence[bool]) -> None:
        def ask(block: Block, is_needed: bool) -> np.ndarray:
            return self.halo.probes(self._corners[: None if is_needed and self._is_flat(block.points) else 0], 0)

        if not self.halo.alone:
            self.halo.fetch(self.driver.map(ask, self.blocks, needed))

    def _extended(self, block: Block) -> Mesh:
        mesh = block.work["mesh"] = block.work.get("mesh") or Mesh(self.backend, self.dims, block.owned)
        mesh.extend(block.points)
        return mesh

    def _clearances(self, block: Block) -> np.ndarray:
        if "clearances" not in block.work:
            block.work["clearances"] = self.halo.clearance(block, block.points[: block.owned])
        return np.pad(block.work["clearances"], (0, block.size - block.owned))

    def _own_tree(self, block: Block) -> Tree:
        if "own tree" not in block.work:
            block.work["own tree"] = Tree(self.backend, block.points[: block.owned])
        return block.work["own tree"]

    def _mark(self, block: Block, tree: Tree, probes: np.ndarray, starts: np.ndarray, marks: np.ndarray) -> None:
        self.backend.launch("triangulate.mark_deepest", len(probes), tree, self.dims, probes, starts, marks)

    def _in_rounds(self, needed: Sequence[bool], doubts_of: Callable[[Block, Mesh], np.ndarray]) -> None:
        """Until no block gets a ghost. `doubts_of` gives the simplices to prove."""

        def ask(block: Block, is_busy: bool) -> np.ndarray:
            block.work["deferred"] = False
            if not is_busy:
                return np.empty((0, SIMPLEX_PROBE_COLUMNS))
            mesh = self._extended(block)
            doubts = doubts_of(block, mesh)
            probes = mesh.probes(doubts)
            # Vast spheres are costly to search, and the answers to a few of them destroy most of the others.
            vast = np.flatnonzero(probes[:, REACH] > self._vast_radius)
            if len(vast) > most_vast:
                block.work["deferred"], later = True, np.random.default_rng(0).permutation(vast)[most_vast:]
                doubts, probes = np.delete(doubts, later), np.delete(probes, later, axis=0)
            mesh.proven[doubts] = 1  # an answer would destroy its simplex, so those that are left are proven
            probes[:, REACH] = np.minimum(probes[:, REACH], self.halo.diameter)
            return probes

        self._start(needed)
        busy, most_vast = needed, _FIRST_VAST_PROBES
        while self.driver.comm.any(any(busy)):
            arrived = self.halo.fetch(self.driver.map(ask, self.blocks, busy), self._mark, self._own_tree)
            busy = [bool(count or block.work["deferred"]) for count, block in zip(arrived, self.blocks)]
            most_vast *= 4

    def prove_stars(self) -> None:
        """Every simplex that has a vertex of a block's own is then one of the whole triangulation."""

        def doubts_of(block: Block, mesh: Mesh) -> np.ndarray:
            return np.empty(0, np.int64) if self.halo.alone else np.flatnonzero(mesh.doubtful(self._clearances(block)))

        self._in_rounds([block.owned > 0 for block in self.blocks], doubts_of)

    def locate(self, targets: Sequence[np.ndarray]) -> None:
        """Leaves in each block's "located" the proven simplex around each of its targets, or one at infinity."""
        own = dict(zip(self.driver.local_blocks, targets))

        def doubts_of(block: Block, mesh: Mesh) -> np.ndarray:
            rows, located = block.work["pending"], block.work["located"]
            located[rows] = found = mesh.locate(np.take(own[block.index], rows, axis=0))
            doubtful = np.zeros(len(rows), bool) if self.halo.alone else mesh.doubtful(self._clearances(block), found)
            block.work["pending"] = rows[doubtful]
            return np.unique(found[doubtful])

        for block, points in zip(self.blocks, targets):
            block.work.update(
                pending=along_curve(self.backend, points, self.dims), located=np.empty(len(points), np.int64)
            )
        self._in_rounds([len(points) > 0 for points in targets], doubts_of)
