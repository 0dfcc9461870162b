"""The distinct points of an input, in blocks."""

from __future__ import annotations

import numpy as np

from hpcparticles.jobs.triangulate.frame import ExactFrame
from hpcparticles.jobs.triangulate.solver import DelaunayBlock
from hpcparticles.parallel.blocks import balanced_blocks, shared_column
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.points import coincident_leaders


class VertexBlock(DelaunayBlock):
    ids: np.ndarray = shared_column()
    values: np.ndarray | None = shared_column(optional=True)


class Vertices:
    """The first of the points that coincide stands for all of them, with their mean `values`."""

    def __init__(
        self, driver: Driver, box: Box, points: np.ndarray, ids: np.ndarray, values: np.ndarray | None = None
    ) -> None:
        self.frame = ExactFrame(box)
        with driver.phase("distribute"):
            placed = self.frame.place(points)
            self.partition, self.blocks = balanced_blocks(driver, placed, VertexBlock, ids=ids, values=values)
            self.differing = driver.comm.sum(sum(driver.map(_merge, self.blocks)))


def _merge(block: VertexBlock) -> int:
    """Gives the number of points whose values differ from those of the first in their place."""
    leaders = coincident_leaders(block.backend, block.points)
    if leaders is None:
        return 0
    rows, merged, counts = np.unique(leaders, return_inverse=True, return_counts=True)
    values = block.values
    block.keep_rows(rows)
    if values is None:
        return 0
    changes = values - values[leaders]
    block.values = values[rows] + np.column_stack([np.bincount(merged, column) / counts for column in changes.T])
    return int(changes.any(axis=1).sum())
