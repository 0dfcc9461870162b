import numpy as np
import pytest
from clouds import cloud, lattice, thin_shape
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import hpcparticles as hp


@pytest.mark.rerun(dims=3)
@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("method", ["linear", "nearest"])
def test_values_equal_scipys(team, method, dims):
    points, at = cloud("uniform", 400, dims), 1.2 * cloud("uniform", 900, dims, seed=1) - 0.1
    values = np.sin(5 * points)
    expected = LinearNDInterpolator(points, values)(at)
    if method == "nearest":
        expected = np.where(np.isnan(expected), np.nan, NearestNDInterpolator(points, values)(at))
    result = hp.interpolate(*map(team.part, (points, values, at)), method=method, blocks=5, **team.options)
    assert_allclose(team.join(result.values), expected, atol=1e-12)


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("rotated", [False, True])
def test_every_point_of_the_closed_hull_has_the_value_of_a_linear_field(team, offset, rotated):
    points = Rotation.from_rotvec([0.3 * rotated, 0.5 * rotated, 0]).apply(lattice(5)) + offset
    faces = points[ConvexHull(points - offset).simplices]
    at = np.r_[points, faces.mean(axis=1), (faces[:, 0] + faces[:, 1]) / 2]
    result = hp.interpolate(team.part(points), team.part((points - offset) @ [1, 2, 3]), team.part(at), **team.options)
    assert_allclose(team.join(result.values), (at - offset) @ [1, 2, 3], atol=1e-12 + 1e-13 * offset)


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("seed", range(3))
def test_a_periodic_slab_has_values_between_its_outermost_points_alone(team, method, seed):
    points, heights = 0.4 + 0.2 * cloud("uniform", 100, seed=seed), (np.arange(16) + 0.5) / 16
    options = {"box": 1, "periodic": (True, True, False), "method": method, **team.options}
    values = team.join(hp.interpolate(team.part(points), team.part(points[:, 2]), grid=(9, 9, 16), **options).values)
    is_between = (heights > points[:, 2].min()) & (heights < points[:, 2].max())
    assert_array_equal(np.isfinite(values), np.broadcast_to(is_between, values.shape))
    if method == "linear":
        assert_allclose(values[..., is_between] / heights[is_between], 1)


@pytest.mark.parametrize("blocks", [1, 6])
@pytest.mark.parametrize("points", [lattice(5), thin_shape("shell", 400)], ids=["lattice", "shell"])
def test_both_methods_have_the_same_hull(team, points, blocks):
    at = np.r_[points, lattice(10, offset=0)]
    given = [team.part(each) for each in (points, points[:, 0], at)]
    linear, nearest = (
        team.join(hp.interpolate(*given, method=method, blocks=blocks, **team.options).values)
        for method in ("linear", "nearest")
    )
    assert_array_equal(np.isnan(linear), np.isnan(nearest))
    assert_array_equal(nearest[: len(points)], points[:, 0])


@pytest.mark.rerun(dims=2)
@pytest.mark.parametrize(("dims", "side"), [(2, 150), (3, 30)])
def test_a_grid_that_is_finer_than_the_points_equals_scipys(team, dims, side):
    points = cloud("uniform", 40, dims)
    values = np.sin(5 * points).sum(axis=1)
    result = hp.interpolate(team.part(points), team.part(values), grid=side, box=1, **team.options)
    expected = LinearNDInterpolator(points, values)(lattice(side, dims))
    assert_allclose(team.join(result.values).ravel(), expected, atol=1e-11)


def test_gradients_on_faces_do_not_depend_on_the_blocks(team):
    points, at = lattice(5, offset=0), lattice(10, offset=0)
    values, options = np.sin(7 * points).sum(axis=1), {"box": 1, "periodic": True, "gradient": True}
    split = hp.interpolate(*map(team.part, (points, values, at)), blocks=7, **options, **team.options)
    assert_allclose(team.join(split.gradients), hp.interpolate(points, values, at, **options).gradients, atol=1e-12)


@pytest.mark.rerun
def test_a_linear_flow_on_a_grid(team):
    points, rates = (
        np.r_[cloud("clustered", 300), lattice(2, offset=0) * 2],
        np.array([[1, 2, 0], [0, 3, 4], [7, 0, 2.0]]),
    )
    result = hp.interpolate(team.part(points), team.part(points @ rates.T), grid=(5, 4, 3), flow=True, **team.options)
    assert_allclose(team.join(result.gradients), np.broadcast_to(rates, (5, 4, 3, 3, 3)), atol=1e-9)
    expected = {"divergence": 6, "vorticity_x": -4, "vorticity_y": -7, "vorticity_z": -2, "shear": 36.5**0.5}
    for name, value in expected.items():
        assert_allclose(result.fields[name], value)


@pytest.mark.parametrize("where", [{"at": [[0.5] * 3]}, {"grid": 1}])
def test_fields_that_are_named_as_our_columns_keep_their_values(folder, where):
    points = cloud("uniform", 100)
    names = ["divergence", "ddivergence_dx", "x"]
    particles = hp.Particles(points, fields={name: np.full(100, 10.0 + place) for place, name in enumerate(names)})
    hp.save(hp.interpolate(particles, names, flow=True, box=1, **where), "out.csv")
    row = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert len(row.dtype.names) == 3 + 5 + 3 + 9
    assert_allclose([row[f"{name}_value"] for name in names], [10, 11, 12])
    assert_allclose([row[name] for name in names], [0, 0, 0.5], atol=1e-10)


def test_coincident_points_share_their_mean():
    with pytest.warns(hp.InputWarning, match="1 points coincide"):
        result = hp.interpolate([[0, 0], [1, 0], [0, 1], [0, 0]], [1, 0, 0, 3], [[0, 0]])
    assert_array_equal(result.values, [2])


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.ones(7), {"grid": 4}, "values must have shape"),
        (np.full(300, np.nan), {"grid": 4}, "row 0 of the values"),
        (np.ones(300), {}, "either the points"),
        (np.ones(300), {"grid": 4, "flow": True}, "one component"),
        (np.ones(300), {"grid": 4, "method": "nearest", "gradient": True}, "no gradient"),
    ],
)
def test_bad_input(values, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.interpolate(cloud("uniform"), values, **options)


def test_the_divergence_of_a_snapshot(real_data, folder):
    hpcparticles(
        f"interpolate {real_data}/m000.full.mpicosmo.50 --periodic --velocity --grid 47 -o flow.h5 --png flow.png"
    )
    divergence = hp.load("flow.h5").fields["divergence"]
    assert abs(divergence.mean()) < 0.02 * divergence.std()  # nothing flows out of a periodic box
