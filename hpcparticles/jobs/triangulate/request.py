"""Takes in the points of a triangulation."""

from __future__ import annotations

import numpy as np

from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BoxLike, Flags
from hpcparticles.jobs.triangulate.solver import ExactFrame, mesh_need
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.parallel.blocks import Block, balanced_blocks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import Intake, take_in, total_rows
from hpcparticles.parallel.source import Source
from hpcparticles.spatial.points import coincident_leaders


class Vertices:
    """The distinct points, in blocks. The first of those that coincide stands for all, with their mean `values`."""

    def __init__(self, driver: Driver, intake: Intake, values: np.ndarray | None = None) -> None:
        self.frame = ExactFrame(intake.box)
        with driver.phase("distribute"):
            placed = self.frame.place(intake.points)
            self.partition, self.blocks = balanced_blocks(driver, placed, ids=intake.ids(driver), values=values)
            self.differing = driver.comm.sum(sum(driver.map(_merge, self.blocks)))


def _merge(block: Block) -> int:
    """Gives the number of points whose values differ from those of the first in their place."""
    leaders = coincident_leaders(block.backend, block.points)
    if leaders is None:
        return 0
    rows, merged, counts = np.unique(leaders, return_inverse=True, return_counts=True)
    values = block.shared.get("values")
    block.keep_rows(rows)
    if values is None:
        return 0
    changes = values - values[leaders]
    block.shared["values"] += np.column_stack([np.bincount(merged, column) / counts for column in changes.T])
    return int(changes.any(axis=1).sum())


def planned_intake(
    driver: Driver, positions: PointsLike, box: BoxLike | None, periodic: Flags, further: MemoryEstimate, what: str
) -> tuple[Source, Intake]:
    """`further` is what the job needs besides the mesh."""
    driver.use_host()
    source = Source.of(driver.comm, positions, box, periodic)
    count, dims = total_rows(driver, source.positions), driver.comm.max(2 + (np.shape(source.positions)[1:] == (3,)))
    driver.plan(
        count, mesh_need(dims).times(count).plus(further), f"{what} {count} points", "use more nodes", per_thread=True
    )
    return source, take_in(driver, source.positions, [2, 3], source.box, source.periodic)
