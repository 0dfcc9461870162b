"""Node orderings."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import Intake
from hpcparticles.parallel.route import sorted_places
from hpcparticles.spatial.curves import curve_keys

Order = Literal["input", "raster", "z", "u", "x", "z4", "hilbert", "rcm"]
ORDERS = get_args(Order)


def rows_along_curve(driver: Driver, intake: Intake, curve: str) -> Array:
    """Each node's new row. Nodes with one key keep their input order."""
    # With cells much finer than the nodes, raster order would be a plain sort by x.
    cells = round(intake.total ** (1 / intake.points.shape[1])) if curve == "raster" else None
    return sorted_places(
        driver, curve_keys(driver.backend, intake.points, intake.box, curve, cells), intake.ids(driver)
    )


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
