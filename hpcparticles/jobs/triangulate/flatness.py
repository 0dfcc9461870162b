"""Tells points that enclose a volume from those in a plane or on a line."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcparticles.backend.base import Backend
from hpcparticles.errors import InputError
from hpcparticles.jobs.triangulate.triangulation import spanning_rows
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver

_THIN_VARIANCE = 1e-12  # of the greatest, below which points may be flat
_ROUNDING_THICKNESS = 1e-14  # of the coordinates' size
_SAMPLES = 1000


def is_flat(backend: Backend, points: np.ndarray, dims: int) -> bool:
    """Exactly, or perhaps but for rounding."""
    if len(spanning_rows(backend, points, dims)) <= dims:
        return True
    sample = points[:: len(points) // _SAMPLES + 1, :dims]
    variances = np.linalg.eigvalsh(np.cov(sample.T))
    return bool(variances[0] <= _THIN_VARIANCE * variances[-1])


def spanning_points(driver: Driver, blocks: Sequence[Block], shifts: np.ndarray, dims: int) -> np.ndarray:
    """A few points, or their periodic images, that span a simplex. It refuses a set that has none."""
    backend, comm = driver.backend, driver.comm
    own = driver.map(lambda block: block.points[spanning_rows(backend, block.points, dims)], blocks)
    gathered = comm.concatenate(np.concatenate([np.empty((0, 3)), *own]))
    candidates = (shifts[:, None] + gathered).reshape(-1, 3)
    corners = candidates[spanning_rows(backend, candidates, dims)]
    spanned = len(corners) - 1
    if len(shifts) == 1:
        count = comm.sum(sum(block.owned for block in blocks))
        if count <= dims:
            raise InputError(f"a triangulation needs at least {dims + 1} distinct points, and there are {count}")
        spanned = min(spanned, _thick_axes(comm, blocks, count, dims))
    if spanned == 2 < dims:
        raise InputError("the points lie in one plane, so they enclose nothing; give them two coordinates")
    if spanned < dims:
        raise InputError("the points lie in one line, so they enclose nothing")
    return np.concatenate([corners, corners[0] + shifts[1:]])  # the images are far from any plane


def centroid_of(comm: Communicator, blocks: Sequence[Block]) -> np.ndarray:
    """Of the points that the blocks own."""
    sums = np.zeros(4)
    for block in blocks:
        sums[:3] += np.ones(block.owned) @ block.points[: block.owned]
        sums[3] += block.owned
    sums = comm.sum(sums)
    return sums[:3] / sums[3]


def _thick_axes(comm: Communicator, blocks: Sequence[Block], count: int, dims: int) -> int:
    """Along how many principal axes the points spread by more than rounding."""
    centroid, spread = centroid_of(comm, blocks), np.zeros((3, 3))
    for block in blocks:
        offsets = block.points - centroid
        spread += offsets.T @ offsets
    variances, axes = np.linalg.eigh(comm.sum(spread)[:dims, :dims] / count)
    if variances[0] > _THIN_VARIANCE * variances[-1]:
        return dims
    lows, highs = np.full(dims, np.inf), np.full(dims, -np.inf)
    for block in blocks:
        along = (block.points - centroid)[:, :dims] @ axes
        lows = np.minimum(lows, along.min(axis=0, initial=np.inf))
        highs = np.maximum(highs, along.max(axis=0, initial=-np.inf))
    thicknesses = comm.max(highs) + comm.max(-lows)
    size = np.abs(centroid).max() + variances[-1] ** 0.5
    return int((thicknesses > _ROUNDING_THICKNESS * size).sum())
