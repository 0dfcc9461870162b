"""Stencils beside three k-d trees, and what the orderings do for SpMV."""

from __future__ import annotations

import itertools
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from halos import clustered
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.density.evaluation import models
from hpcparticles.jobs.stencils.ordering import ORDERS

K = 50


def beside_trees(case: str, points: np.ndarray) -> Row:
    import napf
    from pykdtree.kdtree import KDTree

    ours, distances = timed(lambda: hp.build_stencils(points, K, **ONE_THREAD).distances)
    expected, times = distances[::97].copy(), {}
    del distances
    peers = {
        "cKDTree": lambda: cKDTree(points, balanced_tree=False).query(points, K)[0][::97],
        "pykdtree": lambda: KDTree(points).query(points, K)[0][::97],
        "nanoflann (napf)": lambda: np.sqrt(napf.KDT(points, nthread=1).knn_search(points, K, nthread=1)[0][::97]),
    }
    for name, peer in peers.items():
        times[name], found = timed(peer)
        assert_allclose(found, expected, rtol=1e-12)
    return Row(f"stencils, k = {K}, {case}", ours, *min(times.items(), key=lambda pair: pair[1]))


def neighbors() -> Iterator[Row]:
    for model in ("uniform", "cnfw"):
        points = models.sample(model, slice(0, 10**6))
        yield beside_trees(f"10⁶ {model}, sorted", hp.build_stencils(points, 1, order="hilbert").points)


def clumps() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    points = rng.random((100, 3)).repeat(10**4, axis=0) + 1e-3 * rng.normal(size=(10**6, 3))
    yield beside_trees("10⁶ in 100 tight clumps, sorted", hp.build_stencils(points, 1, order="hilbert").points)


def queries() -> Iterator[Row]:
    from pykdtree.kdtree import KDTree

    inputs = {"uniform": np.random.default_rng(0).random((2 * 10**6, 3)), "clustered": clustered(2 * 10**6)}
    for (kind, both), k in itertools.product(inputs.items(), (1, 8)):
        points, centers = (hp.build_stencils(half, 1, order="z").points for half in np.split(both, 2))
        ours, found = timed(lambda case=(points, centers, k): hp.query_nearest(*case, **ONE_THREAD).distances)
        peer, expected = timed(lambda points=points, asked=(centers, k): KDTree(points).query(*asked)[0], budget=8)
        assert_allclose(found.ravel(), expected.ravel(), rtol=1e-12)
        yield Row(f"`query_nearest`, 10⁶ among 10⁶ {kind}, in tree order, k = {k}", ours, "pykdtree", peer)


def other_inputs() -> Iterator[Row]:
    yield beside_trees("10⁶ uniform, shuffled", models.sample("uniform", slice(0, 10**6)))
    yield beside_trees("160³ lattice", np.indices((160,) * 3).reshape(3, -1).T.astype(float, order="C"))


def surfaces() -> Iterator[Row]:
    steps = np.arange(10**5) + 0.5
    z, turns = 1 - 2 * steps / len(steps), steps * (5**0.5 - 1) / 2 % 1
    rings = np.sqrt(1 - z * z)
    points = np.column_stack([rings * np.cos(2 * np.pi * turns), rings * np.sin(2 * np.pi * turns), z])
    options = {"k": 50, "degree": 5, "operators": ["laplacian"], **ONE_THREAD}
    plane, _ = timed(lambda: hp.build_stencils(np.random.default_rng(0).random((10**5, 2)), **options))
    for surface in ("sphere", "estimate"):
        ours, found = timed(lambda surface=surface: hp.build_stencils(points, surface=surface, **options))
        assert_allclose(found.apply("laplacian", z), -2 * z, atol=1e-5)
        yield Row(
            f"Laplace-Beltrami weights, 10⁵ nodes, k = 50, degree 5, `{surface}`", ours, "ours in the plane", plane
        )


def products() -> Iterator[Row]:
    for count in (4096, 10**6):
        points = np.random.default_rng(0).random((count, 2))
        found = hp.build_stencils(points, 31, operators=["dx"], order="hilbert", **ONE_THREAD)
        matrix, values, repeats = found.matrix("dx"), found.points[:, 1] ** 3, 10**6 // count
        ours, mine = timed(lambda: [found.apply("dx", values) for _ in range(repeats)][-1])  # noqa: B023
        peer, theirs = timed(lambda: [matrix @ values for _ in range(repeats)][-1])  # noqa: B023
        assert_allclose(mine, theirs, atol=1e-9)
        yield Row(f"apply, {count:,} nodes, k = 31", ours / repeats, "SciPy's CSR product", peer / repeats)
    script = [sys.executable, Path(__file__).with_name("apply_steps.py")]
    apart = [subprocess.Popen([*script, str(10**6)], stdout=subprocess.PIPE) for _ in range(2)]
    peer = max(float(each.communicate()[0]) for each in apart)
    ours = float(subprocess.check_output(["mpiexec", "-n", "2", *script, str(2 * 10**6)]))
    yield Row("apply on two ranks, 10⁶ nodes each", ours, "two separate runs", peer)


def orderings() -> Iterator[Row]:
    points, vector, shuffled = models.sample("uniform", slice(0, 4 * 10**6)), np.ones(4 * 10**6), 0.0
    for order in ORDERS:
        indices = hp.build_stencils(points, 20, order=order, distances=False).indices
        matrix = csr_matrix((np.ones(indices.size), indices.ravel(), np.arange(len(indices) + 1) * 20))
        seconds, _ = timed(lambda matrix=matrix: matrix @ vector)
        shuffled = shuffled or seconds
        if order != "input":
            yield Row(f"SciPy SpMV, 4 × 10⁶ nodes, k = 20, {order} order", seconds, "shuffled nodes", shuffled)
