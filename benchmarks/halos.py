"""The clustered input that several benchmarks share."""

from __future__ import annotations

import numpy as np


def halo_centers(halos: int) -> np.ndarray:
    return np.random.default_rng(0).random((halos, 3))


def clustered(count: int, halos: int = 1000, seed: int = 0) -> np.ndarray:
    """In the periodic unit cube, in random order: half uniform, and half in cuspy halos whose masses span decades."""
    rng, masses = np.random.default_rng(seed + 1), 1 / np.arange(5, halos + 5)
    owners = rng.choice(halos, count, p=masses / masses.sum())
    ways = rng.normal(size=(count, 3))
    radii = 0.03 * np.cbrt(masses / masses[0])[owners] * rng.random(count)
    points = halo_centers(halos)[owners] + ways * (radii / np.linalg.norm(ways, axis=1))[:, None]
    return np.where(rng.random((count, 1)) < 0.5, rng.random((count, 3)), points % 1)
