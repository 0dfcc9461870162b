"""The poses of many runs in one grid of bins; see binned.h."""

from __future__ import annotations

from hpcparticles.backend import Array
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.voxels import HEADERS
from hpcparticles.spatial.bins import BinGrid, BinnedPoints
from hpcparticles.spatial.box import Box

_BINS_PER_POSE = 2  # at most


class BinnedPoses:
    def __init__(self, geometry: Geometry, poses: Array, runs: int, region: Box, reach: float, side: float) -> None:
        """For searches of up to `reach` from a region, in bins of at least this `side`."""
        backend = geometry.backend
        low, high = region.lo - reach, region.hi + reach
        side = max(side, BinGrid.of_about(Box(low, high), _BINS_PER_POSE * len(poses) / runs).side)
        # The image of a center lies up to a reach outside its box, and the bins of its search a reach and a side more.
        self.stride = float(high[0] - low[0]) + 2 * side
        centers = poses[:, : geometry.dims].copy()
        if runs > 1:
            centers[:, 0] += poses[:, HEADERS.POSE_RUN] * self.stride
            high[0] += (runs - 1) * self.stride
        self.bins = BinnedPoints(backend, centers, BinGrid.over(Box(low, high), side))
        self.order = self.bins.order
        self.poses = backend.xp.take(poses, self.order, axis=0)
        self.images = geometry.images
