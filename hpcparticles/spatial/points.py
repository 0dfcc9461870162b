"""Passes over a set of points that the search structures share."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports

_HEADERS = Exports("spatial")
_LEAST_SAMPLED = 1 << 15
_SAMPLE_STEP = 32
_SCATTER = 40503  # 2¹⁶ over the golden ratio, which gives the sampled rows no period


class SortedPoints(NamedTuple):
    x: Array
    y: Array | None = None
    z: Array | None = None

    @classmethod
    def gather(cls, backend: Backend, points: Array, order: Array) -> SortedPoints:
        count, dims = points.shape
        stride = count + _HEADERS.POINT_PADDING
        columns = backend.xp.empty((dims, stride))
        columns[:, count:] = 0
        backend.launch("spatial.gather_columns", count, points, dims, order, stride, columns)
        return cls(*(columns[axis] for axis in range(dims)))


def coincident_leaders(backend: Backend, points: Array) -> Array | None:
    """For each point, the first row at the same position; None if all positions differ."""
    xp = backend.xp
    holders = xp.full(1 << (2 * len(points)).bit_length(), -1, np.int32)
    leaders = xp.empty(len(points), np.int32)
    workers = backend.tuning.contended_workers
    backend.launch("spatial.find_leaders", len(points), points, holders, len(holders) - 1, leaders, workers=workers)
    rows = xp.arange(len(points), dtype=np.int32)
    if bool((leaders == rows).all()):
        return None
    # On the GPU any copy may have become the leader.
    order = backend.sort_order(leaders)
    return order[xp.searchsorted(leaders[order], leaders)]


def surplus_copies(backend: Backend, points: Array, k: int) -> tuple[Array, Array, Array] | None:
    """Copies of a point after the first k are no one's neighbors, and would only make a search quadratic.

    Returns their rows, for each the rows of the first k copies, and all the other rows; None if there are none.
    """
    xp = backend.xp
    if len(points) > _LEAST_SAMPLED:
        # Copies cost time only by the hundred, and then a sample has two of them. It takes a row from each stretch.
        stretches = xp.arange(len(points) // _SAMPLE_STEP)
        rows = stretches * _SAMPLE_STEP + (stretches * _SCATTER >> 8) % _SAMPLE_STEP
        if coincident_leaders(backend, xp.take(points, rows, axis=0)) is None:
            return None
    leaders = coincident_leaders(backend, points)
    if leaders is None:
        return None
    order = backend.sort_order(leaders)
    starts = xp.searchsorted(leaders[order], leaders[order])
    surplus = xp.arange(len(order)) - starts >= k
    if not bool(surplus.any()):
        return None
    return order[surplus], order[starts[surplus][:, None] + xp.arange(k)], xp.sort(order[~surplus])
