"""Collects the measures of one block's cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.backend.base import Tuning
from hpcparticles.jobs.tessellate.solver import HEADERS, CellBatch, CellBlock, CellPass, CellSolver
from hpcparticles.jobs.tessellate.stars import TriangulatedPart
from hpcparticles.jobs.triangulate.triangulation import BlockTriangulation, aligned_rows
from hpcparticles.parallel.blocks import block_state
from hpcparticles.spatial.points import coincident_leaders

# A little over the 15.5 faces, 81 corners and 27 vertices of a uniform point's cell.
_USUAL_FACES, _USUAL_CORNERS, _USUAL_VERTICES = 17, 90, 30


def summed_points(tuning: Tuning) -> int:
    """In one part. The cells at its rim are clipped, which takes several times as long as summing, so it is large."""
    return 4 * tuning.triangulated_points


class Thresholds(NamedTuple):
    least_width: float
    least_area: float
    least_share: float
    least_edge: float
    flat: bool
    wall_ids: list[int]


class CellLists:
    """The faces of the cells, and perhaps their corners and vertices, in the order in which they were found."""

    def __init__(self, backend: Backend, cells: int, shapes: bool) -> None:
        xp = self._xp = backend.xp
        lengths = np.zeros(3, np.int64)
        lengths[HEADERS.FACES] = _USUAL_FACES * cells
        if shapes:
            lengths[[HEADERS.CORNERS, HEADERS.VERTICES]] = _USUAL_CORNERS * cells, _USUAL_VERTICES * cells
        self.starts = xp.zeros((cells, 3), np.int64)
        self.counts = xp.zeros((cells, 3), np.int64)
        self.totals = xp.zeros(3, np.int64)
        self.face_ids: Array = xp.empty(0, np.int64)
        self.face_areas: Array = xp.empty(0)
        self.face_sizes = xp.empty(0, np.int64) if shapes else None
        self.corners = xp.empty(0, np.int64) if shapes else None
        self.vertices = xp.empty((0, 3)) if shapes else None
        self._reserve(lengths)

    def _grown(self, values: Array, kind: int) -> Array:
        grown = self._xp.empty((self.capacities[kind], *values.shape[1:]), values.dtype)
        grown[: len(values)] = values
        return grown

    def _reserve(self, lengths: np.ndarray) -> None:
        self.capacities: list[int] = lengths.tolist()
        self.face_ids = self._grown(self.face_ids, HEADERS.FACES)
        self.face_areas = self._grown(self.face_areas, HEADERS.FACES)
        if self.face_sizes is not None and self.corners is not None and self.vertices is not None:
            self.face_sizes = self._grown(self.face_sizes, HEADERS.FACES)
            self.corners = self._grown(self.corners, HEADERS.CORNERS)
            self.vertices = self._grown(self.vertices, HEADERS.VERTICES)

    def fill(self, launch: Callable[[], None]) -> None:
        """Repeats a launch that appends to the lists, with longer ones, if they were too short."""
        before = self.totals.copy()
        while True:
            launch()
            needed = to_host(self.totals)
            if (needed <= self.capacities).all():
                return
            self._reserve(np.where(needed > self.capacities, 2 * needed, self.capacities))
            self.totals[:] = before


class Measures:
    """It is the kernels' `CellMeasures` too.

    Coincident particles share the cell of the first of them; with radii, only the largest do.
    """

    def __init__(self, block: CellBlock, thresholds: Thresholds, faces: bool, shapes: bool) -> None:
        self.backend = block.backend
        self.thresholds = thresholds
        self.faces = faces
        self.shapes = shapes
        self.ids = block.ids
        self.cell_of: Array | None = None  # for each particle, if some coincide
        if (leaders := coincident_leaders(self.backend, block.points)) is not None:
            self._merge(block, leaders)
        xp, count = self.backend.xp, block.owned
        self.volumes = xp.empty(count)
        self.areas = xp.empty(count) if faces else None
        self.centroids = xp.empty((count, 3)) if faces else None
        self.index = xp.empty((count, HEADERS.INDEX_COLUMNS), np.int32) if faces else None
        self.lists = CellLists(self.backend, count if faces else 0, shapes)

    def _merge(self, block: CellBlock, leaders: Array) -> None:
        xp = self.backend.xp
        kept = xp.arange(block.owned)
        if (weights := block.weights) is not None:
            order = self.backend.sort_order(leaders, -weights)
            leaders = order[xp.searchsorted(leaders[order], leaders)]
            kept = xp.flatnonzero(weights == weights[leaders])
        rows, self.cell_of = xp.unique(leaders[kept], return_inverse=True)
        self.ids = self.ids[kept]
        block.keep_rows(rows)

    def take(self, batch: CellBatch) -> None:
        arguments = batch, batch.rows, self.thresholds, self, self.lists
        self.lists.fill(
            lambda: self.backend.launch("tessellate.measure_cells", len(batch.slots), *arguments, workers=batch.workers)
        )

    def of_particles(self, by_cell: Array) -> Array:
        return by_cell if self.cell_of is None else by_cell[self.cell_of]

    def particle_volumes(self) -> Array:
        if self.cell_of is None:
            return self.volumes
        return self.of_particles(self.volumes / self.backend.bincount(self.cell_of, 0))


class MeasuredBlock(CellBlock):
    measures: Measures = block_state(mutable=True)


class _PartSums(NamedTuple):
    cells: np.ndarray
    faces: np.ndarray | None
    heights: np.ndarray | None


class _PartVertices(NamedTuple):
    rows: np.ndarray
    ids: np.ndarray | None
    known: np.ndarray | None


def _summing_measures(cells: CellPass) -> Measures | None:
    """The measures that this pass fills, unless it needs the cells themselves."""
    if cells.consume is not _take or not isinstance(cells.block, MeasuredBlock) or cells.block.measures.shapes:
        return None
    return cells.block.measures


def _take(block: MeasuredBlock, batch: CellBatch) -> None:
    block.measures.take(batch)


class MeasuringSolver(CellSolver):
    """For `MeasuredBlock`s. Where no shapes are wanted, it sums the measures over the tetrahedra; see sums.h."""

    def measure(self) -> None:
        self.solve(_take)

    def most_part_points(self, cells: CellPass) -> int:
        return summed_points(self.backend.tuning) if _summing_measures(cells) else super().most_part_points(cells)

    def prepare_part(
        self, cells: CellPass, triangulation: BlockTriangulation, part: TriangulatedPart
    ) -> Callable[[], None]:
        measures = _summing_measures(cells)
        if measures is None:
            return super().prepare_part(cells, triangulation, part)
        backend, unit = self.backend, part.unit
        sums = _PartSums(np.zeros((part.vertices, HEADERS.CELL_SUM_DOUBLES)), None, None)
        if measures.faces:
            faces = aligned_rows(np.zeros, part.vertices, HEADERS.FACE_SUM_DOUBLES, np.float64)
            sums = _PartSums(sums.cells, faces, np.empty(triangulation.used))
        geometry = part, self.walls, measures.thresholds
        backend.launch("tessellate.sum_tetrahedra", triangulation.used, *geometry, sums, workers=1)
        if measures.faces:
            backend.launch("tessellate.share_faces", part.vertices, part, sums, workers=1)
        sums = sums._replace(heights=None)
        slots = triangulation.rows + np.int64(part.first_slot)

        def record() -> None:
            is_wanted = cells.pending[slots]
            vertices = _PartVertices(
                np.where(is_wanted, cells.tree.order[slots], np.int32(-1)),
                cells.ids[slots] if measures.faces else None,
                self.clearances(cells, slots) if cells.proves else None,
            )
            statuses = np.empty(len(slots), np.uint8)
            arguments = sums, vertices, unit, measures.thresholds, measures, measures.lists, statuses
            measures.lists.fill(lambda: backend.launch("tessellate.record_summed_cells", len(slots), *arguments))
            cells.pending[slots] = is_wanted & (statuses != HEADERS.COMPLETE)

        return record
