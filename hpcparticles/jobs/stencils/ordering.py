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

Order = Literal["input", "raster", "z", "u", "x", "z4", "hilbert", "rcm"]
ORDERS = get_args(Order)
_CROWD = 16


def rows_along_curve(driver: Driver, source: ParticleSource, curve: str) -> Array:
    """Each node's new row. A crowd with one key gets a curve of its own, and a few keep their input order."""
    comm, backend, points, ids = driver.comm, driver.backend, source.points, source.input_rows()
    # With cells much finer than the nodes, raster order would be a plain sort by x.
    cells = round(source.total ** (1 / points.shape[1])) if curve == "raster" else None
    keys, bounds = [curve_keys(backend, points, source.box, curve, cells)], comm.bounds(len(points))
    rows = sorted_places(driver, *keys, ids)
    unit = Box(np.zeros(points.shape[1]), np.ones(points.shape[1]))
    while True:
        keys = [placed(driver, rows, bounds, key) for key in keys]
        half, first = _CROWD // 2, keys[0]
        if not comm.any(len(first) <= half or bool((first[half:] == first[:-half]).any())):
            return rows
        ordered = placed(driver, rows, bounds, points)
        runs, corners, sizes = _runs(driver, keys, ordered)
        if not comm.any(bool((sizes > 0).any())):
            return rows
        within = (ordered - corners) / backend.xp.where(sizes > 0, sizes, np.inf)[:, None]
        finer = curve_keys(backend, within, unit, "z" if curve == "raster" else curve)
        keys = [fetch_rows(driver, rows, bounds, key) for key in (runs, finer)]
        rows = sorted_places(driver, *keys, ids)


def _runs(driver: Driver, keys: list[Array], points: Array) -> tuple[Array, Array, Array]:
    """For sorted rows: the number of each one's run of equal keys, its lower corner, and its size if it is a crowd."""
    comm, backend, xp, dims = driver.comm, driver.backend, driver.backend.xp, points.shape[1]
    heads = xp.zeros(len(points), bool)
    for key in keys:
        heads[1:] |= key[1:] != key[:-1]
    lasts = [last for last in comm.allgather([int(key[-1]) for key in keys if len(key)])[: comm.rank] if last]
    heads[:1] = lasts[-1:] != [[int(key[0]) for key in keys if len(key)]]
    runs = xp.cumsum(heads) + comm.bounds(int(heads.sum()))[comm.rank]
    heads[:1] = True
    starts = xp.concatenate([xp.flatnonzero(heads), backend.asarray([len(points)], np.int64)])
    boxes, counts = xp.empty((len(starts) - 1, 2, 3)), starts[1:] - starts[:-1]
    backend.launch("stencils.bound_runs", len(boxes), in_three_dimensions(backend, points), starts, boxes)
    # The first and the last run may go on in other ranks.
    ends = {int(runs[end]): (end, int(counts[end]), to_host(boxes[end])) for end in (0, -1) if len(boxes)}
    everyones = comm.allgather(ends)
    for run, (end, *_) in ends.items():
        _, shares, parts = zip(*(theirs[run] for theirs in everyones if run in theirs))
        counts[end], boxes[end] = sum(shares), backend.asarray([np.min(parts, axis=0)[0], np.max(parts, axis=0)[1]])
    own = xp.cumsum(heads) - 1
    return runs, boxes[own, 0, :dims], ((boxes[:, 1] - boxes[:, 0]).max(axis=1) * (counts > _CROWD))[own]


def rows_by_cuthill_mckee(driver: Driver, indices: Array) -> Array:
    """The new row of every node, on every rank. Rank 0 gathers the whole graph for this."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    total, k = driver.comm.sum(len(indices)), indices.shape[1]
    graph = driver.comm.gather_rows(indices.astype(np.int32 if total * k < 1 << 30 else np.int64))
    rows = np.empty(len(graph), np.int64)
    if len(graph):
        matrix = csr_matrix((np.ones(graph.size, np.int8), graph.ravel(), np.arange(total + 1) * k), (total, total))
        rows[reverse_cuthill_mckee(matrix)] = np.arange(total)
    return driver.backend.asarray(driver.comm.concatenate(rows))
