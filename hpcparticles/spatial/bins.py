"""Points sorted into a fixed grid of bins."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.points import SortedPoints


class BinGrid(NamedTuple):
    origin: tuple[float, ...]
    side: float
    shape: tuple[int, ...]

    @classmethod
    def over(cls, box: Box, side: float) -> BinGrid:
        missing = 3 - len(box.lo)
        shape = tuple(max(1, math.ceil(length / side)) for length in box.size)
        return cls(tuple(box.lo) + (0.0,) * missing, side, shape + (1,) * missing)

    @classmethod
    def of_about(cls, box: Box, bins: float) -> BinGrid:
        """Cubic bins, about this many, however flat the box is."""
        lengths = np.sort(box.size)[::-1]
        # A side shorter than a bin takes no part in the count.
        side = max(float(np.prod(lengths[:dims]) / max(bins, 1)) ** (1 / dims) for dims in range(1, len(lengths) + 1))
        return cls.over(box, side or 1.0)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class BinnedPoints:
    """Points of shape (N, 2) or (N, 3) by bin. Bin b holds the slots from `starts[b]` up to `starts[b + 1]`."""

    def __init__(self, backend: Backend, points: Array, grid: BinGrid) -> None:
        xp = backend.xp
        count, dims = points.shape
        self.backend = backend
        self.grid = grid
        self.counts = xp.zeros(grid.size, np.int32)
        bins, places, self.order = (xp.empty(count, np.int32) for _ in range(3))
        workers = backend.tuning.contended_workers
        backend.launch("spatial.count_bins", count, points, dims, grid, bins, places, self.counts, workers=workers)
        self.starts = backend.offsets(self.counts, np.int32)
        backend.launch("spatial.order_by_bin", count, bins, places, self.starts, self.order)
        self.points = SortedPoints.gather(backend, points, self.order)

    @property
    def groups(self) -> Array:
        """The first slot of each bin, and the number of slots."""
        return self.starts

    def crowding(self) -> float:
        """How many points share the bin of an average point."""
        counts = self.counts.astype(np.float64)
        return float((counts * counts).sum()) / max(len(self.order), 1)
