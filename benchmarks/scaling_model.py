"""A model of `density` on many ranks, fitted to the simulated counts. Its network is assumed, not measured."""

from __future__ import annotations

from collections import Counter

import numpy as np
from measure import ONE_THREAD, timed
from weak_scaling import GRID_POINTS_EACH, PARTICLES

import hpcparticles as hp

TOTAL = 4096**3
RANKS = (8192, 32_768, 100_000)
HOP = 5e-6  # seconds for a step of a collective
PARTNER = 1e-6  # seconds for an entry of an all-to-all
BANDWIDTH = 1e9  # bytes a second
GHOSTS = 12  # over the cube root of a rank's particles, as on 32 real ranks
HEADER = ["Particles", "Ranks", "Work", "Ghosts", "Python", "Collectives", "All-to-all", "Traffic", "Efficiency"]


def seconds_a_particle() -> float:
    count = TOTAL // RANKS[-1]
    points = np.random.default_rng(0).random((count, 3))
    grid = round((GRID_POINTS_EACH * count) ** (1 / 3))
    return timed(lambda: hp.estimate_density(points, grid, box=1, project="z", **ONE_THREAD))[0] / count


def predictions(simulated: dict[int, Counter], in_place: bool) -> list[list[str]]:
    """From the counts at each simulated size, a row of seconds for each of RANKS."""
    from scipy.optimize import nnls

    sizes = np.array(sorted(simulated))
    each = seconds_a_particle()

    def fitted(name: str, ranks: int, grows_linearly: bool = False) -> float:
        def terms(count: np.ndarray) -> np.ndarray:
            constant_and_log = [np.ones(len(count)), np.log2(count)]
            return np.column_stack([*constant_and_log, count] if grows_linearly else constant_and_log)

        found = np.array([simulated[size][name] for size in sizes], float)
        return float((terms(np.array([ranks])) @ nnls(terms(sizes) / found[:, None], np.ones(len(found)))[0])[0])

    rows = []
    for ranks in RANKS:
        own = TOTAL / ranks
        # In place, only ghosts and the patches of the image travel, and both grow as a block's surface.
        growth = (own / PARTICLES) ** (2 / 3 if in_place else 1)
        gathered = fitted("gathered", ranks, grows_linearly=True)
        seconds = [
            each * own,
            each * GHOSTS * own ** (2 / 3),
            fitted("mean seconds", ranks, grows_linearly=True) - each * PARTICLES,
            fitted("collectives", ranks) * HOP * np.log2(ranks) + gathered / BANDWIDTH,
            simulated[sizes[-1]]["all-to-alls"] * PARTNER * ranks,
            simulated[sizes[-1 if in_place else 0]]["bytes"] * growth / BANDWIDTH,
        ]
        figures = [*(f"{part:.2f}" for part in seconds), f"{seconds[0] / sum(seconds):.0%}"]
        rows.append(["in place" if in_place else "shuffled", f"{ranks:,}", *figures])
    return rows
