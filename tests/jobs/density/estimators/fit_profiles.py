"""Prints the table _TERMS of splat_profile.py. Each row is a minimax fit that is nowhere negative."""

import itertools

import numpy as np
from scipy.optimize import linprog

POWERS = np.arange(2, 10)
BLURS = 0.004 * np.arange(9)
SHRINKAGE = 14
MASK = np.array([1, 5, 10, 10, 5, 1]) / 16
OFFSETS = list(itertools.combinations_with_replacement(np.linspace(0, 0.5, 4), 2))
CHECKED_PIXELS = 80  # of each trial, most of them near the center
LARGEST_TERM = 200  # larger ones would cancel too badly in single precision


def column(radii):
    """The cubic spline's integral along a line, over that through its center."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    chords = np.sqrt(np.maximum(1 - radii**2, 0))
    q = np.hypot(radii[:, None], chords[:, None] * (nodes + 1) / 2)
    return chords * ((2 * np.maximum(1 - q, 0) ** 3 - 8 * np.maximum(0.5 - q, 0) ** 3) @ weights) / 0.75


def doubling(places, levels):
    """The matrix that doubles a row of pixels so many times, and the places of the pixels that it gives."""
    matrix, first = np.eye(len(places)), places[0]
    for level in range(1, levels + 1):
        finer = np.zeros((2 * len(matrix) + 4, len(places)))
        for tap, weight in enumerate(MASK):
            finer[tap : tap + 2 * len(matrix) - 1 : 2] += weight * matrix
        matrix = finer
        first -= 2.5 / 2**level
    return matrix, first + np.arange(len(matrix)) / 2**levels


def trial(blur, levels, x, y):
    """For one particle and each power: the errors of the pixels once its mass is right, and its mass before that."""
    variance = 5 / 12 * (1 - 4.0**-levels)
    reach = np.sqrt(variance / blur) if blur else 14 + x
    places = np.arange(-int(reach) - 2, int(reach) + 3)
    matrix, fine = doubling(places, levels)
    t = np.maximum(1 - ((places[:, None] - x) ** 2 + (places - y) ** 2) / (reach**2 - SHRINKAGE * variance), 0)
    drawn = np.stack([(matrix @ t**power @ matrix.T).ravel() for power in POWERS], axis=1)
    radii = np.hypot(fine[:, None] - x, fine - y).ravel() / reach
    true = column(radii)
    masses = drawn.sum(axis=0) / true.sum()
    by_radius = np.argsort(radii)[: np.count_nonzero(radii < 1.3)]
    checked = np.unique(
        by_radius[(np.linspace(0, 1, CHECKED_PIXELS, endpoint=False) ** 2 * len(by_radius)).astype(int)]
    )
    return (drawn - np.outer(true, masses))[checked], masses


def fit(blur):
    rng = np.random.default_rng(0)
    trials = [
        trial(blur * rng.uniform(0.97, 1.03), levels if blur else 0, x, y) for levels in (1, 2, 3) for x, y in OFFSETS
    ]
    errors = np.vstack([errors for errors, _ in trials])
    masses = [masses for _, masses in trials]
    samples = np.linspace(0, 1, 201)[:, None] ** (POWERS - POWERS[0])
    bound = np.ones((len(errors), 1))
    limits = np.block([[errors, -bound], [-errors, -bound], [-samples, np.zeros((len(samples), 1))]])
    floors = np.r_[np.zeros(2 * len(errors)), np.full(len(samples), -1e-3)]
    unit_mass = np.r_[np.mean(masses, axis=0), 0][None]
    return linprog(np.eye(len(POWERS) + 1)[-1], limits, floors, unit_mass, [1], bounds=(-LARGEST_TERM, LARGEST_TERM)).x


if __name__ == "__main__":
    for blur in BLURS:
        *terms, error = fit(blur)
        print("    (" + ", ".join(f"{term:.6f}" for term in terms) + f"),  # {error:.0e}")
