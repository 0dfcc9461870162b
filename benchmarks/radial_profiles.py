"""Profiles beside a loop of SciPy's balls."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from halos import clustered, halo_centers
from measure import ONE_THREAD, Row, timed
from scipy.spatial import cKDTree

import hpcparticles as hp

CENTERS, EDGES = halo_centers(1000), np.geomspace(1e-3, 0.03, 21)


def _loop_of_balls(tree: cKDTree, points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    counts = []
    for center in centers:
        offsets = points[tree.query_ball_point(center, EDGES[-1], return_sorted=False)] - center
        offsets -= np.rint(offsets)
        counts.append(np.histogram(np.einsum("ij,ij->i", offsets, offsets), EDGES**2)[0])
    return np.array(counts)


def _beside_scipy(name: str, points: np.ndarray) -> Iterator[Row]:
    ours, found = timed(lambda: hp.profiles(points, CENTERS, EDGES, box=1, periodic=True, **ONE_THREAD))
    build, tree = timed(lambda: cKDTree(points, boxsize=1, balanced_tree=False, compact_nodes=False))
    loop, counts = timed(lambda: _loop_of_balls(tree, points, CENTERS))
    assert np.array_equal(found.counts, counts)
    yield Row(f"1,000 profiles of 20 shells, from {name}", ours, "a loop of cKDTree balls", build + loop)
    yield Row("the same", ours, "that loop, with its tree built before", loop)


def profiles() -> Iterator[Row]:
    yield from _beside_scipy("2 × 10⁶ clustered", clustered(2_000_000))
    yield from _beside_scipy("a lattice of 128³", (np.indices((128,) * 3).reshape(3, -1).T.copy() + 0.5) / 128)


def profiles_of_many_particles() -> Iterator[Row]:
    yield from _beside_scipy("2 × 10⁷ clustered", clustered(20_000_000))
