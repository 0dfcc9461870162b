"""What is measured in each finished run."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, TypeAlias

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.adsorption import Adsorption
from hpcparticles.jobs.pack.binned import BinnedPoses
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.goal import Goal, coverages_before
from hpcparticles.jobs.pack.pairs import SHELLS, orientation_order, pair_edges, shell_chances, sums_over_pairs
from hpcparticles.jobs.pack.voxels import HEADERS, VoxelRange, VoxelSize
from hpcparticles.spatial.bins import BinGrid
from hpcparticles.spatial.box import Box

Measured: TypeAlias = dict[str, np.ndarray]  # each with a row for each run

STEPS_PER_DECADE = 8
TIMES = 10 ** (np.arange(-2 * STEPS_PER_DECADE, 48 * STEPS_PER_DECADE) / STEPS_PER_DECADE)
_STAGES = 200  # about; of the coverage, from 0 up to 1 or to the goal
_BELOW_ROUNDING = 1 - 1e-12  # so that a value on the border of two stages or shells counts for the lower
# With so many probes a run knows its available share to 0.5 / √1024, or 0.016, at worst.
_PROBES_PER_SHAPE, _LEAST_PROBES = 2, 1024
_SPACINGS_PER_WAVE = 0.4  # of the shortest wave, which lies past the second peak of S(k)
_MOST_WAVES_IN_SPACE = 16  # along an axis; the sums then take 256 KiB
_POSES_PER_SUM, _MOST_SUMS = 4096, 64  # of the waves, for threads to share in a large run


class _Probes(NamedTuple):
    cells: VoxelRange
    size: VoxelSize
    fractions: Array
    seed: int


class _Waves:
    """Waves that fit the box. A large box has too many, so it gets every n-th along each axis; see waves.h."""

    def __init__(self, box: Box, spacing: float) -> None:
        dims, highest = len(box.size), 1 / (_SPACINGS_PER_WAVE * spacing)
        most = HEADERS.MOST_WAVES if dims == 2 else _MOST_WAVES_IN_SPACE
        cycles = np.maximum(np.rint(highest * box.size / most), 1) / box.size
        counts = np.minimum(np.ceil(highest / cycles).astype(int) + 1, most)
        self.cycles, self.widths = [*cycles, 0][:3], [*(2 * counts), 1][:3]

        z, x, y = np.ix_(*(np.arange(self.widths[axis]) // 2 * self.cycles[axis] for axis in (2, 0, 1)))
        lengths = np.sqrt(x**2 + y**2 + z**2).ravel()
        # The squares of a wave's sums add up to the mean of |ρ|² over its mirror images, which each count.
        images = (np.where(x > 0, 2, 1) * np.where(y > 0, 2, 1) * np.where(z > 0, 2, 1)).ravel()
        shells = np.rint(lengths / cycles.min() * _BELOW_ROUNDING)
        whole_shells = min(highest, ((counts - 1) * cycles).min()) / cycles.min() - 0.5
        kept = np.flatnonzero((shells > 0) & (shells <= max(whole_shells, 1)))
        self._order = kept[np.argsort(shells[kept], kind="stable")]
        self._starts = np.flatnonzero(np.diff(shells[self._order], prepend=0))
        self._images = images[self._order]
        self._waves = np.add.reduceat(self._images, self._starts) / 2**dims
        self.k = 2 * np.pi * self.shell_means(lengths[None] / 2**dims)[0]

    def shell_means(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values.take(self._order, axis=1) * self._images, self._starts, axis=1) / self._waves


class Gauge:
    """Measures the runs of one shape in one box, which hold about so many `shapes`."""

    def __init__(self, geometry: Geometry, goal: Goal, shapes: float) -> None:
        self.geometry, self.backend = geometry, geometry.backend
        box, mixture = geometry.box, geometry.mixture
        self._waves = _Waves(box, (geometry.volume / shapes) ** (1 / geometry.dims))
        self._sums_per_run = min(math.ceil(shapes / _POSES_PER_SUM), _MOST_SUMS)
        self._pair_edges = pair_edges(geometry)
        self._box_chances = shell_chances(geometry, box.size)

        self._cells = BinGrid.of_about(box, max(_PROBES_PER_SHAPE * shapes, _LEAST_PROBES)).shape
        self._cell_size = VoxelSize(*[*(box.size / self._cells[: geometry.dims]), 2 * math.pi][:3])
        self._reach = max(self._pair_edges[-1], 2 * mixture.radius + max(self._cell_size[: geometry.dims]))
        by_quotas = float((mixture.areas * goal.quotas).sum()) / geometry.volume if goal.quotas else 1
        highest = min(goal.coverage, goal.time, by_quotas, 1)
        # Stages are whole numbers of mean shapes apart, so that a small box meets them exactly.
        of_one_shape = mixture.area / geometry.volume
        self._step = max(round(highest / _STAGES / of_one_shape), 1) * of_one_shape
        self._stages = round(highest / self._step) + 1

    @property
    def axes(self) -> dict[str, np.ndarray]:
        middles = (self._pair_edges[1:] + self._pair_edges[:-1]) / 2
        return {"time": TIMES, "r": middles, "k": self._waves.k, "theta": np.arange(self._stages) * self._step}

    def measure(self, run: Adsorption, poses: Array, counts: np.ndarray) -> Measured:
        """Of `run.arrivals()`."""
        driver, geometry = run.driver, self.geometry
        totals = counts.sum(axis=1, keepdims=True).astype(float)
        staged = poses.copy()
        areas = self.backend.asarray(geometry.mixture.areas)[poses[:, HEADERS.POSE_KIND].astype(np.int64)]
        after = coverages_before(driver.comm, geometry, poses, run.runs) + areas / geometry.volume
        staged[:, HEADERS.POSE_TIME] = self.backend.xp.floor(after / self._step * _BELOW_ROUNDING) + 1
        by_block = driver.map(functools.partial(self._in_block, run), run.regions, *run.by_block(staged, self._reach))
        blocked = np.zeros((run.runs, self._stages + 1), np.int64)
        nothing = np.zeros((3, run.runs, SHELLS))
        pairs, rotating_pairs, cosines = driver.comm.sum(sum((each for each, _ in by_block), nothing))
        blocked = driver.comm.sum(sum((each for _, each in by_block), blocked))

        bounds = np.array([0, len(poses)]) if run.runs == 1 else np.append(0, counts.sum(axis=1).cumsum())
        expected = totals * (totals - 1) * self._box_chances
        measured = {
            "growth": self._growth(run, poses),
            "g": pairs / np.where(expected > 0, expected, np.inf),
            "available": 1 - blocked.cumsum(axis=1)[:, :-1] / math.prod(self._cells),
            "structure": self._power(run, poses, bounds) / np.maximum(totals, 1),
        }
        if orientation_order(geometry.mixture):
            measured["rotating_pairs"] = rotating_pairs
            measured["cosines"] = cosines
        if not all(geometry.box.periodic):
            measured["spans"] = self._spans(run, poses, bounds)
        return measured

    def _in_block(self, run: Adsorption, region: Box, own: Array, ghosts: list[Array]) -> tuple[np.ndarray, np.ndarray]:
        geometry, backend = self.geometry, self.backend
        poses = backend.join([own, *ghosts])
        placed = BinnedPoses(geometry, poses, run.runs, region, self._reach, 2 * geometry.mixture.radius)
        cells = VoxelRange.within(region, self._cell_size, 1)
        probes = _Probes(cells, self._cell_size, backend.asarray(geometry.mixture.fractions), run.seeds[0])
        blocked = backend.xp.zeros((run.runs, self._stages + 1), np.int64)
        arguments = geometry.kernel_mixture, geometry.container, placed, probes, self._stages, blocked
        backend.launch("pack.probe_room", run.runs * math.prod(cells.counts), *arguments)
        return sums_over_pairs(geometry, run.runs, poses, len(own)), to_host(blocked)

    def _growth(self, run: Adsorption, poses: Array) -> np.ndarray:
        """The coverage at each of the fixed times."""
        backend, shape = self.backend, (run.runs, len(TIMES), run.kinds)
        steps = backend.xp.searchsorted(backend.asarray(TIMES[:-1]), backend.asarray(poses[:, HEADERS.POSE_TIME]))
        labels = (poses[:, HEADERS.POSE_RUN] * len(TIMES) + steps) * run.kinds + poses[:, HEADERS.POSE_KIND]
        counts = run.driver.comm.sum(to_host(backend.bincount(labels.astype(np.int64), math.prod(shape))))
        return (counts.reshape(shape).cumsum(axis=1) * run.mixture.areas).sum(axis=2) / self.geometry.volume

    def _power(self, run: Adsorption, poses: Array, bounds: np.ndarray) -> np.ndarray:
        """The mean of |ρ|² in each shell."""
        backend, parts = self.backend, self._sums_per_run
        starts = bounds[:-1, None] + np.diff(bounds)[:, None] * np.arange(parts) // parts
        sums = backend.xp.zeros((run.runs, parts, math.prod(self._waves.widths)))
        cuts = backend.asarray(np.append(starts, len(poses)), np.int64)
        backend.launch("pack.sum_waves", run.runs * parts, backend.asarray(poses), cuts, self._waves, sums)
        return self._waves.shell_means(run.driver.comm.sum(to_host(sums.sum(axis=1))) ** 2)

    def _spans(self, run: Adsorption, poses: Array, bounds: np.ndarray) -> np.ndarray:
        """How much of each axis the centers span; all of it, if it wraps or if there is no pair."""
        box, comm = self.geometry.box, run.driver.comm
        centers = np.split(to_host(poses[:, : self.geometry.dims]), bounds[1:-1])
        high = comm.max(np.array([each.max(axis=0, initial=-np.inf) for each in centers]))
        low = comm.min(np.array([each.min(axis=0, initial=np.inf) for each in centers]))
        return np.where(np.logical_not(box.periodic) & (high > low), high - low, box.size)
