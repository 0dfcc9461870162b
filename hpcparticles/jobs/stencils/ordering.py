"""Node orderings."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import fetch_rows, placed
from hpcparticles.parallel.sorting import sorted_places
from hpcparticles.spatial.box import Box, in_three_dimensions
from hpcparticles.spatial.curves import curve_keys
from hpcparticles.spatial.tree import LOWER, UPPER

Order = Literal["input", "raster", "z", "u", "x", "z4", "hilbert", "rcm"]
ORDERS = get_args(Order)
_CROWD = 16  # nodes with one key, beyond which they get a curve of their own
_MOST_INT32_ENTRIES = 1 << 30  # SciPy adds the transposed graph, which can double them


def rows_along_curve(driver: Driver, source: ParticleSource, curve: str) -> Array:
    """Each node's new row. A crowd with one key gets a curve of its own, and a few keep their input order."""
    comm, backend = driver.comm, driver.backend
    points = source.points
    ids = source.input_rows()
    dims = points.shape[1]
    # With bins much finer than the nodes, raster order would be a plain sort by x.
    bins = round(source.total ** (1 / dims)) if curve == "raster" else None
    box = source.box
    if tilted := source.domain._tilted:
        corners = tilted.compact().corners()  # of the cell that the nodes were wrapped into
        box = Box(corners.min(axis=0), corners.max(axis=0))
    keys = [curve_keys(backend, points, box, curve, bins)]
    bounds = comm.bounds(len(points))
    rows = sorted_places(driver, *keys, ids)
    unit = Box(np.zeros(dims), np.ones(dims))
    while True:
        keys = [placed(driver, rows, bounds, key) for key in keys]
        if not comm.any(_may_have_crowd(keys[0])):
            return rows
        ordered = placed(driver, rows, bounds, points)
        runs = _run_numbers(driver, keys)
        corners, sizes = _crowd_extents(driver, runs, ordered)
        if not comm.any(bool((sizes > 0).any())):
            return rows
        within = (ordered - corners) / backend.xp.where(sizes > 0, sizes, np.inf)[:, None]
        finer = curve_keys(backend, within, unit, "z" if curve == "raster" else curve)
        keys = [fetch_rows(driver, rows, bounds, key) for key in (runs, finer)]
        rows = sorted_places(driver, *keys, ids)


def _may_have_crowd(sorted_keys: Array) -> bool:
    """A crowd has half of its nodes on one rank, or else all of some rank's."""
    half = _CROWD // 2
    return len(sorted_keys) <= half or bool((sorted_keys[half:] == sorted_keys[:-half]).any())


def _run_numbers(driver: Driver, keys: list[Array]) -> Array:
    """For sorted rows, the number of each one's run of equal keys, counted over all ranks."""
    comm, xp = driver.comm, driver.backend.xp
    heads = xp.zeros(len(keys[0]), bool)
    for key in keys:
        heads[1:] |= key[1:] != key[:-1]
    own_first = [int(key[0]) for key in keys if len(key)]
    own_last = [int(key[-1]) for key in keys if len(key)]
    earlier_lasts = [last for last in comm.allgather(own_last)[: comm.rank] if last]
    heads[:1] = not earlier_lasts or earlier_lasts[-1] != own_first
    return xp.cumsum(heads) + comm.bounds(int(heads.sum()))[comm.rank]


def _crowd_extents(driver: Driver, runs: Array, points: Array) -> tuple[Array, Array]:
    """For each sorted row, the lower corner of its run, and the run's longest side if it is a crowd, or else 0."""
    backend, xp = driver.backend, driver.backend.xp
    heads = xp.full(len(runs), True)
    heads[1:] = runs[1:] != runs[:-1]
    starts = xp.concatenate([xp.flatnonzero(heads), backend.asarray([len(points)], np.int64)])
    counts = starts[1:] - starts[:-1]
    boxes = xp.empty((len(counts), 2, 3))
    backend.launch("stencils.bound_runs", len(boxes), in_three_dimensions(backend, points), starts, boxes)
    # The first and the last run may go on in other ranks.
    ends = {int(runs[end]): (end, int(counts[end]), to_host(boxes[end])) for end in (0, -1) if len(boxes)}
    everyones = driver.comm.allgather(ends)
    for run, (end, *_) in ends.items():
        _, shares, parts = zip(*(theirs[run] for theirs in everyones if run in theirs))
        counts[end] = sum(shares)
        boxes[end] = backend.asarray([np.min(parts, axis=0)[LOWER], np.max(parts, axis=0)[UPPER]])
    sizes = xp.where(counts > _CROWD, (boxes[:, UPPER] - boxes[:, LOWER]).max(axis=1), 0)
    own = xp.cumsum(heads) - 1
    return boxes[own, LOWER, : points.shape[1]], sizes[own]


def rows_by_cuthill_mckee(driver: Driver, indices: Array) -> Array:
    """The new row of every node, on every rank. Rank 0 gathers the whole graph for this."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    total = driver.comm.sum(len(indices))
    k = indices.shape[1]
    graph = driver.comm.gather_rows(indices.astype(np.int32 if total * k < _MOST_INT32_ENTRIES else np.int64))
    rows = np.empty(len(graph), np.int64)
    if len(graph):
        matrix = csr_matrix((np.ones(graph.size, np.int8), graph.ravel(), np.arange(total + 1) * k), (total, total))
        rows[reverse_cuthill_mckee(matrix)] = np.arange(total)
    return driver.backend.asarray(driver.comm.concatenate(rows))
