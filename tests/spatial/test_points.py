import numpy as np
import pytest

from hpcparticles.backend import CpuBackend
from hpcparticles.spatial.box import Box, Region, bounding_box


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 3), (47, 1), (100, 2), (40_001, 3)])
def test_bounds_are_numpys_and_overlook_no_bad_number(dtype, shape):
    points = np.random.default_rng(0).normal(size=shape).astype(dtype)
    box = bounding_box(CpuBackend(), points)
    assert (box.lo == points.min(axis=0)).all() and (box.hi == points.max(axis=0)).all()
    for place, bad in ((0, np.nan), (points.size // 2, np.inf), (-1, -np.inf)):
        spoiled = points.copy()
        spoiled.ravel()[place] = bad
        assert np.isnan(bounding_box(CpuBackend(), spoiled).lo).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_region_keeps_the_points_on_its_walls_and_few_beyond(dtype):
    points = (1000 + np.random.default_rng(0).random((50_000, 3))).astype(dtype)
    box, center = Box(np.full(3, 1000.0), np.full(3, 1001.0), (True, False, True)), np.array([1000.01, 1000.3, 1000.9])
    offsets = abs(points - center)
    offsets = np.where(box.periodic, np.minimum(offsets, 1 - offsets), offsets).max(axis=1)
    half = np.sort(offsets)[5000]
    kept = Region.of(box, center, np.full(3, half)).rows(CpuBackend(), points)
    assert set(np.flatnonzero(offsets <= half)) <= set(kept) <= set(np.flatnonzero(offsets <= half + 1e-3))
