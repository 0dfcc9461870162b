"""The tessellate job: the measures, neighbors and shapes of Voronoi and radical cells."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.errors import InputError
from hpcparticles.hints import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver, Need
from hpcparticles.parallel.halo import Halo
from hpcparticles.parallel.intake import checked_values, real_array, total_rows
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import place_lists, place_rows
from hpcparticles.parallel.source import positions_of
from hpcparticles.particles import PointsLike
from hpcparticles.spatial.box import in_three_dimensions
from hpcparticles.voronoi.domain import Domain, source_and_domain
from hpcparticles.voronoi.measures import CORNERS, FACES, LIST_COLUMNS, VERTICES, Measures, Thresholds
from hpcparticles.voronoi.radii import Radii, radii_of
from hpcparticles.voronoi.result import Tessellation
from hpcparticles.voronoi.solver import CellSolver, thin_share

_BYTES_PER_CELL = {False: 1100, True: 4500}  # without and with shapes
_FEWEST_COPIED, _MOST_COPIED = 1000, 1 << 22  # particles on a rank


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
        with driver.phase("distribute"):
            count = total_rows(driver, positions_of(positions))
            need = Need(_BYTES_PER_CELL[bool(shapes)] * count, dividing=300 * count)
            driver.plan(count, need, f"tessellating {count} particles", "use more nodes")
            source, domain = source_and_domain(driver, positions, box, periodic, lattice, origin)
            intake, dims = domain.intake, len(domain.intake.box.lo)
            given = real_array(source.positions, "positions").reshape(-1, dims)
            sizes = checked_values(driver, radii_of(source.particles, radii), len(given), "radii")
            thresholds, shapes = _thresholds(domain, min_face, min_edge), shapes or dims == 2
        with driver.phase("cells"):
            measures = _measure(driver, domain, intake.select(sizes), shapes, thresholds)
        with driver.phase("collect"):
            arrays = _in_input_order(driver, measures, domain, given, shapes)
        settings: dict[str, Setting] = {"min_face": min_face or None, "min_edge": min_edge or None}
        fields: dict[str, Any] = {name: like_input(array, given) for name, array in (arrays | {"radii": sizes}).items()}
        return Tessellation(
            box=(intake.box.lo, intake.box.hi),
            positions=given,
            masses=source.particles.masses,
            ids=source.ids(ids, len(given)),
            lattice=domain.tilted.edges if domain.tilted else None,
            origin=domain.tilted.origin if domain.tilted else None,
            parameters=source.parameters(intake) | settings,
            ranks=driver.comm.size,
            **fields,
        )


def _thresholds(domain: Domain, min_face: float | str, min_edge: float) -> Thresholds:
    box, relative = domain.intake.box, isinstance(min_face, str) and min_face.strip().endswith("%")
    try:
        face, edge = float(str(min_face).strip().removesuffix("%")), float(min_edge)
    except (TypeError, ValueError):
        face = edge = -1
    if not (0 <= face < (100 if relative else np.inf) and 0 <= edge < np.inf):
        raise InputError(
            f"min_face must be an area or a share such as 1%, and min_edge a length, not {min_face!r} and {min_edge!r}"
        )
    rounding = 4e-15 * (box.diameter + np.abs([box.lo, box.hi]).max())
    return Thresholds(
        rounding,
        0 if relative else face * domain.thickness,
        face / 100 * relative,
        edge,
        len(box.lo) == 2,
        domain.wall_ids,
    )


def _is_small_and_thin(driver: Driver, domain: Domain, blocks: list[Block]) -> bool:
    """Such cells would ask for ghosts round after round, so every block had better take all the particles."""
    count, copies = domain.intake.total, -(-driver.block_count // driver.comm.size)
    if len(domain.intake.box.lo) < 3 or count < _FEWEST_COPIED or count * copies > _MOST_COPIED:
        return False
    shares = driver.map(thin_share, blocks)
    return driver.comm.sum(sum(share * block.owned for share, block in zip(shares, blocks))) > count / 2


def _measure(
    driver: Driver, domain: Domain, radii: Array | None, shapes: bool, thresholds: Thresholds
) -> list[Measures]:
    backend, intake = driver.backend, domain.intake
    points, weights = in_three_dimensions(backend, intake.points), None if radii is None else radii**2
    greatest = 0.0 if weights is None else driver.comm.max(float(weights.max()) if len(weights) else 0.0)
    partition = Partition.balance(driver.comm, backend, driver.block_count, points)
    blocks = distribute(
        driver, partition, points, {"ids": intake.ids(driver), "weights": weights if greatest else None}, {}
    )
    measures = driver.map(lambda block: Measures(block, shapes, thresholds), blocks)
    whole = driver.block_count == 1 or _is_small_and_thin(driver, domain, blocks)
    halo = Halo(driver, blocks, domain.shifts[: 1 if whole else None], 2 * intake.box.diameter + greatest**0.5)
    if whole and not halo.alone:
        halo.fetch([halo.probes(block.points[:1], np.inf) for block in blocks])
    solver = CellSolver(halo, domain.walls, domain.shifts if whole else None, greatest)
    solver.solve(lambda block, batch: measures[block.index - driver.local_blocks.start].take(batch))
    return measures or [
        Measures(Block(backend, -1, points[:0], 0, {"ids": backend.xp.empty(0, np.int64)}), shapes, thresholds)
    ]


def _lists(
    driver: Driver, measures: list[Measures], ids: Array, bounds: list[int], kind: int, names: tuple[str, ...]
) -> tuple[Array, list[Array]]:
    join, firsts = driver.backend.join, np.cumsum([0, *(each.capacities[kind] for each in measures)]).tolist()
    counts = join([each.of_particles("counts")[:, kind] for each in measures])
    starts = join([each.of_particles("starts")[:, kind] + first for each, first in zip(measures, firsts)])
    return place_lists(
        driver, ids, bounds, counts, [join([getattr(each, name) for each in measures]) for name in names], starts
    )


def _in_input_order(
    driver: Driver, measures: list[Measures], domain: Domain, given: Array, shapes: bool
) -> dict[str, Array | None]:
    backend, xp, bounds, dims = driver.backend, driver.backend.xp, domain.intake.bounds, given.shape[1]
    ids = backend.join([each.ids for each in measures])
    own = {
        name: backend.join([each.of_particles(name) for each in measures])
        for name in ("volumes", "areas", "centroids", "index")
    }
    arrays = {name: xp.zeros((len(given), *values.shape[1:]), values.dtype) for name, values in own.items()}
    place_rows(driver, ids, bounds, list(zip(own.values(), arrays.values())))
    points = backend.asarray(given, np.float64)
    arrays["centroids"] = xp.where(arrays["volumes"][:, None] > 0, points + arrays["centroids"][:, :dims], np.nan)
    offsets, faces = _lists(driver, measures, ids, bounds, FACES, LIST_COLUMNS[FACES][: 2 + shapes])
    arrays |= {"neighbor_offsets": offsets, "neighbor_ids": faces[0], "neighbor_areas": faces[1]}
    for name in ("volumes", "areas", "neighbor_areas") if dims == 2 else ():
        arrays[name] /= domain.thickness
    if shapes:
        starts, (vertices,) = _lists(driver, measures, ids, bounds, VERTICES, LIST_COLUMNS[VERTICES])
        vertices = backend.asarray(vertices[:, :dims])
        if domain.tilted is not None:  # around the particle as it was given, not its image in the compact box
            counts, moves = starts[1:] - starts[:-1], points - domain.tilted.compact().wrap(backend, points)
            vertices += moves[backend.expand_runs(counts, counts)[1]]
        (arrays["face_vertices"],) = _lists(driver, measures, ids, bounds, CORNERS, LIST_COLUMNS[CORNERS])[1]
        arrays |= {"vertex_offsets": starts, "vertices": vertices, "face_offsets": backend.offsets(faces[2])}
    return {**arrays, "index": arrays["index"] if dims == 3 else None}
