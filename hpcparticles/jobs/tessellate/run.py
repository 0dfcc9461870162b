"""The tessellate job: the measures, neighbors and shapes of Voronoi and radical cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.jobs.tessellate.collect import in_input_order
from hpcparticles.jobs.tessellate.domain import Domain, source_and_domain
from hpcparticles.jobs.tessellate.measures import Measures, Thresholds
from hpcparticles.jobs.tessellate.radii import Radii, radii_of
from hpcparticles.jobs.tessellate.request import TessellateRequest
from hpcparticles.jobs.tessellate.result import Tessellation
from hpcparticles.jobs.tessellate.solver import CellSolver
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import Block, balanced_blocks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.parallel.intake import checked_values, real_array, total_rows
from hpcparticles.parallel.source import loaded, positions_of
from hpcparticles.spatial.box import in_three_dimensions


@collective(rows=["positions", "radii", "ids"])
def tessellate(
    positions: PointsLike,
    *,
    box: BoxLike | None = None,
    periodic: Flags = False,
    lattice: ArrayLike | None = None,
    origin: ArrayLike | None = None,
    radii: Radii | None = None,
    min_face: float | str = 0.0,
    min_edge: float = 0.0,
    shapes: bool = False,
    ids: ArrayLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Tessellation:
    """The Voronoi cell of each particle of an (N, 3) or (N, 2) array; with `shapes`, its vertices and faces too.

    The rows of `lattice` are the edges of a tilted box, from `origin`. With `radii`, a place belongs to the particle
    of least distance² - radius². They are an array, the name of a field, or a dict by the field "type".

    Faces up to `min_face`, an area or a share of the cell's surface such as "1%", are left out of the neighbors and
    the index, and so are edges up to `min_edge` long. Coincident particles share one cell and split its volume. A
    particle outside an open box gets an empty cell.
    """
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(positions)) as driver:
        request, positions = TessellateRequest.of(shapes, min_face, min_edge), loaded(driver.comm, positions)
        with driver.phase("distribute"):
            count = total_rows(driver, positions_of(positions))
            driver.plan(count, request.need.times(count), f"tessellating {count} particles", "use more nodes")
            source, domain = source_and_domain(driver, positions, box, periodic, lattice, origin)
            intake, dims = domain.intake, len(domain.intake.box.lo)
            given = real_array(source.positions, "positions").reshape(-1, dims)
            sizes = checked_values(driver, radii_of(source.particles, radii), len(given), "radii")
            shapes = request.shapes or dims == 2
        with driver.phase("cells"):
            measures = _measure(driver, domain, intake.select(sizes), shapes, request.thresholds(domain))
        with driver.phase("collect"):
            arrays = in_input_order(driver, measures, domain, given, shapes)
        settings: dict[str, Setting] = {"min_face": min_face or None, "min_edge": min_edge or None}
        units = source.particles.units
        settings["length_unit"] = units.length_label if units and not units.is_guess else None
        fields: dict[str, Any] = {name: like_input(array, given) for name, array in (arrays | {"radii": sizes}).items()}
        return Tessellation(
            box=(intake.box.lo, intake.box.hi),
            positions=given,
            masses=source.particles.masses,
            ids=source.ids(ids, len(given)),
            types=source.particles.types,
            elements=source.particles.elements,
            lattice=domain.tilted.edges if domain.tilted else None,
            origin=domain.tilted.origin if domain.tilted else None,
            parameters=source.parameters(intake) | settings,
            ranks=driver.comm.size,
            **fields,
        )


def _measure(
    driver: Driver, domain: Domain, radii: Array | None, shapes: bool, thresholds: Thresholds
) -> Sequence[Measures]:
    backend, intake = driver.backend, domain.intake
    points, weights = in_three_dimensions(backend, intake.points), None if radii is None else radii**2
    greatest = 0.0 if weights is None else driver.comm.max(float(weights.max()) if len(weights) else 0.0)
    _, blocks = balanced_blocks(driver, points, ids=intake.ids(driver), weights=weights if greatest else None)
    measures = driver.map(lambda block: Measures(block, shapes, thresholds), blocks)
    halo = GhostExchange(driver, blocks, domain.shifts, 2 * intake.box.diameter + greatest**0.5)
    solver = CellSolver.quickest(halo, domain.walls, greatest, dims=len(intake.box.lo))
    solver.solve(lambda block, batch: measures[block.index - driver.local_blocks.start].take(batch))
    nothing = Block(backend, -1, points[:0])
    nothing.shared["ids"] = backend.xp.empty(0, np.int64)
    return measures or [Measures(nothing, shapes, thresholds)]
