"""The tessellate job: the measures, neighbors and shapes of Voronoi and radical cells."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input, to_host
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.masks import with_masked_as_nan
from hpcparticles.inputs.particle_input import ParticleInput, names_a_field
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.tessellate.collect import in_input_order
from hpcparticles.jobs.tessellate.container import Container
from hpcparticles.jobs.tessellate.measures import MeasuredBlock, Measures, MeasuringSolver
from hpcparticles.jobs.tessellate.radii import Radii, radii_column
from hpcparticles.jobs.tessellate.request import TessellateRequest
from hpcparticles.jobs.tessellate.result import Tessellation
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import balanced_blocks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.box import in_three_dimensions


@collective(
    rows=["positions", "radii", "ids"],
    with_units=["positions", "box", "lattice", "origin", "radii", "min_face", "min_edge"],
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
    min_edge: float | str = 0.0,
    faces: bool = True,
    shapes: bool = False,
    ids: ArrayLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Tessellation:
    """The Voronoi cell of each particle: its volume, surface, centroid, index and neighbors.

    Coincident particles share one cell and split its volume. A particle outside an open box gets an empty cell.

    Parameters
    ----------
    positions : array of shape (N, 3) or (N, 2), Particles, or a path
        This rank's particles. The fields that were read with them stay beside the cells.
    box : float, (lo, hi), or the edges of a tilted box as rows, optional
        In the unit of the positions. By default the input's box, or else the particles' extent.
    periodic : bool or one for each axis, optional
        By default as the input declares, and else open.
    lattice, origin : array, optional
        The edges of a tilted box, as rows, and its corner.
    radii : array, name of a field, or dict by type or element, optional
        With radii, a place belongs to the particle of least distance² - radius².
    min_face : float, str or quantity, default 0
        Faces up to this area, or to a share of the cell's surface such as "1%", are left out of the neighbors and the
        index.
    min_edge : float, str or quantity, default 0
        Edges up to this length are left out of the index. Plain numbers are in the unit of the positions.
    faces : bool, default True
        If false, only the volumes are found, which is faster and takes less memory.
    shapes : bool, default False
        Whether to give each cell's vertices, and the corners of its faces.
    ids : array of shape (N,), optional
        To keep in the result; by default the input's.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Tessellation
        With `volumes`, and with faces also `areas`, `centroids`, `index` and the lists of neighbors.

    Raises
    ------
    InputError
        If a radius is negative or missing, or an option that needs the faces comes with `faces=False`.

    References
    ----------
    Rycroft (2009), Chaos 19, 041111, for cells that are cut one at a time.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.tessellate([[0.1, 0.5, 0.5], [0.4, 0.5, 0.5]], box=1, faces=False).volumes.round(6).tolist()
    [0.25, 0.75]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        particle_input = ParticleInput.of(driver.comm, positions, [2, 3], box, periodic, lattice, origin)
        particle_input = particle_input.with_fields([radii] if names_a_field(radii) else [])
        request = TessellateRequest.of(particle_input, faces, shapes, min_face, min_edge)
        estimate = request.memory(particle_input.count, driver.comm.sum(driver.backend.threads))
        driver = plan_memory(
            driver, estimate, particle_input.count, f"tessellating {particle_input.count} particles"
        ).applied_to(driver)
        with driver.phase("distribute"):
            source = ParticleSource(driver, particle_input, takes_tilted=True)
            container = Container.of(source)
            particles = source.input.particles
            sizes = None
            if radii is not None:
                sizes = source.input.read_column(driver.backend, radii_column(source.input, radii))
        with driver.phase("cells"):
            measures = _measure(driver, container, request, source.select(sizes))
        with driver.phase("collect"):
            arrays = in_input_order(driver, measures, container, particles.positions) | {"radii": copy.deepcopy(sizes)}
        settings: dict[str, Setting] = {
            "min_face": str(min_face) if request.least_share else request.least_area or None,
            "min_edge": request.least_edge or None,
            "length_unit": particle_input.units.length_label,
        }
        settings |= {
            f"fields_{name}_unit": str(unit) for name in particles.fields if (unit := source.input.unit_of(name))
        }
        measured: dict[str, Any] = {name: like_input(array, particles.positions) for name, array in arrays.items()}
        return Tessellation(
            box=(source.box.lo, source.box.hi),
            positions=particles.positions.copy(),
            masses=None if particles.masses is None else real_array(particles.masses, "masses").copy(),
            ids=copy.deepcopy(source.ids(ids)),
            types=copy.deepcopy(particles.types),
            elements=copy.deepcopy(particles.elements),
            fields={name: _kept_field(name, each, len(particles.positions)) for name, each in particles.fields.items()},
            lattice=source.domain.lattice,
            origin=source.domain.origin,
            parameters=source.parameters | settings,
            ranks=driver.comm.size,
            domain=source.domain,
            base_units=particle_input.units,
            **measured,
        )


def _kept_field(name: str, values: Any, count: int) -> np.ndarray:  # noqa: ANN401 - any kind of array
    """A copy that every format can hold: numbers, with NaN for those that are masked, or else text."""
    array = to_host(with_masked_as_nan(values))
    if array.shape[:1] != (count,):
        raise InputError(f"the field {name!r} has the shape {array.shape}, for {count} particles")
    return array.copy() if array.dtype.kind in "biufcSU" else array.astype(object).astype(str)


def _measure(driver: Driver, container: Container, request: TessellateRequest, radii: Array | None) -> list[Measures]:
    """For each of this rank's blocks, or for an empty one if it has none."""
    source, thresholds = container.source, request.thresholds(container)
    points = in_three_dimensions(driver.backend, source.points)
    weights, greatest_weight = None, 0.0
    if radii is not None:
        greatest_weight = driver.comm.max(float((radii**2).max()) if len(radii) else 0.0)
        weights = radii**2 if greatest_weight else None

    def start(block: MeasuredBlock) -> None:
        block.measures = Measures(block, thresholds, request.faces, request.shapes)

    _, blocks = balanced_blocks(driver, points, MeasuredBlock, ids=source.input_rows(), weights=weights)
    driver.map(start, blocks)
    ghosts = GhostExchange(driver, blocks, container.shifts, 2 * source.box.diameter + greatest_weight**0.5)
    MeasuringSolver.quickest(ghosts, container.walls, greatest_weight, source.input.dims).measure()
    if not blocks:
        blocks = [MeasuredBlock(driver.backend, -1, points[:0])]
        blocks[0].ids = driver.backend.xp.empty(0, np.int64)
        start(blocks[0])
    return [block.measures for block in blocks]
