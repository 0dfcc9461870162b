"""The tessellate job: volumes, neighbors and face areas of Voronoi cells."""

from __future__ import annotations

from operator import methodcaller
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input, to_host
from hpcparticles.hints import BackendName, BoxLike, Comm, Flags
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.halo import Halo
from hpcparticles.parallel.intake import real_array, take_in, total_rows
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import place_lists, place_rows
from hpcparticles.parallel.source import Source, positions_of
from hpcparticles.particles import PointsLike
from hpcparticles.spatial.points import coincident_leaders
from hpcparticles.voronoi.result import Tessellation
from hpcparticles.voronoi.solver import COMPLETE, CellBatch, CellSolver, Walls

_BYTES_PER_CELL = {False: 1100, True: 4500}  # without and with shapes
_ARRAYS = (
    "volumes",
    "neighbor_offsets",
    "neighbor_ids",
    "neighbor_areas",
    "vertex_offsets",
    "vertices",
    "face_offsets",
    "face_vertices",
)
_LIST_COLUMNS = (("face_ids", "face_areas", "face_sizes"), ("corners",), ("vertices",))


class _CellLists(NamedTuple):
    capacities: list[int]
    totals: Array
    starts: Array
    counts: Array
    face_ids: Array
    face_areas: Array
    face_sizes: Array | None = None
    corners: Array | None = None
    vertices: Array | None = None


class _Measures:
    """Collects one block's cells, batch by batch. Coincident particles share the cell of the first of them."""

    def __init__(self, block: Block, shapes: bool, least_width: float) -> None:
        self.backend, xp = block.backend, block.backend.xp
        self.shapes, self.least_width = shapes, least_width
        self.ids, self.cell_of = block.shared["ids"], xp.arange(block.owned)
        leaders = coincident_leaders(self.backend, block.points)
        if leaders is not None:
            rows, self.cell_of = xp.unique(leaders, return_inverse=True)
            block.keep_rows(rows)
        self.volumes = xp.empty(block.owned)
        self.starts, self.counts = xp.empty((block.owned, 3), np.int64), xp.empty((block.owned, 3), np.int64)
        self.filled = xp.zeros(3, np.int64)
        self.chunks = [self._new_lists(0, [0, 0, 0])]

    def _new_lists(self, cells: int, capacities: list[int]) -> _CellLists:
        xp = self.backend.xp
        faces, corners, vertices = capacities
        shapes = (
            [xp.empty(faces, np.int64), xp.empty(corners, np.int64), xp.empty((vertices, 3))] if self.shapes else []
        )
        per_cell = xp.zeros((cells, 3), np.int64), xp.zeros((cells, 3), np.int64)
        return _CellLists(
            capacities, xp.zeros(3, np.int64), *per_cell, xp.empty(faces, np.int64), xp.empty(faces), *shapes
        )

    def take(self, batch: CellBatch) -> None:
        count = len(batch.slots)
        volumes, needed = self.backend.xp.empty(count), [17 * count, 90 * count, 30 * count]
        while True:
            lists = self._new_lists(count, needed)
            self.backend.launch(
                "voronoi.measure_cells", count, batch, self.least_width, volumes, lists, workers=batch.workers
            )
            needed = to_host(lists.totals).tolist()
            if all(np.less_equal(needed, lists.capacities)):
                break
        complete = batch.statuses == COMPLETE
        rows = batch.rows[complete]
        self.volumes[rows], self.counts[rows] = volumes[complete], lists.counts[complete]
        self.starts[rows] = lists.starts[complete] + self.filled
        self.filled += self.backend.asarray(lists.capacities, np.int64)
        self.chunks.append(lists)

    def shared_volumes(self) -> Array:
        return (
            self.volumes[self.cell_of] / self.backend.xp.bincount(self.cell_of)[self.cell_of]
            if len(self.ids)
            else self.volumes
        )

    def column(self, kind: int, name: str) -> Array:
        entries = self.backend.expand_runs(self.starts[self.cell_of, kind], self.counts[self.cell_of, kind])[0]
        return self.backend.xp.take(self.backend.join([getattr(chunk, name) for chunk in self.chunks]), entries, axis=0)


def tessellate(
    positions: PointsLike,
    *,
    box: BoxLike | None = None,
    periodic: Flags = False,
    shapes: bool = False,
    ids: ArrayLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Tessellation:
    """The Voronoi cell of each particle of an (N, 3) array; with `shapes`, its vertices and faces too.

    Coincident particles share one cell and split its volume. A particle outside an open box gets an empty cell.
    """
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(positions)) as driver:
        source = Source.of(driver.comm, positions, box, periodic)
        positions = real_array(source.positions, "positions")
        with driver.phase("distribute"):
            size = total_rows(driver, positions)
            driver.require_memory(
                size * _BYTES_PER_CELL[bool(shapes)], f"tessellating {size} particles", "use more nodes"
            )
            driver.plan_blocks(size, size * _BYTES_PER_CELL[bool(shapes)], per_thread=True)
            intake = take_in(driver, positions, [3], source.box, source.periodic)
            partition = Partition.balance(driver.comm, driver.backend, driver.block_count, intake.points)
            own_blocks = distribute(driver, partition, intake.points, {"ids": intake.ids(driver)}, {})
        with driver.phase("cells"):
            domain = intake.box
            least_width = 4e-15 * (domain.diameter + np.abs([domain.lo, domain.hi]).max())
            measures = driver.map(lambda block: _Measures(block, shapes, least_width), own_blocks)
            halo = Halo(driver, own_blocks, domain.image_shifts(), domain.diameter)
            solver = CellSolver(halo, Walls(domain.lo, np.diag(domain.size).ravel(), domain.periodic))
            solver.solve(lambda block, batch: measures[block.index - driver.local_blocks.start].take(batch))
        with driver.phase("collect"):
            empty = Block(driver.backend, -1, intake.points[:0], 0, {"ids": driver.backend.xp.empty(0, np.int64)})
            arrays = _in_input_order(driver, measures or [_Measures(empty, shapes, 0)], intake.bounds, shapes)
        return Tessellation(
            (domain.lo, domain.hi),
            **{name: like_input(array, positions) for name, array in zip(_ARRAYS, arrays)},
            positions=positions.reshape(-1, 3),
            masses=source.particles.masses,
            ids=source.ids(ids, len(positions)),
            parameters=source.parameters(intake),
            ranks=driver.comm.size,
        )


def _in_input_order(driver: Driver, measures: list[_Measures], bounds: list[int], shapes: bool) -> list[Array]:
    backend = driver.backend
    ids = backend.join([each.ids for each in measures])
    volumes = backend.xp.zeros(bounds[driver.comm.rank + 1] - bounds[driver.comm.rank])
    place_rows(driver, ids, bounds, [(backend.join([each.shared_volumes() for each in measures]), volumes)])
    lists = []
    for kind, names in enumerate(_LIST_COLUMNS if shapes else [_LIST_COLUMNS[0][:2]]):
        counts = backend.join([each.counts[each.cell_of, kind] for each in measures])
        columns = [backend.join(driver.map(methodcaller("column", kind, name), measures)) for name in names]
        lists.append(place_lists(driver, ids, bounds, counts, columns))
    offsets, faces = lists[0]
    if not shapes:
        return [volumes, offsets, *faces]
    return [volumes, offsets, *faces[:2], lists[2][0], lists[2][1][0], backend.offsets(faces[2]), lists[1][1][0]]
