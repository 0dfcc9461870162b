"""Friends-of-friends groups, beside kdcount and beside the mere building of a k-d tree."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from halos import clustered
from kdcount import cluster
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.density.evaluation.web import cosmic_web

_LEAST_MEMBERS = 20


def _kdcount(points: np.ndarray, length: float) -> cluster.fof:
    return cluster.fof(cluster.dataset(points, boxsize=1.0), length, np=0)


def _rows(name: str, points: np.ndarray, spacings: float = 0.2, with_radii: bool = True) -> Iterator[Row]:
    length = spacings / len(points) ** (1 / 3)
    find = partial(hp.find_halos, points, linking_length=length, box=1, periodic=True, **ONE_THREAD)
    ours, halos = timed(partial(find, peaks=False))
    peer, theirs = timed(partial(_kdcount, points, length))
    assert_array_equal(halos.sizes, theirs.length[theirs.length >= _LEAST_MEMBERS])
    is_member = halos.labels >= 0
    pairs = halos.labels[is_member] * theirs.N + theirs.labels[is_member]
    assert len(np.unique(pairs)) == len(halos.sizes)
    del theirs, pairs
    yield Row(f"Groups of {name}", ours, "kdcount", peer)
    if with_radii:
        ours, halos = timed(find)
        peer, tree = timed(partial(cKDTree, points, boxsize=1.0))
        counts = tree.query_ball_point(halos.centers, halos.radii["R200m"], return_length=True)
        assert_allclose(halos.enclosed["R200m"], counts)
        yield Row(f"Groups, peaks and radii of {name}", ours, "building a cKDTree, and no more", peer)


def groups() -> Iterator[Row]:
    yield from _rows("2 × 10⁴ clustered particles", clustered(20_000, 30), with_radii=False)
    yield from _rows("2 × 10⁶ clustered particles", clustered(2_000_000))
    yield from _rows("a cosmic web of 128³ particles", cosmic_web(128**3).positions / 64 % 1)
    uniform = np.random.default_rng(0).random((1_000_000, 3))
    yield from _rows("10⁶ uniform particles, most of which percolate", uniform, 0.9, with_radii=False)
    lattice = np.indices((100,) * 3).reshape(3, -1).T / 100
    yield from _rows("a lattice of 100³ that is one group", lattice, 1.1, with_radii=False)


def many_particles() -> Iterator[Row]:
    yield from _rows("2 × 10⁷ clustered particles", clustered(20_000_000))
