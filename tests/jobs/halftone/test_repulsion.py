import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpcparticles as hp


def direct_forces(points):
    offsets = (points @ [1, 1j])[:, None] - points @ [1, 1j]
    sums = np.divide(1, offsets.conj(), out=np.zeros_like(offsets), where=offsets != 0).sum(axis=1)
    return np.column_stack([sums.real, sums.imag])


@pytest.mark.parametrize("tolerance", [5e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10])
def test_forces_against_direct_sums(team, tolerance):
    points = np.vstack([np.random.default_rng(1).random((1996, 2)) * [61, 33], [[0, 0], [61, 33], [9, 9], [9, 9]]])
    expected = team.once(lambda: direct_forces(points))
    for blocks, threads in ((None, 2), (5, 1)):
        found = hp.Repulsion((61, 33), 2000, tolerance=tolerance, blocks=blocks, threads=threads, **team.options)(
            team.part(points)
        )
        assert np.sqrt(((team.join(found) - expected) ** 2).sum(axis=1).mean()) < tolerance


@pytest.mark.parametrize("summation", ["fast", "direct"])
def test_no_neighbor_is_lost_in_a_crowd(team, summation):
    points = np.vstack(
        [20 + np.random.default_rng(2).random((1500, 2)), np.random.default_rng(3).random((100, 2)) * 40]
    )
    found = hp.Repulsion(40, 1600, tolerance=1e-8, summation=summation, blocks=3, **team.options)(team.part(points))
    assert_allclose(
        team.join(found), team.once(lambda: direct_forces(points)), atol=1e-5 if summation == "fast" else 1e-9
    )


def clumps(kind):
    rng = np.random.default_rng(4)
    if kind == "one clump":
        return 15 + rng.normal(size=(900, 2))
    if kind == "small clumps":
        return rng.uniform(1, 29, (100, 2)).repeat(9, axis=0) + 0.05 * rng.normal(size=(900, 2))
    if kind == "line":
        return np.column_stack([30 * rng.random(900), np.full(900, 11.3)])
    points = np.indices((30, 30)).reshape(2, -1).T + rng.uniform(0.2, 0.8, (900, 2))
    points[0] = points[500] + {"close pair": 1e-4, "pair within single precision": 1e-9}[kind]
    return points


@pytest.mark.parametrize("tolerance", [5e-3, 1e-6])
@pytest.mark.parametrize("kind", ["one clump", "small clumps", "line", "close pair", "pair within single precision"])
def test_the_tolerance_holds_for_clumped_points(team, kind, tolerance):
    points = clumps(kind)
    found = hp.Repulsion(30, 900, tolerance=tolerance, blocks=3, **team.options)(team.part(points))
    errors = team.join(found) - team.once(lambda: direct_forces(points))
    assert np.sqrt((errors**2).sum(axis=1).mean()) < tolerance


def test_evenly_spread_points_keep_the_quickest_sum():
    plan = hp.Repulsion(64, 4096)
    plan(np.indices((64, 64)).reshape(2, -1).T + np.random.default_rng(0).uniform(0.2, 0.8, (4096, 2)))
    assert len(plan._sums) == 1
