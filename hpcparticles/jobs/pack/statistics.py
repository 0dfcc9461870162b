"""Figures over several runs: coverage against time, its exponent, and the pair correlation of the centers."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.adsorption import Adsorption
from hpcparticles.jobs.pack.block import KIND, TIME
from hpcparticles.parallel.margins import Margins
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.cells import CellGrid, Cells

_STEPS_PER_DECADE = 8
_TIMES = 10 ** (np.arange(-2 * _STEPS_PER_DECADE, 48 * _STEPS_PER_DECADE) / _STEPS_PER_DECADE)
_BINS, _DIAMETERS = 120, 3
_LATE_SHARES = 0.03, 0.0003  # the most and the least of the final coverage whose arrivals give the exponent


def growth_of(run: Adsorption, poses: Array) -> list[float]:
    """The coverage at each of the fixed times."""
    backend, kinds = run.backend, len(run.kinds)
    steps = backend.xp.searchsorted(backend.asarray(_TIMES[:-1]), backend.asarray(poses[:, TIME]))
    counts = to_host(backend.bincount(steps * kinds + poses[:, KIND].astype(np.int64), len(_TIMES) * kinds))
    return (
        run.driver.comm.sum(counts).reshape(-1, kinds).cumsum(axis=0) @ run.mixture.areas / run.box.size.prod()
    ).tolist()


def pair_edges(run: Adsorption) -> np.ndarray:
    reach = min(2 * _DIAMETERS * run.mixture.radius, run.box.least_period / 2, float(run.box.size.max()) / 2)
    return np.linspace(0, reach, _BINS + 1)


def pair_correlation(run: Adsorption, poses: Array) -> list[float]:
    driver, backend, box, edges, dims = run.driver, run.backend, run.box, pair_edges(run), run.mixture.dims
    centers = backend.asarray(poses[:, :dims])
    parts = Route.by_position(driver, run.partition, centers).send(centers)

    def count(own: Array, ghosts: list[Array]) -> np.ndarray:
        points, counts = backend.join([own, *ghosts]), backend.xp.zeros(_BINS, np.int64)
        if len(own):
            cells = Cells(backend, points, CellGrid.over(bounding_box(backend, points), edges[-1] / 2))
            in_order = backend.xp.zeros((len(points), 3))
            in_order[:, :dims] = points[cells.order]
            arguments = cells, in_order, cells.order, len(own), edges[-1], _BINS, counts
            backend.launch("pack.count_pairs", len(points), *arguments, workers=backend.tuning.contended_workers)
        return to_host(counts)

    ghosts = Margins(driver, run.partition, box, edges[-1], parts).share(parts, shifted=True)
    counts = driver.comm.sum(sum(driver.map(count, parts, ghosts), np.zeros(_BINS, np.int64)))
    total, extent = driver.comm.sum(len(centers)), bounding_box(backend, centers)
    spans = np.where(box.periodic, box.size, driver.comm.max(extent.hi) - driver.comm.min(extent.lo))
    expected = (
        total * (total - 1) * _chances(Box(np.zeros(dims), spans, box.periodic), edges) if total > 1 else 0 * counts
    )
    return (counts / np.where(expected > 0, expected, np.inf)).tolist()


def _chances(box: Box, edges: np.ndarray) -> np.ndarray:
    """That the distance of two independent points falls in each bin."""
    dims, places = len(box.lo), (np.arange(2000) + 0.5) / 2000
    heights, turns = places * (dims == 3), np.pi / 2 * (places if dims == 2 else places * 2000 * 0.6180339887 % 1)
    across = np.sqrt(1 - heights**2)
    directions = np.column_stack([across * np.cos(turns), across * np.sin(turns), heights])[:, :dims]
    offsets = (edges[1:] + edges[:-1])[:, None, None] / 2 * directions
    inside = np.where(box.periodic, 1, np.maximum(1 - offsets / box.size, 0)).prod(axis=2).mean(axis=1)
    return (np.pi if dims == 2 else 4 * np.pi / 3) * np.diff(edges**dims) * inside / box.size.prod()


def _mean_and_error(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.mean(axis=0), rows.std(axis=0, ddof=len(rows) > 1) / math.sqrt(len(rows))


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


def fitted_exponent(growths: np.ndarray, start: float | None = None) -> dict[str, float]:
    """Of saturated runs, where the coverage still to come falls as time to the minus that.

    The law holds only late. So the fit starts half a decade after the first time from which no later start differs
    by more than noise, and the error has the jackknife's and the changes that half a decade either way would make.
    """
    mean, step = growths.mean(axis=0), _STEPS_PER_DECADE // 2
    earliest, latest = (int((mean >= (1 - share) * mean[-1]).argmax()) for share in _LATE_SHARES)
    if start is not None:
        first = int(np.searchsorted(_TIMES, start * (1 - 1e-9)))
    else:
        fits = {
            first: fit
            for first in range(earliest, latest + 1, step)
            if (fit := _exponents_from(growths, first)) is not None
        }
        settled = (
            first
            for first, fit in fits.items()
            if all(
                abs(later[0] - fit[0]) <= 2 * _jackknife(later - fit)
                for other, later in fits.items()
                if first < other <= first + 3 * step
            )
        )
        first = min(next(settled, earliest) + step, max(fits, default=earliest))
    fit, *beside = (_exponents_from(growths, max(first + shift, 0)) for shift in (0, -step, step))
    if fit is None:
        return {}
    drift = max((abs(each[0] - fit[0]) for each in beside if each is not None), default=0.0)
    return {
        "exponent": float(fit[0]),
        "exponent_error": math.hypot(_jackknife(fit), drift),
        "exponent_from": float(_TIMES[first]),
    }
