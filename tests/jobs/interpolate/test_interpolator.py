"""Points that are asked often, values with gaps, windows, tilted boxes, and gradients where simplices meet."""

import itertools
import pickle

import numpy as np
import pytest
from clouds import cloud, lattice
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

import hpcparticles as hp

SHEARED = np.array([[1.0, 0, 0], [7.4, 1.1, 0], [-2.3, 3.6, 0.9]])
SHORT_EDGES = np.array([[1.0, 0, 0], [0.4, 1.1, 0], [0.5, 0.3, 0.9]])  # of the same lattice


def with_images(points, edges, reach=2):
    steps = np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(edges))))
    return ((steps @ edges)[:, None] + points).reshape(-1, points.shape[1]), len(steps)


@pytest.mark.rerun(dims=3, blocks=None)
@pytest.mark.parametrize(("dims", "blocks"), [(2, None), (3, None), (3, 5)])
def test_each_call_equals_scipys(team, dims, blocks):
    points = cloud("uniform", 300, dims)
    given = team.part(points).copy()
    field, peer = hp.Interpolator(given, blocks=blocks, **team.options), Delaunay(points)
    given[:] = 0
    for count, values in ((1, points[:, 0] ** 2), (80, np.sin(5 * points)), (400, points[:, 1] ** 3)):
        at = np.r_[1.2 * cloud("uniform", count, dims, seed=count) - 0.1, points[: count // 10]]
        expected = LinearNDInterpolator(peer, values)(at)
        assert_allclose(team.join(field(team.part(values), team.part(at)).values), expected, atol=1e-12)
        assert_allclose(team.join(field.weights(team.part(at)) @ values), expected, atol=1e-12)
    simplices = peer.find_simplex(at[:400])
    corners = np.where(simplices[:, None] < 0, -1, np.sort(peer.simplices[simplices], axis=1))
    assert_array_equal(team.join(field.locate(team.part(at[:400]))), corners)


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("periodic", [False, True, (True, False, True)])
def test_it_gives_what_one_call_does_also_after_pickling(method, periodic):
    points = np.r_[cloud("uniform", 200), cloud("uniform", 200)[:20]]
    values, options = np.sin(5 * points), {"box": 1, "periodic": periodic, "method": method}
    field = hp.Interpolator(points, **options)
    for seed in range(2):
        at, gradient = 1.4 * cloud("uniform", 150, seed=seed) - 0.2, method == "linear"
        found, expected = (
            field(values, at, gradient=gradient),
            hp.interpolate(points, values, at, gradient=gradient, **options),
        )
        assert_allclose(found.values, expected.values, atol=1e-12)
        assert_allclose(field.weights(at) @ values, expected.values, atol=1e-12)
        assert not gradient or np.allclose(found.gradients, expected.gradients, equal_nan=True)
        assert not np.shares_memory(found.at, at)
        field = pickle.loads(pickle.dumps(field))


def test_weights_share_among_points_that_coincide():
    weights = hp.Interpolator([[0, 0], [1, 0], [0, 1], [0, 0]]).weights([[0.25, 0.25]])
    assert_allclose(weights.toarray(), [[0.25] * 4])


@pytest.mark.rerun(method="linear")
@pytest.mark.parametrize(("method", "peer"), [("linear", LinearNDInterpolator), ("nearest", NearestNDInterpolator)])
def test_each_column_skips_its_own_gaps(team, method, peer):
    points, at = cloud("uniform", 200, 2), 0.25 + cloud("uniform", 50, 2, seed=1) / 2
    values = np.ma.array(np.sin(points @ np.arange(1, 9).reshape(2, 4)))
    values[::3, [0, 3]] = np.nan
    values[190:, 1] = np.ma.masked
    field = hp.Interpolator(team.part(points), method=method, missing="skip", **team.options)
    for _ in range(2):
        found = team.join(field(team.part(values), team.part(at)).values)
        for column, each in zip(values.filled(np.nan).T, found.T):
            assert_allclose(each, peer(points[~np.isnan(column)], column[~np.isnan(column)])(at), atol=1e-12)
    with pytest.raises(hp.InputError, match="NaN or masked"):
        field(team.part(values), team.part(at), missing="refuse")


def test_gradients_beside_gaps():
    points, slopes = cloud("uniform", 200), np.arange(6.0).reshape(2, 3)
    values = points @ slopes.T
    values[::2, 0] = np.nan
    assert_allclose(
        hp.interpolate(points, values, [[0.5] * 3], missing="skip", gradient=True).gradients[0], slopes, atol=1e-12
    )


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.r_[np.ones(8), np.inf], {"missing": "skip"}, "row 8 of the values is infinite"),
        (np.c_[np.ones(9), np.full(9, np.nan)], {"missing": "skip"}, "every row of column 1"),
        (np.r_[1, 1, np.full(7, np.nan)], {"missing": "skip"}, "without the missing rows of the values"),
        (np.ones(9), {"window": 1}, "does not go with `at`"),
        (np.ones(9), {"at": np.array([[0, np.nan]])}, "row 0 of the points of at"),
    ],
)
def test_bad_calls(values, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.Interpolator(cloud("uniform", 9, 2))(values, **{"at": [[0.5, 0.5]]} | options)


def test_a_window_across_a_periodic_wall_is_a_part_of_the_whole_grid(team):
    points = cloud("uniform", 100, 2)
    field = hp.Interpolator(team.part(points), box=1, periodic=True, **team.options)
    whole, part = (
        team.join(field(team.part(points[:, 0] ** 2), **where).values)
        for where in ({"grid": 8}, {"grid": (4, 2), "window": [(-0.25, 0.5), (0.25, 0.75)]})
    )
    assert_allclose(part, np.roll(whole, 2, axis=0)[:4, 4:6], atol=1e-12)


@pytest.mark.rerun(count=5, dims=3)
@pytest.mark.parametrize(("count", "dims"), [(1, 2), (60, 2), (5, 3), (30, 3)])
def test_a_tilted_box_equals_its_images(team, count, dims):
    edges, short = SHEARED[:dims, :dims], SHORT_EDGES[:dims, :dims]
    points, values = cloud("uniform", count, dims) @ short, np.arange(count) ** 0.5
    images, copies = with_images(points, short)
    options = {"box": edges, "periodic": True, **team.options}
    if dims == 2:
        options["box"] = SHEARED
    at = (lattice(4, dims) @ edges @ np.linalg.inv(short) % 1) @ short
    for method, peer in (("linear", LinearNDInterpolator), ("nearest", NearestNDInterpolator)):
        expected = peer(images, np.tile(values, copies))(at)
        field = hp.Interpolator(team.part(points + 3 * edges[1]), method=method, **options)
        assert_allclose(team.join(field(team.part(values), grid=4).values).ravel(), expected, atol=1e-11)
        assert_allclose(
            team.join(field(team.part(values), team.part(at[:4] - edges[1])).values), expected[:4], atol=1e-11
        )


@pytest.mark.parametrize("periodic", [True, (True, True, False)])
@pytest.mark.parametrize(
    "fractions", [lattice(1), lattice(3, offset=0), cloud("uniform", 40)], ids=["one", "lattice", "random"]
)
def test_the_simplices_of_a_tilted_box_fill_it_and_have_empty_spheres(team, fractions, periodic):
    edges = Rotation.from_rotvec([0.3, 0.5, 0]).apply(SHEARED)
    if periodic is not True:
        fractions = np.r_[fractions, [[0.3, 0.2, 0], [0.1, 0.7, 1]]] * [1, 1, 0.98] + [0, 0, 0.01]
    found = hp.triangulate(team.part(fractions @ edges), box=edges, periodic=periodic, blocks=3, **team.options)
    positions = team.join(found.positions)
    corners = positions[team.join(found.simplices)] + team.join(found.images) @ edges
    sides = corners[:, 1:] - corners[:, :1]
    volumes = np.linalg.det(sides) / 6
    assert volumes.min() > -1e-13
    assert_allclose(volumes.sum(), np.linalg.det(edges) * (1 if periodic is True else 0.98))
    short = Rotation.from_rotvec([0.3, 0.5, 0]).apply(SHORT_EDGES)[: np.sum(np.broadcast_to(periodic, 3))]
    others, _ = with_images(positions - np.floor(positions @ np.linalg.pinv(short)) @ short, short)
    thick = volumes > 1e-9
    offsets = np.linalg.solve(2 * sides[thick], (sides[thick] ** 2).sum(axis=2)[..., None])[..., 0]
    centers = corners[thick, 0] + offsets
    centers -= np.floor(centers @ np.linalg.pinv(short)) @ short
    assert_allclose(np.linalg.norm(centers[:, None] - others, axis=2).min(axis=1), np.linalg.norm(offsets, axis=1))


def test_a_tilted_grid_is_saved_with_its_places(folder):
    points = np.r_[cloud("uniform", 50), lattice(2, offset=0) * 2] @ SHORT_EDGES
    found = hp.interpolate(points, points @ [1, 2, 3], grid=(2, 3, 4), box=SHORT_EDGES)
    hp.save(found, "grid.h5")
    hp.save(hp.load("grid.h5"), "grid.csv")
    table = np.loadtxt("grid.csv", delimiter=",", skiprows=1)
    assert_allclose(table[:, :3] @ [1, 2, 3], table[:, 3])
    grid = found._grid()
    assert_allclose((grid.origin + grid.spacing / 2) @ grid.axes, table[0, :3])


@pytest.mark.rerun(dims=3)
@pytest.mark.parametrize("dims", [2, 3])
def test_the_gradient_at_a_node_is_the_mean_over_its_simplices(team, dims):
    points = cloud("uniform", 150, dims)
    values, simplices = np.sin(6 * points).sum(axis=1), Delaunay(points).simplices
    sides = points[simplices[:, 1:]] - points[simplices[:, :1]]
    slopes = np.linalg.solve(sides, (values[simplices[:, 1:]] - values[simplices[:, :1]])[..., None])[..., 0]
    weights = (simplices == np.arange(150)[:, None, None]).any(axis=2) * abs(np.linalg.det(sides))
    found = hp.interpolate(*map(team.part, (points, values, points)), gradient=True, blocks=4, **team.options)
    assert_allclose(team.join(found.gradients), weights @ slopes / weights.sum(axis=1, keepdims=True), atol=1e-10)


@pytest.mark.parametrize("digits", [5, 6, 17])
@pytest.mark.parametrize("turn", [[0, 0, 0], [0, 0, 0.6], [0.3, 0.5, 0.1]])
def test_gradients_on_the_faces_of_a_turned_lattice(team, turn, digits):
    nodes, at = lattice(5, offset=0), np.indices((9, 9, 9)).reshape(3, -1).T / 10
    values = np.c_[nodes @ [1, 2, 3], (nodes**2).sum(axis=1)]
    rotation = Rotation.from_rotvec(turn)
    nodes, at = rotation.apply(nodes).round(digits), rotation.apply(at)
    alone = hp.interpolate(nodes, values, at, gradient=True, blocks=1).gradients
    inside = ~np.isnan(alone[:, 0, 0])
    assert inside.sum() >= 7**3
    assert_allclose(alone[inside, 0] - rotation.apply([1, 2, 3]), 0, atol=1e-11 + 1000 * 10.0**-digits)
    # In a cube, the gradient is twice its center. That is within 0.18 of a node, and the node within 0.15 of the place.
    assert_allclose(alone[inside, 1], 2 * at[inside], atol=0.66)
    split = hp.interpolate(*map(team.part, (nodes, values, at)), gradient=True, blocks=5, **team.options)
    assert_allclose(team.join(split.gradients), alone, atol=1e-10)


def test_one_place_among_many_values_notices_the_gap_that_it_meets():
    points, at = cloud("uniform", 400, 2), [[0.5, 0.5]]
    values = np.tile(points @ [[1.0], [2.0]], 100)
    field = hp.Interpolator(points)
    row = field.locate(at)[0, 0]
    values[row, 7] = np.nan
    assert_allclose(field(values, at, missing="skip").values, 1.5)
    with pytest.raises(hp.InputError, match=f"row {row} of the values"):
        field(values, at)


def test_the_command_takes_gaps_and_a_window(folder):
    points = cloud("uniform", 100, 2)
    values = np.where(np.arange(100) % 4, points @ [1, 2], np.nan)
    np.savetxt("gaps.csv", np.c_[points, values], delimiter=",", header="x,y,v", comments="")
    hpcparticles("interpolate gaps.csv --field v --missing skip --grid 3 --window 0.3,0.3,0.6,0.6 -o part.csv")
    x, y, found = np.loadtxt("part.csv", delimiter=",", skiprows=1).T
    assert_allclose(np.unique(x), [0.35, 0.45, 0.55])
    assert_allclose(found, x + 2 * y)


def test_later_calls_give_results_of_their_own(folder):
    points, at = cloud("uniform", 50, 2), np.full((3, 2), 0.5)
    field = hp.Interpolator(points, backend="cpu")
    first, second = field(points[:, 0], at[:1]), field(2 * points, at)
    at[:] = 0
    hp.save(second, "second.h5")
    loaded = hp.load("second.h5")
    assert_allclose(np.c_[loaded.values, 2 * loaded.at], np.ones((3, 4)))
    assert (first.total, second.total) == (1, 3)
    assert second.parameters == first.parameters
    assert second.parameters is not first.parameters
    with pytest.raises(hp.InputError, match="values must have shape"):
        field(points[1:], at)
