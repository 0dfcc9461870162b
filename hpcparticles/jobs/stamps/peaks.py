"""The densest peaks of a snapshot."""

from __future__ import annotations

import threading
import warnings

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.errors import InputWarning
from hpcparticles.jobs.stamps.index import IndexBlock, SnapshotIndex
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.parallel.communicator import Message
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.tree import Tree

_NEIGHBORS = 32  # whose mass gives a particle's density
_CANDIDATES_PER_PEAK, _LEAST_CANDIDATES = 200, 1 << 17
_BINS_PER_DISTANCE = 8  # a bin is then so small that only its densest particle can be a peak
_LEAST_REACH = 1e-12  # of the box's diagonal, for particles that coincide
_ROWS_AT_ONCE = 1 << 12  # whose neighbors' masses are summed
_DENSITY, _ID, _POSITION = 0, 1, slice(2, 5)  # the columns of a candidate


def _most_candidates(peaks: int) -> int:
    return max(_CANDIDATES_PER_PEAK * peaks, _LEAST_CANDIDATES)


def peak_search_bytes(peaks: int, particles: int) -> float:
    """On each rank, beside the search for neighbors."""
    return bytes_of(kept=40, waiting=20, joined=60, sorting=60) * min(_most_candidates(peaks), particles)


class _Candidates:
    """The densest particle of each bin, and of those only the `most` densest. Threads may add to it."""

    def __init__(self, side: float, most: int) -> None:
        self.side, self.most = side, most
        self._parts = [np.empty((0, 5))]
        self._least_density = -np.inf
        self._lock = threading.Lock()

    def add(self, rows: np.ndarray) -> None:
        with self._lock:
            self._parts.append(rows[rows[:, _DENSITY] >= self._least_density])
            if sum(map(len, self._parts[1:])) > self.most // 2:
                self.densest_first()

    def densest_first(self) -> np.ndarray:
        rows = np.concatenate(self._parts)
        self._parts.clear()
        by_density = np.lexsort((rows[:, _ID], -rows[:, _DENSITY]))
        bins = np.floor(rows[by_density, _POSITION] / self.side)
        by_bin = np.lexsort(bins.T)
        is_first = np.zeros(len(rows), bool)
        is_first[:1] = True
        for axis in range(3):
            is_first[1:] |= np.diff(bins[by_bin, axis]) != 0
        del bins
        kept = rows[by_density[np.sort(by_bin[is_first])[: self.most]]]
        if len(kept) == self.most:
            self._least_density = kept[-1, _DENSITY]
        self._parts.append(kept)
        return kept


def _merged_on_first_rank(driver: Driver, candidates: _Candidates) -> np.ndarray:
    """Ranks merge in pairs, so that none holds more than two lists."""
    comm, host = driver.comm, driver.on_host().backend
    step = 1
    while step < comm.size:
        sends = comm.rank % (2 * step) == step
        messages = [Message(comm.rank - step, None, [candidates.densest_first()])] if sends else []
        for _, _, (rows,) in comm.deliver(host, messages):
            candidates.add(rows)
        step *= 2
    return candidates.densest_first()


def _picked(driver: Driver, points: np.ndarray, box: Box, count: int, distance: float) -> np.ndarray:
    """From points that come densest first."""
    host = driver.on_host().backend
    tree = Tree(host, points)
    is_barred, is_peak = (np.zeros(len(points), np.uint8) for _ in range(2))
    periods = np.where(box.periodic, box.size, 0)
    wanted = min(count, len(points))
    host.launch(
        "stamps.pick_peaks", 1, tree, tree.order, points, len(points), periods, distance, wanted, is_barred, is_peak
    )
    return points[is_peak > 0]


def densest_peaks(driver: Driver, index: SnapshotIndex, count: int, distance: float) -> np.ndarray:
    """A peak is a particle that is the densest within half the distance. Each is that far from all denser ones."""
    box, comm = index.source.box, driver.comm
    neighbors = min(_NEIGHBORS, index.source.total)
    candidates = _Candidates(distance / _BINS_PER_DISTANCE, _most_candidates(count))

    def measure(block: IndexBlock, slots: Array, found: Array, distances: Array) -> None:
        tree, masses = block.tree(), block.column("mass")
        assert block.ids is not None
        for start in range(0, len(slots), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            mass = neighbors if masses is None else masses[tree.order[found[some]]].sum(axis=1)
            densities = mass / (distances[some, -1] + _LEAST_REACH * box.diameter) ** 3
            own = slots[some]
            coordinates = [axis[own] for axis in tree.points if axis is not None]
            columns = densities, block.ids[tree.order[own]], *coordinates
            candidates.add(np.column_stack([to_host(each) for each in columns]))

    index.for_neighborhoods(neighbors, measure)
    points = np.ascontiguousarray(_merged_on_first_rank(driver, candidates)[:, _POSITION])
    peaks = comm.broadcast(_picked(driver, points, box, count, distance) if comm.rank == 0 else None)
    if len(peaks) < count and comm.rank == 0:
        warnings.warn(f"only {len(peaks)} peaks are a width apart, not {count}", InputWarning, stacklevel=2)
    return peaks
