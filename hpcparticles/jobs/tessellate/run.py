"""The tessellate job: the measures, neighbors and shapes of Voronoi and radical cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.conversion import as_length
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.particle_input import ParticleInput, names_a_field
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.tessellate.collect import in_input_order
from hpcparticles.jobs.tessellate.container import Container
from hpcparticles.jobs.tessellate.measures import Measures, Thresholds
from hpcparticles.jobs.tessellate.radii import Radii, radii_column
from hpcparticles.jobs.tessellate.request import TessellateRequest
from hpcparticles.jobs.tessellate.result import Tessellation
from hpcparticles.jobs.tessellate.solver import CellSolver
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import Block, balanced_blocks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import in_three_dimensions


@collective(
    rows=["positions", "radii", "ids"], with_units=["positions", "box", "lattice", "origin", "radii", "min_edge"]
)
def tessellate(
    positions: PointsLike,
    *,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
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
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        given = ParticleInput.of(driver.comm, positions, [2, 3], box, periodic, lattice, origin)
        given = given.with_fields([radii] if names_a_field(radii) else [])
        request = TessellateRequest.of(shapes, min_face, as_length(min_edge, given.units, "min_edge"))
        what = f"tessellating {given.count} particles"
        driver = plan_memory(driver, request.need.times(given.count), given.count, what).applied_to(driver)
        with driver.phase("distribute"):
            source = ParticleSource(driver, given, takes_tilted=True)
            container, particles = Container.of(source), source.input.particles
            sizes = (
                None if radii is None else source.input.read_column(driver.backend, radii_column(source.input, radii))
            )
            shapes = request.shapes or given.dims == 2
        with driver.phase("cells"):
            measures = _measure(driver, container, source.select(sizes), shapes, request.thresholds(container))
        with driver.phase("collect"):
            arrays = in_input_order(driver, measures, container, particles.positions, shapes)
        settings: dict[str, Setting] = {"min_face": min_face or None, "min_edge": request.edge or None}
        settings["length_unit"] = given.units.length_label
        fields: dict[str, Any] = {
            name: like_input(array, particles.positions) for name, array in (arrays | {"radii": sizes}).items()
        }
        return Tessellation(
            box=(source.box.lo, source.box.hi),
            positions=particles.positions.copy(),
            masses=None if particles.masses is None else real_array(particles.masses, "masses"),
            ids=source.ids(ids),
            types=particles.types,
            elements=particles.elements,
            lattice=source.domain.lattice,
            origin=source.domain.origin,
            parameters=source.parameters | settings,
            ranks=driver.comm.size,
            domain=source.domain,
            base_units=given.units,
            **fields,
        )


def _measure(
    driver: Driver, container: Container, radii: Array | None, shapes: bool, thresholds: Thresholds
) -> Sequence[Measures]:
    backend, intake = driver.backend, container.source
    points, weights = in_three_dimensions(backend, intake.points), None if radii is None else radii**2
    greatest = 0.0 if weights is None else driver.comm.max(float(weights.max()) if len(weights) else 0.0)
    _, blocks = balanced_blocks(driver, points, ids=intake.input_rows(), weights=weights if greatest else None)
    measures = driver.map(lambda block: Measures(block, shapes, thresholds), blocks)
    halo = GhostExchange(driver, blocks, container.shifts, 2 * intake.box.diameter + greatest**0.5)
    solver = CellSolver.quickest(halo, container.walls, greatest, dims=len(intake.box.lo))
    solver.solve(lambda block, batch: measures[block.index - driver.local_blocks.start].take(batch))
    nothing = Block(backend, -1, points[:0])
    nothing.shared["ids"] = backend.xp.empty(0, np.int64)
    return measures or [Measures(nothing, shapes, thresholds)]
