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
# The share of successes below which voxels split. With angles or depth, a split makes eight voxels, not four.
_THRESHOLD_OF_FOUR, _THRESHOLD_OF_EIGHT = 0.15, 0.03
_BELOW_ROUNDING = 1 - 1e-12  # so that a whole number of shapes meets a coverage that it equals
_SATURATED_COVERAGE = {2: 0.55, 3: 0.385}  # about, by dimension
_LEAST_FILLING = 0.25  # of the square or cube on a shape's radius, since thin shapes pack loosely
_THIN_RATIO = 10  # of a shape's radius to its largest disk's
_MOST_COUNTED = 1e18  # shapes; a plan for more is refused by its bytes


class Goal(NamedTuple):
    coverage: float
    time: float

    @property
    def is_saturation(self) -> bool:
        return min(self) == math.inf


class _Estimate(NamedTuple):
    shapes: float
    bytes: float


def checked_goal(coverage: float | None, time: float | None) -> Goal:
    if coverage is not None and positive_number("coverage", coverage) > 1:
        raise InputError(f"coverage is a share of the box, so at most 1, not {coverage}")
    last_time = math.inf if time is None else positive_number("time", time)
    return Goal((coverage or math.inf) * _BELOW_ROUNDING, last_time)


def planned_driver(driver: Driver, mixture: Mixture, box: Box) -> Driver:
    estimate = _estimate_all(mixture, box)
    count = int(min(estimate.shapes, _MOST_COUNTED))
    what = f"a packing of about {estimate.shapes:.3g} shapes"
    plan = plan_memory(driver, estimate.bytes, count, what, "use a smaller box or more nodes", per_thread=True)
    return plan.applied_to(driver)


def planned_rules(
    mixture: Mixture, box: Box, batch: int | None, threshold: float | None, max_voxels: int | None
) -> Rules:
    batch = None if batch is None else whole_number("batch", batch, 1)
    if threshold is not None and positive_number("split_threshold", threshold) > 1:
        raise InputError(f"split_threshold is a share of the candidates, so at most 1, not {threshold}")
    thresholds = [threshold or _usual_threshold(shape) for shape in mixture.shapes]
    if max_voxels is None:
        limit = max(_VOXELS_PER_SHAPE * int(_estimate_all(mixture, box).shapes), _LEAST_VOXEL_LIMIT)
    else:
        limit = whole_number("max_voxels", max_voxels, 1)
    return Rules(batch, thresholds, limit, persists=limit >= _LEAST_VOXEL_LIMIT)


def _usual_threshold(shape: Shape) -> float:
    return _THRESHOLD_OF_EIGHT if shape.symmetry or shape.dims == 3 else _THRESHOLD_OF_FOUR


def _estimate_all(mixture: Mixture, box: Box) -> _Estimate:
    volume = float(box.size.prod())
    return _Estimate(*np.sum([_estimate(shape, volume) for shape in mixture.shapes], axis=0).tolist())


def _estimate(shape: Shape, volume: float) -> _Estimate:
    """For a box that holds this shape alone."""
    dims = shape.dims
    shapes = _SATURATED_COVERAGE[dims] * volume / max(shape.area, _LEAST_FILLING * shape.radius**dims)
    if shape.symmetry:
        each = bytes_of(voxels_with_angles=1100)
    elif dims == 3:
        each = bytes_of(voxels_in_space=700)
    else:
        each = bytes_of(voxels=330)
    size = shapes * (each + bytes_of(disk=28) * len(shape.disks))
    size += bytes_of(list_of_disks=32 * dims) * volume / bin_side(shape) ** dims
    if shape.radius > _THIN_RATIO * shape.largest_disk:
        # Its voxels begin to die only when they are about as small as its disks.
        voxels = min(volume * shape.radius / shape.largest_disk**3 / 4, _LEAST_VOXEL_LIMIT)
        size += bytes_of(voxel_with_children=40) * voxels
    return _Estimate(shapes, size)
