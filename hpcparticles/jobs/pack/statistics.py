"""Figures over several runs: coverage against time, its exponent, and the pair correlation of the centers."""

from __future__ import annotations

import functools
import math

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.adsorption import Adsorption
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.voxels import HEADERS
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.bins import BinGrid, BinnedPoints
from hpcparticles.spatial.box import Box, bounding_box

_STEPS_PER_DECADE = 8
_TIMES = 10 ** (np.arange(-2 * _STEPS_PER_DECADE, 48 * _STEPS_PER_DECADE) / _STEPS_PER_DECADE)
_SHELLS, _DIAMETERS = 120, 3  # of the pair correlation
_DIRECTIONS = 2000  # over which a wall's effect on the pairs is averaged
_GOLDEN_RATIO = 0.6180339887  # less 1; steps of it spread evenly
_LATE_SHARES = 0.03, 0.0003  # the most and the least of the final coverage whose arrivals give the exponent
_NOISE_ERRORS, _LATER_STARTS = 2, 3  # a fit has settled if so many later ones differ by at most so many errors
_BELOW_ROUNDING = 1 - 1e-9  # so that a time from the table finds its own entry


def growth_of(run: Adsorption, poses: Array) -> list[float]:
    """The coverage at each of the fixed times."""
    backend, kinds = run.backend, len(run.kinds)
    steps = backend.xp.searchsorted(backend.asarray(_TIMES[:-1]), backend.asarray(poses[:, HEADERS.POSE_TIME]))
    labels = steps * kinds + poses[:, HEADERS.POSE_KIND].astype(np.int64)
    counts = run.driver.comm.sum(to_host(backend.bincount(labels, len(_TIMES) * kinds)))
    covered = counts.reshape(-1, kinds).cumsum(axis=0) @ run.mixture.areas
    return (covered / run.geometry.volume).tolist()


def pair_edges(geometry: Geometry) -> np.ndarray:
    box = geometry.box
    reach = min(2 * _DIAMETERS * geometry.mixture.radius, box.least_period / 2, float(box.size.max()) / 2)
    return np.linspace(0, reach, _SHELLS + 1)


def _count_pairs(geometry: Geometry, reach: float, region: Box, own: Array, ghosts: list[Array]) -> np.ndarray:
    backend = geometry.backend
    counts = backend.xp.zeros(_SHELLS, np.int64)
    if len(own):
        points = backend.join([own, *ghosts])
        bins = BinnedPoints(backend, points, BinGrid.over(Box(region.lo - reach, region.hi + reach), reach / 2))
        arguments = bins, geometry.dims, bins.order, len(own), geometry.images, reach, _SHELLS, counts
        backend.launch("pack.count_pairs", len(points), *arguments, workers=backend.tuning.contended_workers)
    return to_host(counts)


def pair_correlation(run: Adsorption, poses: Array) -> list[float]:
    driver, geometry, box = run.driver, run.geometry, run.box
    edges = pair_edges(geometry)
    reach = float(edges[-1])
    centers = run.backend.asarray(poses[:, : geometry.dims])
    total = driver.comm.sum(len(centers))
    if total < 2:
        return [0.0] * _SHELLS
    parts = Route.by_position(driver, run.partition, centers).send(centers)
    _, ghosts = run.ghosts_of(parts, reach)
    by_block = driver.map(functools.partial(_count_pairs, geometry, reach), run.regions, parts, ghosts)
    counts = driver.comm.sum(sum(by_block, np.zeros(_SHELLS, np.int64)))

    spans = box.size
    if not all(box.periodic):
        extent = bounding_box(run.backend, centers)
        spans = np.where(box.periodic, spans, driver.comm.max(extent.hi) - driver.comm.min(extent.lo))
    expected = total * (total - 1) * _chances(spans, box.periodic, edges)
    return (counts / np.where(expected > 0, expected, np.inf)).tolist()


@functools.cache
def _directions(dims: int) -> np.ndarray:
    """Spread evenly over the first quadrant or octant, with a row for each axis."""
    places = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    if dims == 2:
        return np.array([np.cos(np.pi / 2 * places), np.sin(np.pi / 2 * places)])
    angles = np.pi / 2 * (places * _DIRECTIONS * _GOLDEN_RATIO % 1)
    across = np.sqrt(1 - places**2)
    return np.array([across * np.cos(angles), across * np.sin(angles), places])


def _chances(spans: np.ndarray, periodic: tuple[bool, ...], edges: np.ndarray) -> np.ndarray:
    """That the distance of two independent points in a box falls in each shell."""
    dims = len(spans)
    middles = (edges[1:] + edges[:-1]) / 2
    between_walls = np.ones((_SHELLS, 1))
    for axis in range(dims):
        if not periodic[axis]:
            offsets = np.outer(middles, _directions(dims)[axis])
            between_walls = between_walls * np.maximum(1 - offsets / spans[axis], 0)
    unit_ball = np.pi if dims == 2 else 4 * np.pi / 3
    return unit_ball * np.diff(edges**dims) * between_walls.mean(axis=1) / spans.prod()


def _mean_and_error(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lost_degrees = 1 if len(rows) > 1 else 0
    return rows.mean(axis=0), rows.std(axis=0, ddof=lost_degrees) / math.sqrt(len(rows))


def summarized(growths: np.ndarray, correlations: np.ndarray, edges: np.ndarray) -> dict[str, np.ndarray]:
    last = int((growths == growths[:, -1:]).all(axis=0).argmax()) + 1
    curves = dict(zip(("coverage", "coverage_error"), _mean_and_error(growths[:, :last])))
    curves |= dict(zip(("remaining", "remaining_error"), _mean_and_error(growths[:, -1:] - growths[:, :last])))
    curves |= dict(zip(("g", "g_error"), _mean_and_error(correlations)))
    return curves | {"time": _TIMES[:last], "r": (edges[1:] + edges[:-1]) / 2}


def _exponents_from(growths: np.ndarray, first: int) -> np.ndarray | None:
    """Of all runs, and then of all but each one.

    The late gains of equal steps in log time fall geometrically, and this is their most likely ratio.
    """
    gains = np.diff(growths[:, first:], axis=1)
    sums = np.column_stack([gains.sum(axis=1), gains @ np.arange(gains.shape[1])])
    trials = np.vstack([sums.sum(axis=0), sums.sum(axis=0) - sums])
    return np.log10(1 + trials[:, 0] / trials[:, 1]) * _STEPS_PER_DECADE if (trials > 0).all() else None


def _jackknife(trials: np.ndarray) -> float:
    return float(trials[1:].std() * math.sqrt(len(trials) - 2))


def _settled_start(growths: np.ndarray, step: int) -> int:
    """One `step` after the first start from which no later one differs by more than noise."""
    mean = growths.mean(axis=0)
    earliest, latest = (int((mean >= (1 - share) * mean[-1]).argmax()) for share in _LATE_SHARES)
    trials = {first: _exponents_from(growths, first) for first in range(earliest, latest + 1, step)}
    fits = {first: fit for first, fit in trials.items() if fit is not None}

    def has_settled(first: int) -> bool:
        changes = (fit - fits[first] for other, fit in fits.items() if first < other <= first + _LATER_STARTS * step)
        return all(abs(change[0]) <= _NOISE_ERRORS * _jackknife(change) for change in changes)

    settled = next(filter(has_settled, fits), earliest)
    return min(settled + step, max(fits, default=earliest))


def fitted_exponent(growths: np.ndarray, start: float | None = None) -> dict[str, float]:
    """Of saturated runs, where the coverage still to come falls as time to the minus that.

    The law holds only late. So the fit starts half a decade after the first time from which no later start differs
    by more than noise, and the error has the jackknife's and the changes that half a decade either way would make.
    """
    step = _STEPS_PER_DECADE // 2
    first = _settled_start(growths, step) if start is None else int(np.searchsorted(_TIMES, start * _BELOW_ROUNDING))
    fit, *beside = (_exponents_from(growths, max(first + shift, 0)) for shift in (0, -step, step))
    if fit is None:
        return {}
    drift = max((abs(each[0] - fit[0]) for each in beside if each is not None), default=0.0)
    return {
        "exponent": float(fit[0]),
        "exponent_error": math.hypot(_jackknife(fit), drift),
        "exponent_from": float(_TIMES[first]),
    }
