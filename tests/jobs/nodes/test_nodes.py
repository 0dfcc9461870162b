"""Nodes against the promises of their spacing, and against signed distances that are known."""

import itertools

import numpy as np
import pytest
import trimesh
from commands import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from outlines import CUBE, ELL, HOLE, SQUARE, TUBE, box_distance, ell_distance, slotted, tube_distance
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.cli.main import main


def two_cubes(shift):
    return np.r_[CUBE.vertices, CUBE.vertices + np.array(shift)], np.r_[CUBE.faces, CUBE.faces + 8]


def graded(points):
    """Not defined in the hole."""
    return 0.01 + 0.05 * np.sqrt(np.linalg.norm(points - 0.5, axis=1) - 0.249)


CASES = {
    "rings": ([ELL, HOLE], 0.04, {}, ell_distance),
    "graded rings": ([ELL[::-1], HOLE], graded, {}, ell_distance),
    "function": (ell_distance, 0.04, {"box": [(-0.1, -0.1), (2.1, 2.1)]}, ell_distance),
    "steep function": (lambda p: (p**2).sum(axis=1) - 1, 0.05, {"box": (-2, -2, 2, 2)}, lambda p: np.hypot(*p.T) - 1),
    "shallow function": (lambda p: 1e-9 * ell_distance(p), 0.08, {"box": (-1, -1, 3, 3)}, ell_distance),
    "cube": ((CUBE.vertices, CUBE.faces[:, ::-1]), lambda points: 0.06 + 0.06 * points[:, 0], {}, box_distance),
    "tube": ((TUBE.vertices, TUBE.faces), 0.09, {}, tube_distance),
    "function in space": (tube_distance, 0.1, {"box": [(-1, -1, -1), (1, 1, 1)]}, tube_distance),
}


@pytest.mark.parametrize("case", CASES)
def test_nodes_are_even_and_inside_and_their_normals_point_out(case):
    domain, spacing, options, distance = CASES[case]
    nodes = hp.place_nodes(domain, spacing, **options)
    points, on_wall = nodes.points, nodes.boundary >= 0
    local = spacing if callable(spacing) else lambda points: spacing
    tree = cKDTree(points)
    nearest = tree.query(points, 2)[0][:, 1] / local(points)
    assert nearest.min() > 0.5
    assert np.median(nearest) == pytest.approx(1, abs=0.08)
    probes = np.random.default_rng(0).uniform(*nodes.box, (30_000, points.shape[1]))
    probes = probes[distance(probes) < 0]
    assert (tree.query(probes)[0] / local(probes)).max() < (1 if points.shape[1] == 2 else 1.15)
    assert on_wall[: on_wall.sum()].all()
    assert abs(distance(points[on_wall])).max() < 2e-4
    assert distance(points[~on_wall]).max() < -1e-3
    assert_allclose(np.linalg.norm(nodes.normals, axis=1), on_wall, atol=1e-12)
    assert distance(points[on_wall] + 0.005 * nodes.normals[on_wall]).min() > 0.002


@pytest.mark.parametrize("as_function", [False, True])
def test_corners_and_sharp_edges_have_nodes(as_function):
    flat = {"domain": ell_distance, "box": [(-1, -1), (3, 3)]} if as_function else {"domain": [ELL, HOLE]}
    nodes = hp.place_nodes(spacing=0.07, **flat)
    assert cKDTree(nodes.points).query(ELL)[0].max() < 1e-5
    assert len(set(nodes.boundary)) == 3
    solid = {"domain": box_distance, "box": (-1, -1, -1, 2, 2, 2)}
    nodes = hp.place_nodes(spacing=0.13, **(solid if as_function else {"domain": (CUBE.vertices, CUBE.faces)}))
    faces = (abs(abs(nodes.points - 0.5) - 0.5) < 1e-5).sum(axis=1)
    assert (faces == 3).sum() == 8
    assert (faces == 2).sum() > 12 * 5
    assert nodes.boundary.max() == (0 if as_function else 5)


def test_rings_are_numbered_and_an_island_in_a_hole_is_inside():
    nodes = hp.place_nodes([3 * SQUARE - 1, 2 * SQUARE - 0.5, SQUARE], 0.1)
    reach = abs(nodes.points - 0.5).max(axis=1)
    for ring, (half, sense) in enumerate([(1.5, 1), (1, -1), (0.5, 1)]):
        own = nodes.boundary == ring
        assert_allclose(reach[own], half)
        assert (sense * (nodes.normals[own] * (nodes.points[own] - 0.5)).sum(axis=1) > 0).all()
    assert (reach < 0.4).any()
    assert not ((reach > 0.51) & (reach < 0.99)).any()


def test_a_sharp_tip_is_not_crowded_and_a_narrow_slot_keeps_both_banks():
    points = hp.place_nodes([[(0, 0), (1, 0), (1, 0.1)]], 0.03).points
    assert cKDTree(points).query(points, 2)[0][:, 1].min() > 0.015
    x = hp.place_nodes([slotted(0.004)], 0.05).points[:, 0]
    assert np.isclose(x, 0.498).sum() == np.isclose(x, 0.502).sum() == 15


def test_both_faces_of_a_narrow_gap_between_solids_are_covered():
    nodes = hp.place_nodes(two_cubes([1.01, 0, 0]), 0.125)
    probes = np.random.default_rng(0).random((3000, 2))
    for x in (1, 1.01):
        tree = cKDTree(nodes.points[np.isclose(nodes.points[:, 0], x), 1:])
        assert tree.query(probes)[0].max() < 0.125
        assert tree.query(tree.data, 2)[0][:, 1].min() > 0.125 / 2


def test_the_tip_of_a_cone_has_a_node():
    cone = trimesh.creation.cone(0.5, 1)
    nodes = hp.place_nodes((cone.vertices, cone.faces), 0.2)
    tip = nodes.points[:, 2].argmax()
    assert_allclose([nodes.points[tip], nodes.normals[tip]], [(0, 0, 1)] * 2, atol=1e-9)


@pytest.mark.parametrize("domain", [[SQUARE, SQUARE + 1], two_cubes([1, 1, 0])], ids=["corner", "edge"])
def test_parts_that_touch_have_normals_there(domain):
    nodes = hp.place_nodes(domain, 0.25)
    assert_allclose(np.linalg.norm(nodes.normals, axis=1), nodes.boundary >= 0)


def test_a_slot_far_from_the_origin_keeps_its_normals():
    near, far = (hp.place_nodes([slotted(2**-10) + shift], 0.11) for shift in (0, 5e6))
    assert_allclose(far.normals[far.boundary == 0], near.normals[near.boundary == 0], atol=1e-6)


def test_nodes_on_a_sphere_and_on_an_open_surface():
    nodes = hp.place_nodes("sphere", 0.1)
    assert_allclose(nodes.normals, nodes.points, atol=1e-8)
    probes = np.random.default_rng(0).normal(size=(20_000, 3))
    tree = cKDTree(nodes.points)
    assert tree.query(probes / np.linalg.norm(probes, axis=1)[:, None])[0].max() < 0.1
    assert np.median(tree.query(nodes.points, 2)[0][:, 1]) == pytest.approx(0.1, rel=0.08)
    sheet = hp.place_nodes((np.c_[SQUARE, SQUARE[:, 0]], [(0, 1, 2), (0, 2, 3)]), 0.1, interior=False)
    assert_allclose(sheet.points[:, 2], sheet.points[:, 0], atol=1e-12)
    assert_allclose(abs(sheet.normals @ [1, 0, -1]), 2**0.5)


@pytest.mark.rerun
def test_one_seed_gives_the_same_nodes_on_any_ranks(team):
    for domain, spacing in [([ELL, HOLE[::10]], 0.15), ((CUBE.vertices, CUBE.faces), lambda points: 0.3)]:
        alone = hp.place_nodes(domain, spacing, seed=3, backend="cpu")
        nodes = hp.place_nodes(domain, spacing, seed=3, blocks=5, threads=2, **team.options)
        for name in ("points", "normals", "boundary"):
            assert_array_equal(team.join(getattr(nodes, name)), getattr(alone, name))
    assert not np.array_equal(hp.place_nodes(domain, spacing, seed=4, backend="cpu").points, alone.points)


@pytest.mark.parametrize(
    ("domain", "spacing", "message"),
    [
        ([SQUARE[[0, 2, 1, 3]]], 0.1, r"ring 0 .* crosses itself at \(0.5, 0.5\)"),
        ([[(0, 0), (1, 1), (2, 2), (2, 0), (1, 1), (0, 2)]], 0.1, r"ring 0 .* crosses itself at \(1, 1\)"),
        ([SQUARE, SQUARE + 0.5], 0.1, r"ring 0 .* crosses ring 1 at \(1, 0.5\)"),
        ([slotted(0)], 0.1, "give the gap a width"),
        ([SQUARE[:2]], 0.1, "three distinct points"),
        ((CUBE.vertices, CUBE.faces[1:]), 0.1, r"hole at the edge from \("),
        ((CUBE.vertices, CUBE.faces + 1), 0.1, "not among its 8"),
        (two_cubes([0.5, 0.3, 0.2]), 0.1, r"crosses itself at \("),
        (two_cubes([0.5, 0, 0]), 0.1, r"itself at \("),
        (two_cubes([1, 0.3, 0.2]), 0.1, r"runs along itself at \(1, "),
        ([SQUARE], lambda points: points[:, 0] < 2, "not True or False"),
        ([SQUARE], 1e-7, r"e\+13 nodes, for a .?spacing"),
        ([SQUARE], 1e-300, "nodes, for a .?spacing"),
        ((CUBE.vertices, CUBE.faces), lambda points: 1e-5 + 1e-4 * points[:, 0], r"spacing.? of .* at \("),
        ([SQUARE], lambda points: points[:, 0] - 0.5, r"must be positive.* at \("),
        ([SQUARE], 0, "spacing"),
        (box_distance, 0.1, "needs .?box"),
    ],
)
def test_bad_input_is_refused_by_name_and_place(domain, spacing, message):
    with pytest.raises(hp.InputError, match=message):
        hp.place_nodes(domain, spacing)


def test_any_winding_and_unwelded_triangles_give_outward_normals():
    faces = np.where(np.arange(12)[:, None] % 3, CUBE.faces, CUBE.faces[:, ::-1])
    nodes = hp.place_nodes((CUBE.vertices[faces.ravel()], np.arange(36).reshape(12, 3)), 0.2, interior=False)
    assert ((nodes.normals * (nodes.points - 0.5)).sum(axis=1) > 0.49).all()


def test_the_command_reads_surfaces_and_rings(folder):
    solids = [(name, folder / name) for name in ("cube.stl", "cube.obj", "cube.ply", "cube.off")]
    for _, path in solids:
        trimesh.Trimesh(CUBE.vertices, CUBE.faces).export(path)
    rings = ("".join(f"{x},{y}\r\n" for x, y in ring) for ring in (ELL, HOLE))
    (folder / "ell.csv").write_text("x,y\n" + "\n".join(rings))
    for name, domain in [*solids, ("ell.csv", [ELL, HOLE])]:
        assert not main(["nodes", name, "--spacing", "0.2", "-o", "nodes.h5", "--overwrite", "-q"])
        assert_array_equal(hp.load("nodes.h5").points, hp.place_nodes(domain, 0.2).points)


def test_a_field_is_saved_and_plotted(folder):
    nodes = hp.place_nodes([SQUARE], 0.2)
    solution = nodes.with_fields(u=nodes.points[:, 0])
    for suffix in ("h5", "vtp", "csv"):
        hp.save(solution, f"u.{suffix}")
    assert_array_equal(hp.load("u.h5").fields["u"], nodes.points[:, 0])
    assert b'Name="u"' in (folder / "u.vtp").read_bytes()
    assert_array_equal(hp.plot(solution).axes[0].collections[0].get_array(), nodes.points[:, 0])
    with pytest.raises(hp.InputError, match="a row for each"):
        nodes.with_fields(u=[1, 2])


def test_finer_nodes_get_smaller_dots():
    nodes = hp.place_nodes([SQUARE], lambda points: 0.01 + 0.1 * points[:, 0])
    areas, x = hp.plot(nodes).axes[0].collections[0].get_sizes(), nodes.points[:, 0]
    assert areas[x < 0.01].max() < areas[x > 0.5].min()


def test_a_saved_file_still_opens():
    nodes = hp.load(ROOT / "tests/fixtures/nodes-1.h5")
    assert_array_equal(nodes.fields["u"], nodes.points[:, 0])
    assert set(itertools.product((0, 1), repeat=2)) <= set(map(tuple, nodes.points[nodes.boundary == 0]))
