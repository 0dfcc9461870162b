"""Vertices on the walls of an open box, with which a triangulation fills it; see walls.h."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.parallel.blocks import Block, JobBlock
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

_CLEARLY_NEARER = 1 - 1e-9  # far beyond the rounding of a distance


class Feet(NamedTuple):
    """Places on the walls, and for each the row of the block's point that is nearest to it."""

    points: np.ndarray
    rows: np.ndarray

    def where(self, is_kept: np.ndarray) -> Feet:
        return Feet(self.points[is_kept], self.rows[is_kept])


def wall_feet(driver: Driver, blocks: list[JobBlock], box: Box, shifts: np.ndarray) -> Sequence[Feet]:
    """For each block, which has no ghosts yet and may get some. The box has an open axis, and images at `shifts`."""
    choices = [
        [np.nan] if wraps else [np.nan, lo + 0.0, hi + 0.0] for lo, hi, wraps in zip(box.lo, box.hi, box.periodic)
    ]
    choices += [[np.nan]] * (3 - len(choices))
    levels = np.array(list(itertools.product(*choices))[1:])  # of each face, edge and corner
    if driver.block_count == 1 and len(shifts) == 1:
        return driver.map(lambda block: _feet_within(block, levels), blocks)
    samples = _samples(driver, blocks)

    def candidates_of(block: Block) -> Feet:
        """One point of each block rules out the feet of blocks that are far from the walls."""
        feet = _feet_within(block, levels)
        sampled = NeighborSearch(samples, None, 1).last_distances(feet.points)
        return feet.where(sampled >= _CLEARLY_NEARER * _distances(block, feet))

    candidates = driver.map(candidates_of, blocks)
    ghosts = GhostExchange(driver, blocks, shifts, box.diameter)

    def ask_for_nearest(block: Block, feet: Feet) -> np.ndarray:
        return ghosts.probes(feet.points, _distances(block, feet), spreads=0)

    ghosts.fetch(driver.map(ask_for_nearest, blocks, candidates))
    return driver.map(_unbeaten, blocks, candidates)


def _samples(driver: Driver, blocks: Sequence[Block]) -> Tree:
    own = driver.map(lambda block: block.points[block.owned // 2 :][:1].copy(), blocks)
    return Tree(driver.backend, driver.comm.concatenate(np.concatenate([np.empty((0, 3)), *own])))


def _distances(block: Block, feet: Feet) -> np.ndarray:
    return np.linalg.norm(block.points[feet.rows] - feet.points, axis=1)


def _feet_within(block: Block, levels: np.ndarray) -> Feet:
    """As if there were no other blocks or images."""
    if not block.owned:
        return Feet(np.empty((0, 3)), np.empty(0, np.int32))
    points, tree = block.points, block.tree()
    guess = len(levels) * int(block.owned ** (2 / 3))
    found = block.backend.collect("triangulate.find_feet", len(levels), tree, levels, guess=guess, columns=2)
    features, slots = found[np.lexsort(found.T)].T
    rows = tree.order[slots]
    return Feet(np.where(np.isnan(levels[features]), points[rows], levels[features]), rows)


def _unbeaten(block: Block, feet: Feet) -> Feet:
    marks = np.ones(len(feet.rows), np.uint8)
    if block.size > block.owned:
        tree = Tree(block.backend, block.points[block.owned :])
        block.backend.launch("triangulate.mark_nearest", len(marks), tree, block.points[feet.rows], feet.points, marks)
    return feet.where(marks.view(bool))
