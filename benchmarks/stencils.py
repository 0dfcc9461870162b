"""Stencils beside three k-d trees, weights beside treverhines-rbf, and what the orderings do for SpMV."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.density.evaluation import models
from hpcparticles.stencils.ordering import ORDERS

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
        "napf": lambda: np.sqrt(napf.KDT(points, nthread=1).knn_search(points, K, nthread=1)[0][::97]),
    }
    for name, peer in peers.items():
        times[name], found = timed(peer)
        assert_allclose(found, expected, rtol=1e-12)
    return Row(f"stencils, k = {K}, {case}", ours, *min(times.items(), key=lambda pair: pair[1]))


def neighbors() -> Iterator[Row]:
    for model in ("uniform", "cnfw"):
        points = models.sample(model, slice(0, 10**6))
        yield beside_trees(f"10⁶ {model}, sorted", hp.build_stencils(points, 1, order="hilbert").points)


def other_inputs() -> Iterator[Row]:
    yield beside_trees("10⁶ uniform, shuffled", models.sample("uniform", slice(0, 10**6)))
    yield beside_trees("160³ lattice", np.indices((160,) * 3).reshape(3, -1).T.astype(float, order="C"))


def weights() -> Iterator[Row]:
    from rbf.pde.fd import weight_matrix

    points = np.random.default_rng(0).random((10**5, 2))
    ours, found = timed(
        lambda: hp.build_stencils(points, 30, operators=["laplacian"], degree=3, **ONE_THREAD).matrix("laplacian")
    )
    peer, expected = timed(lambda: weight_matrix(points, points, 30, [[2, 0], [0, 2]], phi="phs3", order=3), budget=8)
    assert abs(found - expected).max() < 1e-6 * abs(found).max()
    yield Row("Laplacian weights, 10⁵ nodes in 2D, k = 30, degree 3", ours, "treverhines-rbf", peer)


def orderings() -> Iterator[Row]:
    points, vector, shuffled = models.sample("uniform", slice(0, 4 * 10**6)), np.ones(4 * 10**6), 0.0
    for order in ORDERS:
        indices = hp.build_stencils(points, 20, order=order, distances=False).indices
        matrix = csr_matrix((np.ones(indices.size), indices.ravel(), np.arange(len(indices) + 1) * 20))
        seconds, _ = timed(lambda matrix=matrix: matrix @ vector)
        shuffled = shuffled or seconds
        if order != "input":
            yield Row(f"SciPy SpMV, 4 × 10⁶ nodes, k = 20, {order} order", seconds, "shuffled nodes", shuffled)
