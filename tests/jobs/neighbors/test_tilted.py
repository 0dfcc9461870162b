import itertools
import pickle

import numpy as np
import pytest
from clouds import cloud, lattice
from numpy.testing import assert_allclose, assert_array_equal
from periodic_cells import CELLS, all_pairs, atoms_in
from scipy.spatial import cKDTree

import hpcparticles as hp


def joined(team, found):
    """Each query's rows, distances and vectors."""
    return zip(*(team.lists(found.offsets, column) for column in (found.indices, found.distances, found.vectors)))


def assert_lists(team, found, vectors, wanted):
    """`vectors` lead from each query to each image of each point, and `wanted` marks those that must be listed."""
    for (rows, distances, arrows), every, marks in zip(joined(team, found), vectors, wanted, strict=True):
        expected = np.column_stack([np.nonzero(marks)[1], every[marks]])
        given = np.column_stack([rows, arrows])
        assert_allclose(*(each[np.lexsort(each.round(6).T)] for each in (given, expected)), atol=1e-9)
        assert_allclose(np.linalg.norm(arrows, axis=1), distances, atol=1e-12)
        assert (np.diff(distances) >= 0).all()


@pytest.mark.rerun(name="sheared")
@pytest.mark.parametrize("name", CELLS)
def test_balls_in_any_cell_equal_brute_force(team, name):
    cell = CELLS[name]
    points, queries = atoms_in(cell, 12), atoms_in(cell, 20, seed=1)
    radii = np.linspace(0, 2.4, len(queries))
    vectors = all_pairs(cell, queries, points, 2.4)
    for blocks in (None, 3):
        index = hp.NeighborIndex(team.part(points), blocks=blocks, **cell.options, **team.options)
        for radius, given in ((0.7, 0.7), (radii[:, None, None], team.part(radii))):
            found = index.ball(team.part(queries), given)
            assert_lists(team, found, vectors, np.linalg.norm(vectors, axis=3) <= radius)


@pytest.mark.rerun(name="sheared")
@pytest.mark.parametrize("name", CELLS)
def test_nearest_images_in_any_cell_equal_brute_force(team, name):
    cell = CELLS[name]
    points, queries = atoms_in(cell, 30), atoms_in(cell, 110, seed=1)
    vectors = all_pairs(cell, queries, points, 1.6)
    nearest = np.linalg.norm(vectors, axis=3).argmin(axis=1)
    vectors = np.take_along_axis(vectors, nearest[:, None, :, None], axis=1)[:, 0]
    rows = np.linalg.norm(vectors, axis=2).argsort(axis=1)
    for blocks in (None, 3):
        index = hp.NeighborIndex(team.part(points), blocks=blocks, **cell.options, **team.options)
        for k in (3, 30):
            found = index.nearest(team.part(queries), k, vectors=True)
            assert_array_equal(team.join(found.indices), rows[:, :k])
            assert_allclose(team.join(found.vectors), np.take_along_axis(vectors, rows[:, :k, None], 1), atol=1e-9)


@pytest.mark.parametrize("name", ["sheared", "slab"])
def test_lists_equal_those_of_ase(name):
    ase = pytest.importorskip("ase")
    from ase.neighborlist import neighbor_list

    cell = CELLS[name]
    atoms = ase.Atoms("Cu5", atoms_in(cell, 5), cell=cell.edges, pbc=cell.periodic)
    found = hp.neighbor_list(atoms, 2.1)
    ours = np.column_stack([np.arange(5).repeat(np.diff(found.offsets)), found.indices, found.vectors])
    theirs = np.column_stack(neighbor_list("ijD", atoms, 2.1))
    assert_allclose(*(each[np.lexsort(each.round(6).T)] for each in (ours, theirs)), atol=1e-9)


@pytest.mark.rerun
def test_ties_in_a_tilted_lattice_fall_the_same_way_in_any_blocks(team):
    edges = np.array([[0, 1.1, 1.1], [1.1, 0, 1.1], [1.1, 1.1, 0]])
    points, options = lattice(3) @ edges, {"box": edges, "periodic": True}
    alone = hp.query_ball(points, 1.7, backend="cpu", **options)
    apart = hp.query_ball(team.part(points), 1.7, blocks=4, **options, **team.options)
    for name in ("indices", "distances", "vectors"):
        assert_array_equal(team.join(getattr(apart, name)), getattr(alone, name))


@pytest.mark.rerun(repeats=2)
@pytest.mark.parametrize("repeats", [1, 2, 4])
def test_each_rule_finds_the_14_neighbors_of_bcc(team, repeats):
    edges = np.array([[-1.0, 1, 1], [1, -1, 1], [1, 1, -1]]) * repeats
    points = lattice(repeats) @ edges + 7
    ids = 100 - np.arange(len(points))
    atoms = hp.Particles(team.part(points), ids=team.part(ids))
    expected = [each for each in itertools.product(range(-2, 3), repeat=3) if np.dot(each, each) in (3, 4)]
    for rule in ({"cutoff": 2.1}, {"k": 14}, {"voronoi": True}, {"voronoi": True, "min_face": "1%"}):
        found = hp.neighbor_list(atoms, box=edges, periodic=True, **rule, **team.options)
        assert_array_equal(found.neighbor_ids, ids[found.indices])
        for point, (rows, _, vectors) in zip(points, joined(team, found), strict=True):
            assert_allclose(sorted(vectors.round(9).tolist()), expected)
            steps = (point + vectors - points[rows]) @ np.linalg.inv(edges)
            assert_allclose(steps, steps.round(), atol=1e-9)


@pytest.mark.parametrize("name", ["sheared", "extreme", "plane"])
@pytest.mark.parametrize("count", [3, 150])
def test_voronoi_vectors_close_each_cell(team, name, count):
    cell = CELLS[name]
    found = hp.neighbor_list(team.part(atoms_in(cell, count)), voronoi=True, **cell.options, **team.options)
    volume = 0
    for areas, (_, distances, vectors) in zip(team.lists(found.offsets, found.areas), joined(team, found)):
        assert_allclose((areas / distances) @ vectors, 0, atol=1e-9)
        volume += areas @ distances / (2 * len(cell.edges))
    assert volume == pytest.approx(abs(np.linalg.det(cell.edges)))


def test_lists_leave_out_only_the_particle_itself_and_those_outside():
    points = np.array([[0.5], [0.5], [0.5], [0.75], [1.1]])
    for rule, expected in (
        ({"cutoff": 0.4}, [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2], []]),
        ({"k": 1}, [[1], [0], [0], [0], []]),
    ):
        with pytest.warns(hp.InputWarning, match="outside"):
            found = hp.neighbor_list(points, box=1, **rule)
        assert [rows.tolist() for rows in np.split(found.indices, found.offsets[1:-1])] == expected


@pytest.mark.rerun
def test_an_index_serves_calls_of_any_kind_in_any_order(team):
    points = cloud("uniform", 1500)
    tree, given = cKDTree(points, boxsize=1), team.part(points).copy()
    index = hp.NeighborIndex(given, box=1, periodic=True, **team.options)
    given[:] = 0
    for seed, (count, k) in enumerate([(1, 1), (1100, 12), (5, 12), (0, 2), (200, 4), (3, 1), (30, 12)]):
        at = cloud("uniform", count, seed=seed + 1)
        assert_array_equal(team.join(index.nearest(team.part(at), k).indices), tree.query(at, k)[1].reshape(-1, k))
        ball = index.ball(team.part(at[:20]), 0.1)
        expected = tree.query_ball_point(at[:20], 0.1, return_sorted=True).tolist()
        assert [sorted(rows) for rows in team.lists(ball.offsets, ball.indices)] == expected


def test_an_index_and_its_results_are_pickled_and_keep_no_array_of_the_caller():
    cell = CELLS["sheared"]
    points, at, radii = atoms_in(cell, 50), atoms_in(cell, 4, seed=1), np.full(4, 0.6)
    expected = hp.query_ball(points, radii, at, vectors=True, **cell.options)
    index = pickle.loads(pickle.dumps(hp.NeighborIndex(points, **cell.options)))
    results = [index.ball(at, radii), hp.query_ball(points, radii, at, **cell.options)]
    points[:] = at[:] = radii[:] = 0
    for found in results:
        assert_array_equal(pickle.loads(pickle.dumps(found)).vectors, expected.vectors)
    assert hp.query_ball(points, 1, vectors=False).vectors is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda points: hp.query_ball(points, [1, 2]), "one for each of the 5 queries"),
        (lambda points: hp.query_ball(points, [1, 1, -1, 1, 1]), "row 2 of the radius is negative"),
        (lambda points: hp.query_ball(points, [1, 1, 1e9, 1, 1], box=1, periodic=True), "smaller radius"),
        (lambda points: hp.NeighborIndex(points).nearest(np.full((1, 3), np.nan)), "NaN"),
        (lambda points: hp.neighbor_list(points, 1, k=2), "one of"),
        (lambda points: hp.neighbor_list(points, k=5), "less than the number of particles"),
        (lambda points: hp.neighbor_list(points, k=10**13, box=1, periodic=True), "smaller `k`"),
        (lambda points: hp.neighbor_list(points, 1, min_face="1%"), "goes with"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(hp.InputError, match=message):
        call(cloud("uniform", 5))


@pytest.mark.parametrize("radius", [0.3, 9.0])
def test_a_few_queries_get_what_many_do(radius):
    """Also from a ball that is too full for the arrays that an index keeps."""
    points, at = cloud("uniform", 5000, 2), cloud("uniform", 3, 2, seed=1)
    index = hp.NeighborIndex(points, backend="cpu")
    first, expected = index.ball(at, radius), hp.query_ball(points, radius, at)
    nearest = index.nearest(at, 4)
    index.ball(at + 0.1, radius)
    index.nearest(at + 0.1, 4)
    assert_array_equal(nearest.indices, cKDTree(points).query(at, 4)[1])
    for name in ("offsets", "indices", "distances", "vectors"):
        assert_array_equal(getattr(first, name), getattr(expected, name))


@pytest.mark.rerun
def test_queries_far_beside_the_points(team):
    rotation = np.array([[0.92, 0.39], [-0.39, 0.92]])
    points, queries = cloud("uniform", 1500, 2) @ rotation, (cloud("uniform", 1000, 2, seed=1) - [0, 3]) @ rotation
    found = hp.query_nearest(team.part(points), team.part(queries), 12, **team.options)
    assert_array_equal(team.join(found.indices), cKDTree(points).query(queries, 12)[1])


def test_the_nearest_in_a_very_thin_cell_are_a_particles_own_images():
    cell = [[1, 0, 0], [1, 1e-9, 0], [0, 0, 1]]
    found = hp.neighbor_list(cloud("uniform", 50, 3), k=4, box=cell, periodic=True)
    assert_array_equal(found.indices, np.arange(50).repeat(4))
    assert_allclose(found.distances, np.tile([1e-9, 1e-9, 2e-9, 2e-9], 50), rtol=1e-4)
