"""The density estimators, beside pykdtree and Pylians."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.jobs.density.evaluation import models

COUNT = 64**3


def tess_beside_pykdtree(model: str) -> Row:
    from pykdtree.kdtree import KDTree

    points, (lo, hi) = models.sample(model, slice(0, COUNT)), models.model_box(model)
    ours, result = timed(lambda: hp.estimate_density(points, 256, box=(lo, hi), project="z", **ONE_THREAD))
    centers = np.ascontiguousarray(lo + (np.indices((256,) * 3).reshape(3, -1).T + 0.5) * (hi - lo) / 256)
    peer, owners = timed(lambda: KDTree(points).query(centers, sqr_dists=True)[1], budget=10)
    counts = np.bincount(owners, minlength=COUNT)
    orphans = hp.estimate_density(points, 256, masses=counts == 0, box=(lo, hi), project="z", method="cic").values
    assert_allclose(
        result.values,
        (1 / counts[owners]).reshape(256, 256, 256).sum(axis=2) / result.spacing.prod() + orphans,
        rtol=1e-9,
    )
    return Row(f"TESS, 64³ {model} on 256³, projected", ours, "pykdtree, owners only", peer)


def tess() -> Iterator[Row]:
    yield from map(tess_beside_pykdtree, ("uniform", "cnfw"))
    points = models.sample("uniform", slice(0, COUNT))
    for side in (512, 1024):
        seconds, result = timed(lambda side=side: hp.estimate_density(points, side, box=1, project="z", **ONE_THREAD))
        assert_allclose(result.mass_out, COUNT, rtol=1e-12)
        yield Row(f"TESS, 64³ uniform on {side}³, projected", seconds)


def exact() -> Iterator[Row]:
    points = models.sample("uniform", slice(0, COUNT))
    ours, result = timed(lambda: hp.estimate_density(points, 256, box=1, project="z", method="exact", **ONE_THREAD))
    assert_allclose(result.mass_out, COUNT, rtol=1e-12)
    yield Row("exact, 64³ uniform on 256³, projected", ours)


def several_means() -> Iterator[Row]:
    for count, side in ((4096, 64), (COUNT, 256)):
        yield from (_four_means(method, count, side) for method in ("tess", "exact"))


def _four_means(method: str, count: int, side: int) -> Row:
    points = models.sample("uniform", slice(0, count))
    fields = dict(zip("abcd", np.random.default_rng(1).random((4, count))))

    def image(**quantity: Any) -> hp.Density:  # noqa: ANN401
        return hp.estimate_density(points, side, box=1, project="z", method=method, **quantity, **ONE_THREAD)

    ours, together = timed(lambda: image(mean=fields))
    singly, (mass, *moments) = timed(lambda: [image(), *(image(weight=each) for each in fields.values())])
    for mean, moment in zip(together.fields.values(), moments, strict=True):
        assert_allclose(mean, moment.values / mass.values, rtol=1e-9)
    return Row(
        f"{method} with four means, {count:,} uniform on {side}³, projected", ours, "our five single maps", singly
    )


def splines() -> Iterator[Row]:
    import MAS_library

    points = np.random.default_rng(0).random((256**3, 3), np.float32)

    def pylians(method: str) -> np.ndarray:
        grid = np.zeros((256,) * 3, np.float32)
        MAS_library.MA(points, grid, 1.0, method.upper())
        return grid

    for method in ("cic", "tsc"):
        # Pylians has its grid points on cell corners.
        options = {"box": (-0.5 / 256, 255.5 / 256), "periodic": True, "method": method}
        ours, result = timed(lambda options=options: hp.estimate_density(points, 256, **options, **ONE_THREAD))
        peer, grid = timed(lambda method=method: pylians(method), budget=8)
        assert_allclose(result.values / 256**3, grid, atol=1e-4)
        yield Row(f"{method.upper()}, 256³ shuffled on 256³", ours, "Pylians", peer)
