"""Sums of operators beside a single one, and weights beside treverhines-rbf."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose

import hpcparticles as hp


def weights() -> Iterator[Row]:
    from rbf.pde.fd import weight_matrix

    for dims, k in ((2, 30), (3, 50)):
        points, orders = np.random.default_rng(0).random((10**5, dims)), 2 * np.eye(dims, dtype=int)
        ours, found = timed(
            lambda case=(points, k): hp.build_stencils(*case, operators=["laplacian"], degree=3, **ONE_THREAD).matrix(
                "laplacian"
            )
        )
        peer, expected = timed(
            lambda case=(points, points, k, orders): weight_matrix(*case, phi="phs3", order=3), budget=8
        )
        assert abs(found - expected).max() < 1e-6 * abs(found).max()
        yield Row(f"Laplacian weights, 10⁵ nodes in {dims}D, k = {k}, degree 3", ours, "treverhines-rbf", peer)


def sums() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    points, terms = rng.random((10**5, 2)), dict(zip(["dxx", "dxy", "dyy", "dx", "dy"], rng.random((5, 10**5))))
    one, _ = timed(lambda: hp.build_stencils(points, 30, operators=["dxx"], degree=3, **ONE_THREAD))
    five, found = timed(lambda: hp.build_stencils(points, 30, operators={"L": terms}, degree=3, **ONE_THREAD))
    x, y = points.T
    assert_allclose(found.apply("L", x * y), terms["dxy"] + terms["dx"] * y + terms["dy"] * x, atol=1e-5)
    yield Row("a sum of five terms that vary by row, the same in 2D", five, "one operator", one)
