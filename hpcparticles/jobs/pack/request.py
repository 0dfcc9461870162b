"""Checks what a pack job is asked for, and plans its memory."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.jobs.pack.adsorption import Rules
from hpcparticles.jobs.pack.geometry import bin_side
from hpcparticles.jobs.pack.mixture import Mixture
from hpcparticles.jobs.pack.shape import Shape
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

_VOXELS_PER_SHAPE, _LEAST_VOXEL_LIMIT = 400, 1 << 25


class Goal(NamedTuple):
    coverage: float
    time: float


def checked_goal(coverage: float | None, time: float | None) -> Goal:
    if coverage is not None and positive_number("coverage", coverage) > 1:
        raise InputError(f"coverage is a share of the box, so at most 1, not {coverage}")
    return Goal((coverage or math.inf) * (1 - 1e-12), math.inf if time is None else positive_number("time", time))


def planned_driver(driver: Driver, mixture: Mixture, box: Box) -> Driver:
    expected, size = _total_needs(mixture, box)
    what, remedy = f"a packing of about {expected:.3g} shapes", "use a smaller box or more nodes"
    return plan_memory(driver, size, int(min(expected, 1e18)), what, remedy, per_thread=True).applied_to(driver)


def _total_needs(mixture: Mixture, box: Box) -> list[float]:
    return np.sum([_needs(shape, float(box.size.prod())) for shape in mixture.shapes], axis=0).tolist()


def planned_rules(
    mixture: Mixture, box: Box, batch: int | None, threshold: float | None, max_voxels: int | None
) -> Rules:
    batch = None if batch is None else whole_number("batch", batch, 1)
    if threshold is not None and positive_number("split_threshold", threshold) > 1:
        raise InputError(f"split_threshold is a share of the candidates, so at most 1, not {threshold}")
    # With angles or depth, a split makes eight voxels, not four.
    thresholds = [threshold or (0.03 if shape.symmetry or shape.dims == 3 else 0.15) for shape in mixture.shapes]
    expected = _total_needs(mixture, box)[0]
    usual = max(_VOXELS_PER_SHAPE * int(expected), _LEAST_VOXEL_LIMIT)
    limit = usual if max_voxels is None else whole_number("max_voxels", max_voxels, 1)
    return Rules(batch, thresholds, limit, persists=limit >= _LEAST_VOXEL_LIMIT)


def _needs(shape: Shape, volume: float) -> tuple[float, float]:
    """About how many shapes will fit, and the bytes for them."""
    expected = (0.55 if shape.dims == 2 else 0.385) * volume / max(shape.area, shape.radius**shape.dims / 4)
    each = bytes_of(disks=28 * len(shape.disks), voxels=1100 if shape.symmetry else 700 if shape.dims == 3 else 330)
    # A thin shape's voxels begin to die only when they are about as small as its disks.
    thin = (shape.radius > 10 * shape.largest_disk) * min(
        volume * shape.radius / shape.largest_disk**3 / 4, _LEAST_VOXEL_LIMIT
    )
    return expected, 32 * shape.dims * volume / bin_side(shape) ** shape.dims + expected * each + 40 * thin
