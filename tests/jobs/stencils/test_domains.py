"""Stencils within a domain, on survey lines and in tilted boxes; ghost nodes; and the solvers."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from outlines import CUBE, ELL, HOLE, SQUARE, box_distance, slotted

import hpcparticles as hp

WAVE = np.array([3.0, 2.0, 1.0])


def slot_distance(points):
    return np.maximum(box_distance(points), -box_distance(points, (0.495, 0.3), (0.505, 2)))


def crosses_slot(centers, nodes):
    """Whether segments meet x = 0.5 above the slot's end."""
    with np.errstate(all="ignore"):
        share = (0.5 - centers[..., 0]) / (nodes[..., 0] - centers[..., 0])
        return (share > 0) & (share < 1) & (centers[..., 1] + share * (nodes[..., 1] - centers[..., 1]) > 0.3)


@pytest.mark.rerun
@pytest.mark.parametrize("metric", [None, (1, 2)])
def test_a_stencil_has_the_nearest_nodes_that_a_crack_does_not_hide(team, metric):
    points = np.random.default_rng(0).random((300, 2))
    found = hp.build_stencils(team.part(points), 12, domain=[slotted(0)], metric=metric, blocks=3, **team.options)
    distances = np.linalg.norm((points[:, None] - points) * (metric or 1), axis=2)
    distances[crosses_slot(points[:, None], points[None])] = np.inf
    assert_array_equal(team.join(found.indices), distances.argsort(axis=1)[:, :12])


@pytest.mark.parametrize("domain", [[slotted(0.01)], slot_distance], ids=["rings", "function"])
def test_nodes_on_the_banks_of_a_slot_keep_to_their_side(domain):
    points = hp.place_nodes([slotted(0.01)], 0.04).points
    points = points[(points[:, 1] > 0.33) | (abs(points[:, 0] - 0.5) > 0.03)]
    found = hp.build_stencils(points, 20, domain=domain, operators=["dx"])
    high = points[:, 1] > 0.55
    assert_allclose(found.apply("dx", points[:, 0] + (points[:, 0] > 0.5))[high], 1, atol=1e-8)
    plain = hp.build_stencils(points, 20).indices
    far = abs(points[:, 0] - 0.5) > 0.2
    assert crosses_slot(points[:, None], points[plain]).any()
    assert_array_equal(found.indices[far], plain[far])


def test_no_stencil_joins_two_solids():
    domain = np.r_[CUBE.vertices, CUBE.vertices + np.array([1.05, 0, 0])], np.r_[CUBE.faces, CUBE.faces + 8]
    points = hp.place_nodes(domain, 0.17).points
    is_second = points[:, 0] > 1.02
    assert (is_second[hp.build_stencils(points, 30, domain=domain).indices] == is_second[:, None]).all()
    with pytest.raises(hp.InputError, match="can be reached within"):
        hp.build_stencils(points, len(points) * 2 // 3, domain=domain)


def poisson(nodes, natural, k, degree, robin=0, **options):
    """The system for sin(WAVE · x), with a Neumann or Robin condition on one patch, and that solution."""
    wave = WAVE[: nodes.points.shape[1]]
    exact, slope = np.sin(nodes.points @ wave), np.cos(nodes.points @ wave)
    inner, flux = nodes.boundary < 0, nodes.boundary == natural
    normals, wall = nodes.normals[flux], ~inner & ~flux
    condition = dict(zip(("dx", "dy", "dz"), normals.T)) | {"value": robin}
    equations = [
        hp.Equations(inner, "laplacian", -(wave @ wave) * exact[inner]),
        hp.Equations(wall, "value", exact[wall]),
        hp.Equations(flux, condition, normals @ wave * slope[flux] + robin * exact[flux]),
    ]
    return hp.assemble(nodes, k, equations, degree=degree, **options), exact


@pytest.mark.parametrize(("natural", "robin"), [(1, 0), (0, 0), (0, 2)])
def test_neumann_and_robin_walls_converge_at_the_full_order(natural, robin):
    errors = []
    for spacing in (0.08, 0.02):
        nodes = hp.place_nodes([ELL, HOLE], spacing)
        system, exact = poisson(nodes, natural, 35, 4, robin, domain=[ELL, HOLE])
        assert len(system.ghosts) == (nodes.boundary == natural).sum()
        errors.append(abs(system.solve() - exact).max())
    assert errors[1] < 2e-5
    assert np.log(errors[0] / errors[1]) / np.log(4) > 3.3


@pytest.mark.rerun
def test_a_solution_comes_in_the_order_of_each_ranks_nodes(team):
    whole = hp.place_nodes([ELL, HOLE[::8]], 0.12, backend="cpu")
    points, patch, normals = (team.part(each) for each in (whole.points, whole.boundary, whole.normals))
    exact, rim = (points**2).sum(axis=1), normals[patch == 1]
    equations = [
        hp.Equations(patch < 0, "laplacian", 4),
        hp.Equations(patch == 0, "value", exact[patch == 0]),
        hp.Equations(patch == 1, {"dx": rim[:, 0], "dy": rim[:, 1]}, 2 * (rim * points[patch == 1]).sum(axis=1)),
    ]
    system = hp.assemble(points, 14, equations, domain=[ELL, HOLE[::8]], **team.options)
    assert len(system.ghosts) == len(rim)
    assert_allclose(system.solve(), exact, atol=1e-7)


def test_an_insulated_slot_parts_hot_from_cold():
    """Without the slot, the temperature would be x."""
    nodes = hp.place_nodes([slotted(0.01)], 0.03)
    x, y = nodes.points.T
    held, inner = (x == 0) | (x == 1), nodes.boundary < 0
    free = ~held & ~inner
    equations = [hp.Equations(inner, "laplacian"), hp.Equations(held, "value", x[held])]
    equations.append(hp.Equations(free, dict(zip(("dx", "dy"), nodes.normals[free].T))))
    heat = hp.assemble(nodes, 20, equations, degree=3, domain=[slotted(0.01)]).solve()
    assert abs(heat - (x > 0.5))[y > 0.9].max() < 0.2


@pytest.mark.parametrize("width", [0.01, 1e-4])
def test_a_solution_jumps_across_a_slot_in_a_distance_function(width):
    def distance(points):
        return np.maximum(box_distance(points), -box_distance(points, (0.5 - width / 2, 0.3), (0.5 + width / 2, 2)))

    nodes = hp.place_nodes(distance, 0.05, box=(-0.1, -0.1, 1.1, 1.1))
    x, y = nodes.points.T
    exact, wall = ((0.3 - y + 1j * (x - 0.5)) ** 4.5).imag, nodes.boundary >= 0
    equations = [hp.Equations(~wall, "laplacian"), hp.Equations(wall, "value", exact[wall])]
    assert_allclose(hp.assemble(nodes, 35, equations, degree=4, domain=distance).solve(), exact, atol=3e-4)


def test_a_system_with_many_solutions_is_refused(team):
    whole = hp.place_nodes([SQUARE, SQUARE + 3], 0.125, backend="cpu")
    points, patch = team.part(whole.points), team.part(whole.boundary)
    equations = [hp.Equations(patch != 0, "laplacian"), hp.Equations(patch == 0, "value", 1)]
    with pytest.raises(hp.InputError, match=f"any constant .* part of {(whole.points[:, 0] > 2).sum()} unknowns"):
        hp.assemble(points, 20, equations, **team.options).solve(solver="scipy")
    is_held = (points % 3 == 0).all(axis=1)
    equations = [hp.Equations(~is_held, "laplacian"), hp.Equations(is_held, "value", 1)]
    with pytest.raises(hp.InputError, match="one solution"):
        hp.assemble(points, 20, equations, **team.options).solve(solver="scipy")


def test_a_solid_is_solved_by_iteration_and_a_failure_is_told():
    system, exact = poisson(hp.place_nodes((CUBE.vertices, CUBE.faces), 0.07), 5, 40, 3)
    assert abs(system.solve(solver="scipy") - exact).max() < 0.02
    nodes = hp.place_nodes([SQUARE], 0.1)
    with pytest.raises(hp.InputError, match="any constant"):
        poisson(nodes, 0, 15, 2)[0].solve()
    wall = nodes.boundary == 0
    twice = np.where(wall[:, None], nodes.points[0], nodes.points)
    equations = [hp.Equations(~wall, "laplacian"), hp.Equations(wall, "value", np.arange(wall.sum()), twice[wall])]
    with pytest.raises(hp.InputError, match="has not converged"):
        hp.assemble(nodes, 15, equations).solve()


@pytest.mark.parametrize("wobble", [0, 10])
def test_survey_lines_get_stencils_that_span_several(team, wobble):
    rng, along = np.random.default_rng(1), np.arange(0, 1500, 8.0)
    lines = [200 * i + wobble * (np.sin(along / 700 + i) + rng.normal(0, 0.05, len(along))) for i in range(8)]
    points, at = np.c_[np.tile(along, 8), np.concatenate(lines)], rng.uniform(200, 1200, (100, 2))
    found = hp.build_stencils(team.part(points), 30, operators=["value"], at=team.part(at), **team.options)
    values = team.join(found.apply("value", np.sin(team.part(points) @ [1e-3, 2e-3])))
    assert_allclose(values, np.sin(at @ [1e-3, 2e-3]), atol=3e-3)


def test_duplicates_are_named_by_their_rows(team):
    points = np.random.default_rng(0).random((300, 2))
    points[[250, 299]] = points[[7, 100]]
    with pytest.raises(hp.InputError, match="rows 7 and 250, 100 and 299;"):
        hp.build_stencils(team.part(points), 20, operators=["laplacian"], **team.options)


@pytest.mark.parametrize(("dims", "k"), [(1, 9), (2, 20), (2, 50), (3, 40)])
def test_gaussians_choose_a_shape_that_works(dims, k):
    points = np.random.default_rng(0).random((200, dims))
    found = hp.build_stencils(points, k, operators=["laplacian"], basis="gaussian")
    assert_allclose(found.apply("laplacian", (points**2).sum(axis=1)), 2 * dims, rtol=1e-3)


@pytest.mark.rerun
@pytest.mark.parametrize(("order", "metric"), [("input", None), ("hilbert", [[1, 0.3], [0, 2]])])
def test_stencils_in_a_tilted_box(team, order, metric):
    edges = np.array([[1, 0], [2.3, 0.8]])
    points = np.random.default_rng(0).random((150, 2)) @ edges
    options = {"box": None, "periodic": True, "order": order, "metric": metric, "operators": ["dy"], "degree": 3}
    found = hp.build_stencils(hp.Particles(team.part(points), lattice=edges), 20, **options, **team.options)
    rows = team.join(found.permutation)
    shifts = np.array(list(itertools.product(range(-6, 7), range(-2, 3)))) @ edges
    offsets = (points[rows, None, None] - points[rows, None] + shifts) @ np.transpose(metric or np.eye(2))
    assert_array_equal(team.join(found.indices), np.linalg.norm(offsets, axis=3).min(axis=2).argsort()[:, :20])
    phase = 2 * np.pi / 0.8 * found.points[:, 1]
    assert_allclose(found.apply("dy", np.sin(phase)) * 0.8 / (2 * np.pi), np.cos(phase), atol=0.3)
