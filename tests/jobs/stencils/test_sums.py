"""Higher derivatives, sums of them, metrics, and whole systems."""

import itertools

import numpy as np
import pytest
from clouds import cloud, sphere
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.sparse.linalg import aslinearoperator

import hpcparticles as hp

NODES = cloud("uniform", 300, 2)


def derivative(name, points, waves):
    """Of the real part of exp(waves · x)."""
    return (np.prod([waves["xyz".index(axis)] for axis in name[1:]]) * np.exp(points @ waves)).real


@pytest.mark.rerun(dims=2, basis=None, metric="sheared")
@pytest.mark.parametrize("metric", [None, "sheared"])
@pytest.mark.parametrize("basis", [None, "r7", "gaussian"])
@pytest.mark.parametrize("dims", [1, 2, 3])
def test_every_derivative_to_the_fourth(team, dims, basis, metric):
    rng, waves = np.random.default_rng(0), np.array([0.3 + 0.2j, -0.25, 0.3j])[:dims]
    nodes = cloud("uniform", 200, dims) if dims > 1 else np.linspace(0, 1, 30)[:, None]
    names = [
        "d" + "".join(axes)
        for order in range(1, 5)
        for axes in itertools.combinations_with_replacement("xyz"[:dims], order)
    ]
    options = {"basis": basis, "metric": metric and np.eye(dims) + 0.2 * rng.random((dims, dims)), "degree": 6}
    options["epsilon"] = (12, 6, 3)[dims - 1] if basis == "gaussian" else None
    stencils = hp.build_stencils(
        team.part(nodes), (9, 50, 140)[dims - 1], operators=[*names, "biharmonic"], **options, **team.options
    )
    values = team.part(derivative("d", nodes, waves))
    for name in names:
        assert_allclose(
            team.join(stencils.apply(name, values)), derivative(name, nodes, waves), atol=3e-4, err_msg=name
        )
    assert_allclose(
        team.join(stencils.apply("biharmonic", values)), ((waves @ waves) ** 2 * np.exp(nodes @ waves)).real, atol=1e-3
    )


@pytest.mark.parametrize(("name", "step"), [("dxxy", (2, 1)), ("dxxyy", (2, 2)), ("dyyyy", (0, 4))])
def test_weights_are_the_derivatives_of_scipys_interpolant(name, step):
    nodes, at, values, gap = NODES[:40], np.array([[0.43, 0.58]]), np.sin(9 * NODES[:40].sum(axis=1)), 2e-3
    spline = RBFInterpolator(nodes, values, kernel="quintic", degree=4)
    grid = spline(at + gap * (np.moveaxis(np.indices(np.add(step, 1)), 0, -1) - np.divide(step, 2)).reshape(-1, 2))
    expected = np.diff(np.diff(grid.reshape(np.add(step, 1)), step[0], 0), step[1], 1).item() / gap ** sum(step)
    assert_allclose(
        hp.build_stencils(nodes, 40, at=at, operators=[name], degree=4).apply(name, values), expected, rtol=1e-2
    )


@pytest.mark.parametrize("order", ["input", "hilbert"])
@pytest.mark.parametrize("at", [None, 0.9 * NODES[:77] + 0.05])
def test_a_sum_equals_its_terms(team, at, order):
    rows = NODES if at is None else at
    terms = {"dxx": team.part(1 + rows[:, 0]), "dxy": -2, "dy": team.part(rows[:, 1]), "value": 0.5}
    options = {"at": None if at is None else team.part(at), "order": order, "blocks": 3, **team.options}
    stencils = hp.build_stencils(
        team.part(NODES), 20, operators={"L": terms, **{name: name for name in terms}}, **options
    )
    x, y = (stencils.points if at is None else stencils.at).T[:, :, None]
    each = stencils.operators
    assert_allclose(each["L"], (1 + x) * each["dxx"] - 2 * each["dxy"] + y * each["dy"] + each["value"] / 2, atol=1e-7)


@pytest.mark.parametrize("shape", [(20, 200), (6, 600), (8, 8, 80)])
def test_a_stretched_lattice_needs_a_metric(shape):
    nodes = np.indices(shape).reshape(len(shape), -1).T / np.subtract(shape, 1)
    options = {"k": 40 if len(shape) == 2 else 200, "operators": ["laplacian"], "degree": 4}
    with pytest.raises(hp.InputError, match=r"^[^;]*closer along[^;]*; give a .?metric"):
        hp.build_stencils(nodes, **options)
    assert_allclose(
        hp.build_stencils(nodes, metric=shape, **options).apply("laplacian", (nodes**4).sum(axis=1)),
        12 * (nodes**2).sum(axis=1),
        atol=1e-5,
    )


def test_a_metric_stretches_a_periodic_box(team):
    found = hp.build_stencils(team.part(NODES), 9, box=1, periodic=True, metric=(1, -3), **team.options)
    expected = hp.build_stencils(NODES * (1, 3), 9, box=(0, (1, 3)), periodic=True)
    assert_allclose(team.join(found.distances), expected.distances)
    assert_allclose(team.join(found.points), NODES)


@pytest.mark.rerun
def test_far_points_are_extrapolated_as_by_scipy(team):
    at, values = np.array([[0.5, 0.5], [10, 0], [-300, 40.0]]), np.sin(3 * NODES[:, 0]) * NODES[:, 1]
    with pytest.warns(hp.InputWarning, match="2 of the 3 points") if team.rank == 0 else np.errstate():
        stencils = hp.build_stencils(team.part(NODES), 30, at=team.part(at), operators=["value"], **team.options)
    expected = RBFInterpolator(NODES, values, neighbors=30, kernel="cubic", degree=2)(at)
    assert_allclose(team.join(stencils.apply("value", team.part(values))), expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_values_on_a_sphere_need_no_surface(dtype):
    nodes, at = sphere(2000), sphere(17)
    assert_allclose(
        hp.build_stencils(nodes.astype(dtype), 30, at=at, operators=["value"]).apply("value", nodes.prod(axis=1)),
        at.prod(axis=1),
        atol=1e-4,
    )


def test_gaussians_of_a_low_degree_need_an_epsilon():
    options = {"operators": ["dx"], "basis": "gaussian", "degree": 0}
    with pytest.raises(hp.InputError, match="degree of at least 1 to converge, or a fixed epsilon"):
        hp.build_stencils(NODES, 20, **options)
    slopes = hp.build_stencils(NODES, 20, epsilon=2, **options).apply("dx", NODES[:, 0])
    assert np.median(abs(slopes - 1)) < 1e-2


@pytest.mark.rerun
def test_masked_values_enter_no_row(team):
    stencils = hp.build_stencils(team.part(NODES), 12, operators=["dx"], **team.options)
    masked = np.arange(len(NODES)) % 100 == 7
    values = np.ma.masked_array(np.where(masked, -9999, 3 * NODES[:, 0]), masked)
    own = values[stencils.permutation]
    slopes = stencils.apply("dx", own)
    spoiled = masked[stencils.indices].any(axis=1)
    assert_allclose(np.ma.filled(slopes, np.nan), np.where(spoiled, np.nan, 3))
    assert (np.ma.getmaskarray(slopes) == spoiled).all() or not own.mask.any()


def test_other_masks_are_refused():
    def masked(values):
        return np.ma.masked_array(values, np.arange(np.size(values)).reshape(np.shape(values)) == 1)

    ones, everywhere = np.ones(300), np.ones(300, bool)
    calls = [
        lambda: hp.build_stencils(NODES, 12, operators={"L": {"dx": masked(ones)}}),
        lambda: hp.build_stencils(NODES, 12, at=masked(NODES)),
        lambda: hp.build_stencils(NODES, 12, metric=masked([1, 2])),
        lambda: hp.build_stencils(NODES, 12, ids=masked(np.arange(300))),
        lambda: hp.build_stencils(NODES, 12, box=([0, 0], masked([1, 1]))),
        lambda: hp.build_stencils(NODES, 12, operators=["dx"], surface=masked(NODES)),
        lambda: hp.query_ball(NODES, 0.1, masked(NODES)),
        lambda: hp.assemble(masked(NODES), 12, [hp.Equations(everywhere, "value")]),
        lambda: hp.assemble(NODES, 12, [hp.Equations(masked(everywhere), "value")]),
        lambda: hp.assemble(NODES, 12, [hp.Equations(everywhere, "value", masked(ones))]),
        lambda: hp.assemble(NODES, 12, [hp.Equations(everywhere, "value", at=masked(NODES))]),
    ]
    for call in calls:
        with pytest.raises(hp.InputError, match="masked"):
            call()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"operators": ["dxxy"]}, "degree of at least 3"),
        ({"operators": ["biharmonic"], "degree": 4, "basis": "r3"}, "not smooth enough"),
        ({"operators": ["dxxxxx"]}, "up to the fourth"),
        ({"operators": {"L": {"dx": np.ones(7)}}}, "each of the 300 rows"),
        ({"metric": [[1, 2], [2, 4]]}, "singular"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.build_stencils(NODES, 30, **options)


@pytest.mark.rerun
def test_equations_assemble_into_one_system(team):
    nodes = team.part(NODES)
    left, solution = nodes[:, 0] < 0.3, (nodes**2).sum(axis=1)
    equations = [
        hp.Equations(~left, "laplacian", 4),
        hp.Equations(left, {"dx": 1, "dy": nodes[left, 1]}, 2 * nodes[left, 1] ** 2, nodes[left] * [0, 1]),
    ]
    system = hp.assemble(nodes, 20, equations, **team.options)
    assert_allclose(system.matrix() @ team.join(solution), system.rhs, atol=1e-10)
    if team.size == 1:
        assert_allclose(system.linear_operator().T @ solution, system.matrix().T @ solution)
        assert_allclose(system.linear_operator() @ solution, system.rhs, atol=1e-10)
    with pytest.raises(hp.InputError, match="has 0"):
        hp.assemble(nodes, 20, equations[:1], **team.options)


def test_a_linear_operator_refuses_a_mask_and_is_else_its_matrix():
    stencils = hp.build_stencils(np.random.default_rng(0).random((40, 2)), 9, operators=["dx"])
    operator, matrix = stencils.linear_operator("dx"), stencils.matrix("dx")
    values = np.arange(40.0)
    for product in (lambda a, x: a @ x, lambda a, x: a.T @ x, lambda a, x: a.dot(x[:, None]), lambda a, x: a.H * x):
        np.testing.assert_allclose(product(operator, values), product(aslinearoperator(matrix), values), atol=1e-9)
        with pytest.raises(hp.InputError, match="mask"):
            product(operator, np.ma.masked_greater(values, 30))
