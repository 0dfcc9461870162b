import itertools

import numpy as np
import oracles
import pytest
from clouds import cloud, lattice
from maps import both_boxes
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import hpcparticles as hp


@pytest.mark.rerun(kind="corner", periodic=False)
@both_boxes
@pytest.mark.parametrize("kind", ["uniform", "corner", "duplicates"])
def test_queries_that_are_not_nodes(team, kind, periodic):
    points, queries = cloud(kind, 200, 2), cloud("uniform", 90, 2, seed=5) * 3 - 1
    rows, distances = oracles.nearest_neighbors(
        points, 200, 1 if periodic else None, queries % 1 if periodic else queries
    )
    options = {"box": 1, "periodic": periodic, "blocks": 5, **team.options}
    for search in ("grid", "tree"):
        found = hp.query_nearest(team.part(points), team.part(queries), 6, search=search, **options)
        assert_array_equal(team.join(found.indices), rows[:, :6])
        assert_allclose(team.join(found.distances), distances[:, :6], rtol=1e-12)
    for radius in (0.1, 0.45):
        ball = hp.query_ball(team.part(points), radius, team.part(queries), **options)
        expected = [row[near <= radius].tolist() for row, near in zip(rows, distances)]
        assert [row.tolist() for row in team.lists(ball.offsets, ball.indices)] == expected


@pytest.mark.rerun(kind="clustered", periodic=True)
@both_boxes
@pytest.mark.parametrize("kind", ["uniform", "clustered", "duplicates", "lattice", "few"])
def test_packets_equal_brute_force_with_ties(team, kind, periodic):
    special = {"lattice": lattice(8), "few": cloud("uniform", 9)}
    points = special[kind] if kind in special else cloud(kind, 400)
    queries = np.vstack([cloud("clustered", 301, seed=3), lattice(4), points[:50]])
    # On multiples of a power of two every tie is exact, in the oracle too.
    points, queries = (np.floor(each * 2**20) / 2**20 % 1 for each in (points, queries))
    rows, distances = oracles.nearest_neighbors(points, 9, 1 if periodic else None, queries)
    for k, blocks in itertools.product((1, 3, 8, 9), (None, 3)):
        options = {"box": 1, "periodic": periodic, "blocks": blocks, **team.options}
        found = hp.query_nearest(team.part(points), team.part(queries), k, **options)
        assert_array_equal(team.join(found.indices), rows[:, :k])
        assert_array_equal(team.join(found.distances), distances[:, :k])


@pytest.mark.rerun(k=1)
@pytest.mark.parametrize("k", [1, 5, 20])
def test_single_precision_decides_nothing_that_it_cannot(team, k):
    scales = 10.0 ** np.arange(-60, 40, 20).repeat(300)[:, None]
    points = cloud("uniform", len(scales)) * scales
    nearly_tied = np.vstack([points[::7] * (1 + 1e-9), points[::7] * (1 - 1e-9)])
    points, queries = np.vstack([points, nearly_tied]), cloud("uniform", len(scales), seed=1) * 5 * scales
    found = hp.query_nearest(team.part(points), team.part(queries), k, **team.options)
    expected = cKDTree(points).query(queries, k)[0].reshape(-1, k)
    assert_allclose(team.join(found.distances), expected, rtol=1e-14)


def images_in_balls(points, queries, radius, periods):
    """For each query, the rows and the distances of all images."""
    steps = [range(-int(radius / each) - 1, int(radius / each) + 2) if each else [0] for each in periods]
    images = (points + (np.array(list(itertools.product(*steps))) * periods)[:, None]).reshape(-1, len(periods))
    rows = np.arange(len(images)) % len(points)
    for query in queries:
        distances = np.sqrt(((images - query) ** 2).sum(axis=1))
        order = np.lexsort((rows, distances))[: (distances <= radius).sum()]
        yield rows[order].tolist(), distances[order].tolist()


@pytest.mark.rerun(radius=1.0, periodic=(True, True, True))
@pytest.mark.parametrize("periodic", [(True, True, True), (True, False, True), (False, True, False)])
@pytest.mark.parametrize("radius", [0.3, 0.625, 1.0, 3.25])
def test_a_ball_holds_every_image(team, radius, periodic):
    size = np.array([1, 0.25, 2])
    points = np.vstack([cloud("uniform", 20), lattice(2)]) * size
    expected = list(images_in_balls(points, points, radius, size * periodic))
    for blocks in (None, 4):
        options = {"box": (np.zeros(3), size), "periodic": periodic, "blocks": blocks, **team.options}
        ball = hp.query_ball(team.part(points), radius, **options)
        lists = (team.lists(ball.offsets, column) for column in (ball.indices, ball.distances))
        assert [(rows.tolist(), distances.tolist()) for rows, distances in zip(*lists)] == expected


@pytest.mark.rerun
def test_full_balls_that_the_sample_misses(team):
    points = np.vstack([cloud("uniform", 500), 0.7 + 1e-6 * cloud("uniform", 6000), np.full((100, 3), 0.7)])
    queries = np.vstack([cloud("uniform", 28, seed=2) / 2, [[0.69, 0.7, 0.7], [0.7, 0.7, 0.7]]])
    ball = hp.query_ball(team.part(points), 0.05, team.part(queries), **team.options)
    expected = [rows for rows, _ in images_in_balls(points, queries, 0.05, np.zeros(3))]
    assert [rows.tolist() for rows in team.lists(ball.offsets, ball.indices)] == expected


@pytest.mark.parametrize(
    ("count", "radius", "periodic"),
    [(4, 1e5, True), (4, 1e300, True), (4, 1e14, (True, False, False)), (300_000, 1, False)],
)
def test_an_absurd_ball_is_refused(count, radius, periodic):
    with pytest.raises(hp.InputError, match=r"neighbors needs .* smaller radius"):
        hp.query_ball(cloud("uniform", count), radius, box=1, periodic=periodic, backend="cpu")
