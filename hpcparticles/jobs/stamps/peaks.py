"""The densest peaks of a snapshot."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.spatial import cKDTree

from hpcparticles.backend import Array, to_host
from hpcparticles.errors import InputWarning
from hpcparticles.jobs.stamps.index import Index, for_neighborhoods
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver

_NEIGHBORS = 32
_CANDIDATES_PER_PEAK, _LEAST_CANDIDATES = 200, 1 << 17


def _best_in_cells(rows: np.ndarray, side: float, most: int) -> np.ndarray:
    """Rows of density, id and position, the densest first: the first in each cell, and at most so many."""
    rows = rows[np.lexsort((rows[:, 1], -rows[:, 0]))]
    cells = np.floor(rows[:, 2:] / side)
    order = np.lexsort(cells.T)
    is_first = np.r_[True, (np.diff(cells[order], axis=0) != 0).any(axis=1)][: len(order)]
    return rows[np.sort(order[is_first])[:most]]


def densest_peaks(driver: Driver, index: Index, count: int, distance: float) -> np.ndarray:
    """A peak is a particle that is the densest within half the distance. Each is that far from all denser ones."""
    box, k = index.supply.box, min(_NEIGHBORS, index.supply.total)
    side, most, found = distance / 8, max(_CANDIDATES_PER_PEAK * count, _LEAST_CANDIDATES), [np.empty((0, 5))]

    def measure(block: Block, rows: Array, slots: Array, reaches: Array) -> None:
        masses = block.shared["mass"][block.tree().order[slots]].sum(axis=1) if "mass" in block.shared else k
        densities = masses / (reaches + 1e-12 * box.diameter) ** 3
        columns = [to_host(each) for each in (densities, block.shared["ids"][rows], block.points[rows])]
        found.append(_best_in_cells(np.column_stack(columns), side, most))

    for_neighborhoods(driver, index.blocks, box, k, measure)
    candidates = _best_in_cells(driver.comm.concatenate(_best_in_cells(np.concatenate(found), side, most)), side, most)
    offsets = candidates[:, 2:] - box.lo
    periods = np.where(box.periodic, box.size, 2 * box.size + 2 * distance)
    tree, is_barred, peaks = cKDTree(offsets % periods, boxsize=periods), np.zeros(len(offsets), bool), []
    for place, offset in enumerate(offsets):
        if not is_barred[place] and min(tree.query_ball_point(offset, distance / 2)) == place:
            peaks.append(place)
            is_barred[tree.query_ball_point(offset, distance)] = True
        if len(peaks) == count:
            break
    if len(peaks) < count and driver.comm.rank == 0:
        warnings.warn(f"only {len(peaks)} peaks are a width apart, not {count}", InputWarning, stacklevel=2)
    return candidates[peaks, 2:]
