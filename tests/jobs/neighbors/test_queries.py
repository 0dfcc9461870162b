import oracles
import pytest
from clouds import cloud
from maps import both_boxes
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp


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
    for radius in (0.1, 0.6):
        ball = hp.query_ball(team.part(points), radius, team.part(queries), **options)
        expected = [row[near <= radius].tolist() for row, near in zip(rows, distances)]
        assert [row.tolist() for row in team.lists(ball.offsets, ball.indices)] == expected
