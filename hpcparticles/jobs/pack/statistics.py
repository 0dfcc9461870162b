"""Figures over several runs: the mean curves with their errors, and the exponent of the coverage's approach."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.jobs.pack.measurements import STEPS_PER_DECADE, TIMES, Gauge, Measured
from hpcparticles.jobs.pack.pairs import shell_chances

_LATE_SHARES = 0.03, 0.0003  # the most and the least of the final coverage whose arrivals give the exponent
_LEAST_ARRIVALS = 30  # over all runs, that a fit should still have; they give its exponent to about a fifth
_NOISE_ERRORS, _LATER_STARTS = 2, 3  # a fit has settled if so many later ones differ by at most so many errors
_BELOW_ROUNDING = 1 - 1e-9  # so that a time from the table finds its own entry


def joined(batches: list[Measured]) -> Measured:
    """Runs from a checkpoint may lack some measurements. `growth` ends once no run grows."""
    runs = {name: np.concatenate([each[name] for each in batches if name in each]) for name in batches[-1]}
    if "growth" in runs:
        last = int((runs["growth"] == runs["growth"][:, -1:]).all(axis=0).argmax())
        runs["growth"] = runs["growth"][:, : last + 1]
    return runs


def mean_and_error(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = rows.mean(axis=0)
    return mean, np.sqrt(((rows - mean) ** 2).mean(axis=0) / max(len(rows) - 1, 1))


def _pair_correlations(runs: Measured, gauge: Gauge) -> np.ndarray:
    """With walls, relative to independent points in the space that the centers span."""
    if "spans" not in runs:
        return runs["g"]
    of_box = shell_chances(gauge.geometry, gauge.geometry.box.size)
    of_centers = shell_chances(gauge.geometry, runs["spans"].mean(axis=0))
    correlations = runs["g"].copy()
    correlations[-len(runs["spans"]) :] *= of_box / np.where(of_centers > 0, of_centers, np.inf)
    return correlations


def _orientations(runs: Measured) -> np.ndarray:
    """Rows whose mean is that over all runs' pairs, and whose scatter gives its error. A shell with no pair has 0."""
    pairs = runs["rotating_pairs"].mean(axis=0)
    pairs[pairs == 0] = np.inf
    mean = runs["cosines"].mean(axis=0) / pairs
    return mean + (runs["cosines"] - mean * runs["rotating_pairs"]) / pairs


def curves_of(runs: Measured, gauge: Gauge) -> dict[str, np.ndarray]:
    axes, growths = gauge.axes, runs["growth"]
    # Nothing is known past the end of an unsaturated run, and no room is left past that of the densest.
    reached = np.where(runs["saturated"], runs["coverage"].max(), runs["coverage"]).min()
    stages = int(np.searchsorted(axes["theta"] * _BELOW_ROUNDING, reached, "right"))
    curves = axes | {"time": TIMES[: growths.shape[1]].copy(), "theta": axes["theta"][:stages]}
    by_run = {
        "coverage": growths,
        "remaining": growths[:, -1:] - growths,
        "g": _pair_correlations(runs, gauge),
        "available": runs["available"][:, :stages],
        "structure": runs["structure"],
    }
    if "cosines" in runs:
        by_run["orientation"] = _orientations(runs)
    for name, rows in by_run.items():
        curves[name], curves[f"{name}_error"] = mean_and_error(rows)
    return curves


def _exponents(growths: np.ndarray) -> dict[int, np.ndarray]:
    """By the first time that is fitted, wherever there is a fit: that of all runs, and then of all but each one.

    The late gains of equal steps in log time fall geometrically, and this is their most likely ratio.
    """
    gains = growths[:, -1:] - growths[:, :-1]  # from each time on
    moments = np.zeros_like(gains)  # of those, by their steps since that time
    moments[:, :-1] = gains[:, :0:-1].cumsum(axis=1)[:, ::-1]
    gains, moments = (np.vstack([each.sum(axis=0), each.sum(axis=0) - each]).T for each in (gains, moments))
    firsts = np.flatnonzero((moments > 0).all(axis=1))
    return dict(zip(firsts.tolist(), np.log10(1 + gains[firsts] / moments[firsts]) * STEPS_PER_DECADE))


def _jackknife(trials: np.ndarray) -> float:
    return float(trials[1:].std() * math.sqrt(len(trials) - 2))


def _settled_start(growths: np.ndarray, exponents: dict[int, np.ndarray], step: int) -> int:
    """One `step` after the first start from which no later one differs by more than noise."""
    mean = growths.mean(axis=0)
    gains = np.diff(growths, axis=1)
    of_one_arrival = gains[gains > 0].min(initial=mean[-1]) / growths[:, -1].sum()
    most, least = _LATE_SHARES
    shares = most, min(max(least, _LEAST_ARRIVALS * of_one_arrival), most)
    earliest, latest = (int((mean >= (1 - share) * mean[-1]).argmax()) for share in shares)
    fits = {first: exponents[first] for first in range(earliest, latest + 1, step) if first in exponents}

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
    step, exponents = STEPS_PER_DECADE // 2, _exponents(growths)
    first = (
        _settled_start(growths, exponents, step)
        if start is None
        else int(np.searchsorted(TIMES, start * _BELOW_ROUNDING))
    )
    fit, *beside = (exponents.get(max(first + shift, 0)) for shift in (0, -step, step))
    if fit is None:
        return {}
    drift = max((abs(each[0] - fit[0]) for each in beside if each is not None), default=0.0)
    return {
        "exponent": float(fit[0]),
        "exponent_error": math.hypot(_jackknife(fit), drift),
        "exponent_from": float(TIMES[first]),
    }
