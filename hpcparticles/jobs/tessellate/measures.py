"""Collects the measures of one block's cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.tessellate.solver import CellBatch
from hpcparticles.parallel.blocks import Block
from hpcparticles.spatial.points import coincident_leaders

FACES, CORNERS, VERTICES = range(3)
INDEX_COLUMNS = 8
LIST_COLUMNS = {FACES: ("face_ids", "face_areas", "face_sizes"), CORNERS: ("corners",), VERTICES: ("vertices",)}
_USUAL_LENGTHS = np.array([17, 90, 30])


class Thresholds(NamedTuple):
    least_width: float
    least_area: float
    least_share: float
    least_edge: float
    flat: bool
    wall_ids: list[int]


class Measures:
    """It is the kernel's `CellMeasures` and `CellLists` too.

    Coincident particles share the cell of the first of them; with radii, only the largest do.
    """

    face_sizes: Array | None = None
    corners: Array | None = None
    vertices: Array | None = None

    def __init__(self, block: Block, shapes: bool, thresholds: Thresholds) -> None:
        self.backend, xp = block.backend, block.backend.xp
        self.shapes = shapes
        vars(self).update(thresholds._asdict())
        self.ids, self.cell_of = block.shared["ids"], None
        leaders = coincident_leaders(self.backend, block.points)
        if leaders is not None:
            self._merge(block, leaders)
        count = block.owned
        self.volumes, self.areas, self.centroids = xp.empty(count), xp.empty(count), xp.empty((count, 3))
        self.index = xp.empty((count, INDEX_COLUMNS), np.int32)
        self.starts, self.counts, self.totals = (
            xp.zeros((count, 3), np.int64),
            xp.zeros((count, 3), np.int64),
            xp.zeros(3, np.int64),
        )
        self.capacities = [0, 0, 0]
        self._reserve(_USUAL_LENGTHS * count)

    def _merge(self, block: Block, leaders: Array) -> None:
        xp, kept = self.backend.xp, self.backend.xp.arange(block.owned)
        if "weights" in block.shared:
            weights = block.shared["weights"]
            order = self.backend.sort_order(leaders, -weights)
            leaders = order[xp.searchsorted(leaders[order], leaders)]
            kept = xp.flatnonzero(weights == weights[leaders])
        rows, self.cell_of = xp.unique(leaders[kept], return_inverse=True)
        self.ids = self.ids[kept]
        block.keep_rows(rows)

    def _reserve(self, lengths: np.ndarray) -> None:
        for kind, names in LIST_COLUMNS.items():
            for name in names if self.shapes else names[:2] * (kind == FACES):
                shape = (int(lengths[kind]), 3) if name == "vertices" else (int(lengths[kind]),)
                grown = self.backend.xp.empty(shape, np.float64 if name in ("face_areas", "vertices") else np.int64)
                if self.capacities[kind]:
                    grown[: self.capacities[kind]] = getattr(self, name)
                setattr(self, name, grown)
        self.capacities = lengths.tolist()

    def take(self, batch: CellBatch) -> None:
        before = self.totals.copy()
        while True:
            self.backend.launch(
                "tessellate.measure_cells", len(batch.slots), batch, batch.rows, self, self, workers=batch.workers
            )
            needed = to_host(self.totals)
            if (needed <= self.capacities).all():
                return
            self._reserve(np.where(needed > self.capacities, 2 * needed, self.capacities))
            self.totals[:] = before

    def of_particles(self, name: str) -> Array:
        values = getattr(self, name)
        if self.cell_of is None:
            return values
        return (
            values[self.cell_of] / self.backend.bincount(self.cell_of, 0)[self.cell_of]
            if name == "volumes"
            else values[self.cell_of]
        )
