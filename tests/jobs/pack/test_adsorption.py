import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.spatial import Voronoi, cKDTree
from shapes import LOPSIDED, disks_of

import hpcparticles as hp
from hpcparticles.jobs.pack.shape import Shape


def gaps(packing, poses, nearest=1):
    """From each pose to the `nearest`-th closest placed disk of each kind."""
    placed, probes = disks_of(packing.poses, packing.disks), disks_of(poses, packing.disks)
    least = np.full(len(poses), np.inf)
    for kind, radius in enumerate(packing.disks[:, 2]):
        distances, owners = cKDTree(placed[:, kind] % packing.size, boxsize=packing.size).query(probes, nearest)
        if nearest > 1:
            distances = np.where(owners == np.arange(len(poses))[:, None, None], np.inf, distances).min(axis=2)
        least = np.minimum(least, (distances - radius - packing.disks[:, 2]).min(axis=1))
    return least


@pytest.mark.parametrize(
    "shape", ["disk", "dimer", "chain:4:1.5", LOPSIDED], ids=["disk", "dimer", "chain", "lopsided"]
)
def test_no_overlap_and_no_room_left(shape):
    packing = hp.pack(shape, (17, 11), seed=3)
    assert packing.saturated
    assert gaps(packing, packing.poses, nearest=2).min() > -1e-12
    probes = np.random.default_rng(0).random((300_000, 3)) * [17, 11, 2 * np.pi]
    # Climbing from the best probes finds holes far smaller than their spacing.
    for step in 0.1 * 0.7 ** np.arange(25):
        best = probes[np.argsort(gaps(packing, probes))[-1500:]]
        probes = np.vstack([best, np.repeat(best, 6, axis=0) + np.random.default_rng(1).normal(size=(9000, 3)) * step])
    assert -0.05 < gaps(packing, probes).max() < 0


def test_disks_leave_no_empty_circle():
    packing = hp.pack("disk", 120, seed=1)
    tiled = np.vstack([packing.poses[:, :2] + [i * 120, j * 120] for i in (-1, 0, 1) for j in (-1, 0, 1)])
    vertices = Voronoi(tiled[(abs(tiled - 60) < 66).all(axis=1)]).vertices
    assert cKDTree(tiled).query(vertices[(abs(vertices - 60) <= 60).all(axis=1)])[0].max() < 2 * packing.disks[0, 2]


@pytest.mark.parametrize(
    ("shape", "size"),
    [("disk", (31, 18)), ("dimer", 14), (LOPSIDED, 9), ("dimer", 1.7)],
    ids=["disk", "dimer", "lopsided", "tiny"],
)
def test_identical_on_any_ranks_blocks_and_threads(team, shape, size):
    alone = hp.pack(shape, size, seed=7, backend="cpu", threads=1)
    for blocks, threads in ((None, 2), (7, 1)):
        packing = hp.pack(shape, size, seed=7, blocks=blocks, threads=threads, **team.options)
        assert_array_equal(team.join(packing.poses), alone.poses)
        assert_array_equal(team.join(packing.times), alone.times)
        assert_array_equal(packing.history["voxels"], alone.history["voxels"])


@pytest.mark.parametrize(
    ("shape", "published", "error"), [("disk", 0.54707, 0), ("dimer", 0.5431, 0.0002), ("chain:2:1", 0.577, 0.001)]
)
def test_coverage_is_the_published_one(shape, published, error):
    coverages = [hp.pack(shape, 150, seed=seed).coverage for seed in range(12)]
    assert abs(np.mean(coverages) - published) < 3 * np.hypot(np.std(coverages, ddof=1) / 12**0.5, error)


def test_kinetics_equal_one_at_a_time_insertion():
    rng, side, diameter = np.random.default_rng(0), 60, 2 / np.pi**0.5
    placed, counts = np.empty((0, 2)), []
    for attempt, point in enumerate(rng.random((8 * side**2, 2)) * side, 1):
        if not len(placed) or (((placed - point + side / 2) % side - side / 2) ** 2).sum(axis=1).min() >= diameter**2:
            placed = np.vstack([placed, point])
        if attempt in (side**2 // 2, 2 * side**2, 8 * side**2):
            counts.append(len(placed) / side**2)
    times = hp.pack("disk", 300).times
    assert_allclose(np.searchsorted(times, [0.5, 2, 8]) / 300**2, counts, atol=0.012)
    # At first the coverage follows the series t - 2 t² + (8/3 - 2 √3 / π + ...) t³.
    assert np.searchsorted(times, 0.05) / 300**2 == pytest.approx(0.05 - 2 * 0.05**2, abs=0.002)


def test_voxel_limit_keeps_the_packing_and_says_so():
    with pytest.warns(hp.InputWarning, match="not saturated"):
        packing = hp.pack("dimer", 30, max_voxels=3000)
    assert not packing.saturated
    assert 0.3 < packing.coverage < hp.pack("dimer", 30).coverage


def test_batch_and_threshold_can_be_set():
    packing = hp.pack("disk", 20, batch=200, split_threshold=0.3)
    assert packing.saturated
    assert packing.history["candidates"][0] == 200


@pytest.mark.parametrize("seed", range(8))
def test_bounding_circle_and_area(seed):
    rng = np.random.default_rng(seed)
    shape = Shape.parse(rng.random((2 + seed, 3)) * [2, 2, 0.8] + [5, -3, 0.05])
    reach = lambda center: (np.hypot(*(shape.disks[:, :2] - center).T) + shape.disks[:, 2]).max()  # noqa: E731
    assert minimize(reach, [0.1, 0.1], method="Nelder-Mead", tol=1e-12).fun >= shape.radius - 1e-11
    axis = (np.arange(1200) + 0.5) / 600 * shape.radius - shape.radius
    covered = np.any([np.hypot(axis[:, None] - x, axis - y) < radius for x, y, radius in shape.disks], axis=0)
    assert shape.area == pytest.approx(covered.mean() * 4 * shape.radius**2, rel=1e-3)


def test_known_shapes():
    triangle = [[np.cos(turn), np.sin(turn), 0.5] for turn in np.arange(3) * 2 * np.pi / 3]
    assert [Shape.parse(shape).symmetry for shape in ("disk", "dimer", "chain:5", triangle, LOPSIDED)] == [
        0,
        2,
        2,
        3,
        1,
    ]
    assert Shape.parse([[0, 0, 1], [1, 0, 1], [0, 0, 1], [0.1, 0, 0.2]]).area == pytest.approx(
        4 * np.pi / 3 + 3**0.5 / 2
    )
    assert_allclose(Shape.parse("dimer").disks, np.array([[-1, 0, 1], [1, 0, 1]]) / (2 * np.pi) ** 0.5, atol=1e-15)


@pytest.mark.parametrize(
    ("shape", "size", "message"),
    [
        ([[0, 0, 0]], 9, "positive radius"),
        ([], 9, "no disks"),
        ("dimer", 1.5, "too small"),
        ("cube", 9, "must be disk"),
        ("disk", -1, "positive"),
        ("disk", 1e7, "needs .* of memory"),
        ([[0, np.nan, 1]], 9, "finite"),
    ],
)
def test_bad_input(team, shape, size, message):
    with pytest.raises(hp.InputError, match=message):
        hp.pack(shape, size, **team.options)
