"""Takes in the points of a triangulation."""

from __future__ import annotations

import numpy as np

from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BoxLike, Flags
from hpcparticles.jobs.triangulate.solver import triangulation_memory
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import Intake, take_in, total_rows
from hpcparticles.parallel.source import Source


def planned_intake(
    driver: Driver, positions: PointsLike, box: BoxLike | None, periodic: Flags, further: MemoryEstimate, what: str
) -> tuple[Source, Intake]:
    """`further` is what the job needs besides the triangulation."""
    driver.use_host()
    source = Source.of(driver.comm, positions, box, periodic)
    count, dims = total_rows(driver, source.positions), driver.comm.max(2 + (np.shape(source.positions)[1:] == (3,)))
    driver.plan(
        count,
        triangulation_memory(dims).times(count).plus(further),
        f"{what} {count} points",
        "use more nodes",
        per_thread=True,
    )
    return source, take_in(driver, source.positions, [2, 3], source.box, source.periodic)
