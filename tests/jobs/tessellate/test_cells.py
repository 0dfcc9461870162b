import numpy as np
import oracles
import pytest
from clouds import KINDS, cloud, lattice
from commands import hpcparticles
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, HalfspaceIntersection

import hpcparticles as hp

SIZE = np.array([1.0, 2.0, 0.5])
both_boxes = pytest.mark.parametrize("periodic", [False, True], ids=["open", "periodic"])


def cells(team, points, **options):
    result = hp.tessellate(team.part(points), **team.options, **options)
    lists = (team.lists(result.neighbor_offsets, each) for each in (result.neighbor_ids, result.neighbor_areas))
    return team.join(result.volumes), *lists


@pytest.mark.rerun(kind="uniform")
@both_boxes
@pytest.mark.parametrize("kind", ["uniform", "corner", "few", "coplanar"])
def test_volumes_equal_qhull(team, kind, periodic):
    points = cloud(kind, 90) * SIZE
    expected = team.once(lambda: oracles.voronoi_volumes(points, SIZE, periodic))
    for blocks in (None, 5):
        assert_allclose(cells(team, points, box=(0, SIZE), periodic=periodic, blocks=blocks)[0], expected, rtol=1e-8)


def hard_cloud(kind):
    rng = np.random.default_rng(3)
    directions = rng.normal(size=(700, 3))
    return {
        "almost lattice": lambda: lattice(6) + rng.normal(size=(216, 3)) * 1e-13,
        "rounded lattice": lambda: lattice(7, offset=0.3),
        "close pairs": lambda: np.vstack([cloud("uniform", 99), cloud("uniform", 99) + directions[:99] * 1e-9]),
        "droplet": lambda: 0.5 + directions * 0.01,
        "shell": lambda: 0.5 + np.vstack([[0, 0, 0], 0.3 * directions / np.linalg.norm(directions, axis=1)[:, None]]),
        "line": lambda: np.outer(np.linspace(0.1, 0.9, 80), [1, 1, 1]),
        "single": lambda: np.array([[0.2, 0.3, 0.4]]),
    }.get(kind, lambda: cloud(kind))()


@both_boxes
@pytest.mark.parametrize(
    "kind", [*KINDS, "almost lattice", "rounded lattice", "close pairs", "droplet", "shell", "line", "single"]
)
def test_hard_inputs_fill_the_box_on_any_blocks(team, kind, periodic):
    points = hard_cloud(kind)
    volumes = cells(team, points, box=1, periodic=periodic, blocks=3)[0]
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1, rel=1e-11)
    assert_allclose(volumes, hp.tessellate(points, box=1, periodic=periodic, backend="cpu").volumes, rtol=1e-8)


@both_boxes
def test_faces_are_mutual(team, periodic):
    _, ids, areas = cells(team, cloud("uniform", 400), box=1, periodic=periodic, blocks=4)
    shared = np.zeros((400, 406))
    for row in range(400):
        np.add.at(shared[row], ids[row], areas[row])
    assert_allclose(shared[:, :400], shared[:, :400].T, atol=1e-12)
    assert_allclose(shared[:, 400:].sum(axis=0), 0 if periodic else 1, atol=1e-12)


@pytest.mark.rerun(dims=3)
@pytest.mark.parametrize("dims", [2, 3])
def test_volumes_alone(team, dims):
    points = cloud("uniform", 200, dims)[np.r_[:200, :3]]
    result = hp.tessellate(team.part(points), box=1, faces=False, blocks=3, **team.options)
    assert_allclose(team.join(result.volumes), hp.tessellate(points, box=1).volumes, rtol=1e-10)
    assert result.neighbor_ids is result.areas is result.vertices is None


@pytest.mark.parametrize("option", [{"shapes": True}, {"min_face": "1%"}, {"min_edge": 0.1}])
def test_volumes_alone_refuse_what_needs_the_faces(option):
    with pytest.raises(hp.InputError, match=f"`{next(iter(option))}` needs the faces"):
        hp.tessellate(cloud("uniform", 20), faces=False, **option)


def test_the_command_writes_and_draws_volumes_alone(folder):
    np.save("points.npy", cloud("uniform", 50))
    hpcparticles("tessellate points.npy --box 1 --no-faces -o cells.h5 --png cells.png")
    loaded = hp.load("cells.h5")
    assert loaded.volumes.sum() == pytest.approx(1)
    assert loaded.neighbor_offsets is None
    hp.save(loaded, "cells.csv")
    assert np.genfromtxt("cells.csv", delimiter=",", names=True).dtype.names == ("id", "x", "y", "z", "volume")


def test_lattice_cells_are_cubes(team):
    volumes, ids, areas = cells(team, lattice(5), box=1)
    assert_allclose(volumes, 1 / 125)
    assert_allclose(areas, np.full((125, 6), 1 / 25))
    assert ids[0].tolist() == [-5, -3, -1, 1, 5, 25]
    assert ids[124].tolist() == [-6, -4, -2, 99, 119, 123]


@pytest.mark.rerun
def test_duplicates_split_one_cell(team):
    volumes, ids, _ = cells(team, np.array([[0.25, 0.5, 0.5], [0.75, 0.5, 0.5]])[[0, 1, 0, 0]], box=1)
    assert_allclose(volumes, [1 / 6, 1 / 2, 1 / 6, 1 / 6])
    assert [row[-1] for row in ids] == [1, 0, 1, 1]


@pytest.mark.rerun
def test_shapes_have_the_volumes_and_areas(team):
    result = hp.tessellate(team.part(cloud("uniform", 60)), box=1, periodic=True, shapes=True, **team.options)
    for cell, volume in enumerate(result.volumes):
        vertices = result.vertices[result.vertex_offsets[cell] : result.vertex_offsets[cell + 1]]
        assert ConvexHull(vertices).volume == pytest.approx(volume)
        for face in range(*result.neighbor_offsets[cell : cell + 2]):
            corners = vertices[result.face_vertices[result.face_offsets[face] : result.face_offsets[face + 1]]]
            normal = np.cross(corners, np.roll(corners, -1, axis=0)).sum(axis=0) / 2
            assert np.linalg.norm(normal) == pytest.approx(result.neighbor_areas[face], abs=1e-12)
            assert normal @ (corners[0] - vertices.mean(axis=0)) > 0


@pytest.mark.parametrize("options", [{}, {"periodic": True, "blocks": 2}, {"radii": np.r_[0.1, np.zeros(2500)]}])
def test_a_cell_with_thousands_of_faces_equals_qhulls(options):
    directions = np.random.default_rng(0).normal(size=(2500, 3))
    offsets = 0.3 * directions / np.linalg.norm(directions, axis=1)[:, None]
    result = hp.tessellate(0.5 + np.r_[[[0, 0, 0]], offsets], box=1, shapes=True, backend="cpu", **options)
    level = (0.3**2 + (0.1**2 if "radii" in options else 0)) / 2
    expected = HalfspaceIntersection(np.c_[offsets, np.full(2500, -level)], np.zeros(3)).intersections
    assert result.volumes[0] == pytest.approx(ConvexHull(expected).volume, rel=1e-10)
    assert result.neighbor_ids[: result.neighbor_offsets[1]].tolist() == list(range(1, 2501))
    vertices = result.vertices[: result.vertex_offsets[1]]
    assert_allclose(np.sort(vertices - 0.5, axis=0), np.sort(expected, axis=0), atol=1e-9)


@pytest.mark.rerun
def test_a_cell_amid_rings_of_points_has_each_face_once():
    """Many planes meet at each vertex of this cell."""
    polar, around = np.meshgrid(np.pi * (np.arange(40) + 0.5) / 40, 2 * np.pi * np.arange(60) / 60)
    directions = np.stack([np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)], axis=-1)
    result = hp.tessellate(0.5 + np.r_[[[0, 0, 0]], 0.3 * directions.reshape(-1, 3)], box=1, backend="cpu")
    assert result.neighbor_ids[: result.neighbor_offsets[1]].tolist() == list(range(1, 2401))
    assert result.volumes.sum() == pytest.approx(1, rel=1e-11)


@pytest.mark.parametrize("origin", [0, 1e4])
def test_a_polygon_with_thousands_of_edges(origin):
    angles = 2 * np.pi * np.arange(3000) / 3000
    points = origin + np.r_[[[0, 0]], np.c_[np.cos(angles), np.sin(angles)]]
    result = hp.tessellate(points, backend="cpu")
    assert result.volumes[0] == pytest.approx(3000 * np.tan(np.pi / 3000) / 4, rel=1e-9)
    assert result.neighbor_ids[: result.neighbor_offsets[1]].tolist() == list(range(1, 3001))
