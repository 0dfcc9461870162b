"""The particles that TESS needs for a window, and how far beyond the window it must count their grid points.

A cell that is small is counted with the window's surroundings. One that may be vast, as at the edge of a lone halo, is
built as a polyhedron, whose grid points can be counted without visiting them.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.density.estimators.base import Weights, merge_coincident
from hpcparticles.density.estimators.candidates import OwnerCandidates
from hpcparticles.density.estimators.tess.frame import OwnerFrame
from hpcparticles.density.views.tiles import around, halved, tile_balls, tiles_over
from hpcparticles.density.views.view import View
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.halo import Halo
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.voronoi.solver import COMPLETE, CellBatch, CellSolver, Walls

RIM = 2  # grid points around the window, within which a particle that owns none still shows in it
_TILES_PER_FACE = 64
_MOST_TILES = 20_000


class Generators(NamedTuple):
    points: Array  # in the owner frame
    counted: np.ndarray  # the range of the lattice in which to count
    totals: Array | None = None  # grid points in each one's whole cell; -1 where they all lie in that range


def _padded(view: View, cells: np.ndarray | int) -> np.ndarray:
    first, stop = view.visible
    return np.clip([first - cells, stop + cells], 0, view.lattice.shape).astype(np.int64)


def _rows_within(backend: Backend, points: Array, lo: np.ndarray, hi: np.ndarray) -> Array:
    return backend.xp.flatnonzero(((points >= backend.asarray(lo)) & (points <= backend.asarray(hi))).all(axis=1))


def all_generators(driver: Driver, view: View, points: Array) -> Generators:
    return Generators(
        OwnerFrame.of(view).place(driver.backend, view, points), np.array([np.zeros(3, int), view.lattice.shape])
    )


def generators_around(
    driver: Driver, view: View, points: Array, weights: Weights, bound: float
) -> tuple[Generators, Weights]:
    """Where no cell near the window reaches farther than `bound` from its particle."""
    backend, frame = driver.backend, OwnerFrame.of(view)
    near = view.span(view.visible[0] - RIM - 1, view.visible[1] + RIM + 1)
    shifts = view.images_near(3 * bound + (RIM + 1) * view.lattice.spacing.max())
    rows = [_rows_within(backend, points, near.lo - 3 * bound - shift, near.hi + 3 * bound - shift) for shift in shifts]
    placed = [frame.place(backend, view, points[some] + backend.asarray(shift)) for some, shift in zip(rows, shifts)]
    generators = Generators(backend.join(placed), _padded(view, np.ceil(2 * bound / view.lattice.spacing) + RIM + 1))
    return generators, {
        name: None if values is None else values[backend.join(rows)] for name, values in weights.items()
    }


class CellCounter:
    """Finds the particles whose cells cross the rim of the window, and counts the grid points of those cells."""

    def __init__(self, driver: Driver, view: View, points: Array, ids: Array, weights: Weights) -> None:
        self.driver, self.backend, self.view, self.frame = driver, driver.backend, view, OwnerFrame.of(view)
        self.names, self.counted = list(weights), _padded(view, RIM)
        placed, unit = self.frame.place(self.backend, view, points), view.lattice.spacing.min()
        self.blocks = distribute(
            driver,
            Partition.balance(driver.comm, self.backend, driver.block_count, placed),
            placed,
            {"ids": ids},
            weights,
        )
        driver.map(lambda block: merge_coincident(block, self.names), self.blocks)
        self.halo = Halo(driver, self.blocks, view.image_shifts() / unit, view.box.diameter / unit)
        self.shifts = view.images_near(view.box.diameter + (RIM + 1) * view.lattice.spacing.max()) / unit
        # Half a cell more takes in the grid points that rounding puts on a wall.
        slack = view.lattice.spacing.max() / 2 * np.logical_not(view.box.periodic)
        walls = Walls.of(Box(view.box.lo - slack, view.box.hi + slack, view.box.periodic), view.turn / unit)
        first_point = (view.lattice.origin + view.lattice.spacing / 2) / unit
        self.solver = CellSolver(self.halo, walls._replace(corner=walls.corner - first_point))

    def _rim_candidates(self) -> list[list[Array]]:
        """Tiles are split while they are large beside the gaps between particles."""
        candidates, aspect = OwnerCandidates(self.halo, self.shifts), self.frame.aspect
        inner = self.counted + np.array([[1], [-1]]) * (self.counted != [np.zeros(3), self.view.lattice.shape])
        tiles = np.concatenate(
            [
                np.empty((0, 2, 3), np.int64),
                *(tiles_over(part, _TILES_PER_FACE, 4) for part in around(self.counted, inner)),
            ]
        )
        balls = [np.empty((0, 5))]
        while len(tiles):
            centers, radii = tile_balls(tiles, aspect)
            nearest = candidates.nearest_distances(centers)
            coarse = (radii > np.maximum(nearest / 3, 4 * aspect.max())) & (len(tiles) < _MOST_TILES // 4)
            balls.append(np.column_stack([centers, radii + np.linalg.norm(aspect), nearest])[~coarse])
            tiles = halved(tiles[coarse])
        centers, radii, nearest = np.split(np.concatenate(balls), [3, 4], axis=1)
        return self.driver.map(
            lambda block: candidates.rows(block, centers, radii.ravel(), nearest.ravel()), self.blocks
        )

    def _block_generators(self, block: Block, crossing: list[Array]) -> list[dict[str, Array]]:
        backend, xp, points = self.backend, self.backend.xp, block.points[: block.owned]
        # Where the lattice ends, so does the box, and every particle on that side counts as inside.
        lo = np.where(self.counted[0] > 0, self.counted[0] * self.frame.aspect, -np.inf)
        hi = np.where(self.counted[1] < self.view.lattice.shape, (self.counted[1] - 1) * self.frame.aspect, np.inf)
        parts, extent = [], bounding_box(backend, points)
        for shift, rows in zip(self.shifts, crossing):
            if not len(rows) and ((extent.hi + shift < lo) | (extent.lo + shift > hi)).any():
                continue
            totals = xp.full(block.owned, -2, np.int64)
            totals[_rows_within(backend, points, lo - shift, hi - shift)] = -1
            self.solver.build(block, rows, functools.partial(self._count, shift, totals))
            kept = xp.flatnonzero(totals > -2)
            columns = {
                name: block.private[name][kept] if name in block.private else xp.full(len(kept), 1.0)
                for name in self.names
            }
            parts.append(columns | {"points": points[kept] + backend.asarray(shift), "totals": totals[kept]})
        return parts

    def _count(self, shift: np.ndarray, totals: Array, block: Block, batch: CellBatch) -> None:
        counts = self.backend.xp.empty(len(batch.slots), np.int64)
        placing = _Placing(shift, self.view.lattice.shape, *self.counted)
        self.backend.launch(
            "density.count_in_cells", len(counts), batch, self.frame, placing, counts, workers=batch.workers
        )
        complete = batch.statuses == COMPLETE
        totals[batch.rows[complete]] = counts[complete]

    def generators(self) -> tuple[Generators, Weights]:
        xp, crossing = self.backend.xp, self._rim_candidates()
        self.solver.prove([self.backend.distinct(rows) for rows in crossing])
        parts = [part for own in self.driver.map(self._block_generators, self.blocks, crossing) for part in own]
        nothing = {"points": xp.empty((0, 3)), "totals": xp.empty(0, np.int64)} | dict.fromkeys(self.names, xp.empty(0))
        columns = {name: self.backend.join([part[name] for part in parts or [nothing]]) for name in nothing}
        return Generators(columns.pop("points"), self.counted, columns.pop("totals")), dict(columns)


class _Placing(NamedTuple):
    shift: np.ndarray
    shape: np.ndarray
    first: np.ndarray
    stop: np.ndarray
