"""The distinct points of an input, in blocks."""

from __future__ import annotations

import numpy as np

from hpcparticles.jobs.triangulate.frame import ExactFrame
from hpcparticles.jobs.triangulate.solver import DelaunayBlock
from hpcparticles.parallel.blocks import balanced_blocks, block_state, shared_column
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.points import coincident_leaders

_NO_TWINS = np.empty((0, 2), np.int64)


class VertexBlock(DelaunayBlock):
    ids: np.ndarray = shared_column()
    homes: np.ndarray | None = shared_column(optional=True)  # the positions from which a tilted box's images count
    vertex_ids: np.ndarray | None = block_state(optional=True)  # the ids in the order of the triangulation


class Vertices:
    """Of points in the `frame`. The first of those that coincide stands for all of them.

    `twins` has a row for each of the others in this rank's blocks: the id of the first, and its own.
    """

    def __init__(
        self, driver: Driver, frame: ExactFrame, points: np.ndarray, ids: np.ndarray, homes: np.ndarray | None = None
    ) -> None:
        self.frame = frame
        with driver.phase("distribute"):
            self.partition, self.blocks = balanced_blocks(driver, points, VertexBlock, ids=ids, homes=homes)
            self.twins = np.concatenate([_NO_TWINS, *driver.map(_merge, self.blocks)])


def _merge(block: VertexBlock) -> np.ndarray:
    leaders = coincident_leaders(block.backend, block.points)
    if leaders is None:
        return _NO_TWINS
    is_first = leaders == np.arange(len(leaders))
    twins = np.column_stack([block.ids[leaders[~is_first]], block.ids[~is_first]])
    block.keep_rows(np.flatnonzero(is_first))
    return twins
