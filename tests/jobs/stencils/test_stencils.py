import itertools
import warnings

import numpy as np
import oracles
import pytest
import scipy.io
from clouds import KINDS, cloud, lattice
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.stencils.ordering import ORDERS

both_boxes = pytest.mark.parametrize("periodic", [False, True], ids=["open", "periodic"])


def stencils(team, points, k, names=("indices", "distances"), **options):
    result = hp.build_stencils(team.part(points), k, **team.options, **options)
    return [team.join(result.operators[name] if name in result.operators else getattr(result, name)) for name in names]


@pytest.mark.rerun(kind="duplicates", dims=3, periodic=True)
@both_boxes
@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_neighbors_and_ties_equal_brute_force(team, kind, dims, periodic):
    # On multiples of a power of two every tie is exact, in the oracle too.
    points = np.round(cloud(kind, 260, dims) * 2**24) / 2**24
    wrapped = points % 1 if periodic else points
    for k, search, blocks in ((12, "tree", None), (3, "grid", 3), (40, "auto", 5), (len(points), "grid", None)):
        k = min(k, len(points))
        indices, distances = stencils(team, points, k, box=1, periodic=periodic, search=search, blocks=blocks)
        expected = oracles.nearest_neighbors(wrapped, k, 1 if periodic else None)
        assert_array_equal(indices, expected[0])
        assert_array_equal(distances, expected[1])


@pytest.mark.parametrize("search", ["grid", "tree"])
@pytest.mark.parametrize("kind", ["uniform", "clustered", "lattice", "outlier", "powers"])
def test_distances_equal_scipy(team, kind, search):
    special = {
        "lattice": lattice(17),
        "outlier": np.vstack([cloud("uniform", 3000) * 1e-9, [[1e9, 0, 0]]]),
        "powers": np.vstack([np.outer(0.7 ** np.arange(400), [1, 0, 1]), cloud("uniform", 100)]),
    }
    points = special[kind] if kind in special else cloud(kind, 5000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hp.InputWarning)
        indices, distances = stencils(team, points, 50, search=search, threads=2)
    assert_allclose(distances, cKDTree(points).query(points, 50)[0], rtol=1e-14)
    assert_allclose(np.linalg.norm(points[indices] - points[:, None], axis=2), distances, rtol=1e-14)


def test_nodes_on_the_sphere(team, real_data):
    points = scipy.io.loadmat(real_data / "md04096.mat")["x"]
    for options in ({"search": "tree"}, {"search": "grid"}, {"search": "grid", "resolution": 40}):
        assert_allclose(stencils(team, points, 31, **options)[1], cKDTree(points).query(points, 31)[0], rtol=1e-14)


def test_many_copies_of_one_point(team):
    (indices,) = stencils(team, np.vstack([[[9.0, 9, 9]], np.ones((100_000, 3))]), 4, ["indices"])
    assert indices[[0, 1, 3, 4, -1]].tolist() == [
        [0, 1, 2, 3],
        [1, 2, 3, 4],
        [3, 1, 2, 4],
        [4, 1, 2, 3],
        [100_000, 1, 2, 3],
    ]


@pytest.mark.parametrize("order", ORDERS)
def test_ordering_only_renumbers(team, order):
    points = cloud("duplicates", 900, 2)
    plain = hp.build_stencils(points, 7, backend="cpu")
    indices, permutation, moved = stencils(team, points, 7, ["indices", "permutation", "points"], order=order, blocks=3)
    assert_array_equal(permutation, hp.build_stencils(points, 7, order=order, backend="cpu").permutation)
    assert_array_equal(np.sort(permutation), np.arange(900))
    assert_array_equal(moved, points[permutation])
    assert_array_equal(permutation[indices], plain.indices[permutation])
    widths = tuple(abs(each - each[:, :1]).max() for each in (plain.indices, indices))
    assert hp.build_stencils(team.part(points), 7, order=order, bandwidth=True, **team.options).bandwidth == widths


def path(order, side, dims=2):
    return (hp.build_stencils(lattice(side, dims), 1, box=1, order=order).points * side).astype(int)


def test_curves_have_their_shapes():
    assert path("z", 2).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert path("u", 2).tolist() == [[0, 0], [0, 1], [1, 1], [1, 0]]
    assert path("x", 2).tolist() == [[0, 0], [1, 1], [1, 0], [0, 1]]
    assert path("raster", 8).tolist() == [[i, j] for i in range(8) for j in range(8)]
    assert path("z4", 16)[:17].tolist() == [*([i, j] for i in range(4) for j in range(4)), [0, 4]]
    for steps in (path("hilbert", 16), path("hilbert", 8, 3), path("hilbert", 8, 1), path("u", 2, 3)):
        assert (abs(np.diff(steps, axis=0)).sum(axis=1) == 1).all()


def test_rcm_narrows_the_band():
    before, after = hp.build_stencils(cloud("uniform", 4000, 2), 9, order="rcm", bandwidth=True).bandwidth
    assert after < before / 10


@pytest.mark.rerun(k=21)
@pytest.mark.parametrize(("dims", "degree", "k"), [(1, 4, 7), (2, 3, 21), (2, 2, 6), (3, 2, 25)])
def test_weights_solve_the_saddle_system(team, dims, degree, k):
    points = lattice(round(130 ** (1 / dims)), dims)
    points += cloud("uniform", len(points), dims) * 0.6 / len(points) ** (1 / dims)
    names = [*("dx", "dy", "dz")[:dims], "laplacian"]
    indices, *weights = stencils(team, points, k, ["indices", *names], operators=names, degree=degree)
    powers = np.array([each for each in itertools.product(range(degree + 1), repeat=dims) if sum(each) <= degree])
    for row, offsets in enumerate(points[indices] - points[:, None]):
        monomials, radii = (offsets[:, None] ** powers).prod(axis=2), np.linalg.norm(offsets, axis=1)
        splines = np.linalg.norm(offsets[:, None] - offsets, axis=2) ** 3
        system = np.block([[splines, monomials], [monomials.T, np.zeros((len(powers),) * 2)]])
        targets = [
            np.append(-3 * radii * offsets[:, axis], (powers == np.eye(dims)[axis]).all(axis=1)) for axis in range(dims)
        ]
        targets.append(np.append(3 * (dims + 1) * radii, 2 * ((powers.sum(axis=1) == 2) & (powers.max(axis=1) == 2))))
        for found, target in zip(weights, targets):
            assert_allclose(found[row] @ monomials, target[k:], atol=1e-8)
            assert_allclose(found[row], np.linalg.solve(system, target)[:k], atol=1e-7 * abs(found[row]).max())


def test_periodic_weights_differentiate_a_wave():
    points = (lattice(40, 2) + cloud("uniform", 1600, 2) / 100) % 1
    result = hp.build_stencils(points, 30, box=1, periodic=True, order="hilbert", operators=["dx"], degree=4)
    phase = 2 * np.pi * result.points[:, 0]
    assert_allclose(result.matrix("dx") @ np.sin(phase), 2 * np.pi * np.cos(phase), atol=2e-3)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (cloud("uniform", 5), {"k": 6}, "only 5 nodes"),
        (cloud("uniform", 5), {"k": 0}, "at least 1"),
        (np.zeros((0, 2)), {}, "no particles"),
        (np.zeros((20, 4)), {}, "shape"),
        (np.full((20, 2), np.nan), {}, "row 0 .* NaN"),
        (cloud("coplanar", 50), {"operators": ["dx"]}, "50 stencils are singular"),
        (np.outer(np.arange(30), [1, 2]), {"operators": ["dx"]}, "30 stencils are singular"),
        (
            np.array([*range(40), 39.0]),
            {"k": 4, "operators": ["dx"]},
            "3 stencils are singular, at the input rows 38, 39, 40:",
        ),
        (np.ones((40, 2)), {"operators": ["dx"]}, "40 stencils are singular"),
        (cloud("uniform", 50, 2), {"operators": ["dz"]}, "more than 2 dimensions"),
        (cloud("uniform", 50), {"operators": ["dx"], "degree": 3}, "need k from 20"),
    ],
)
def test_bad_input(team, points, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.build_stencils(team.part(points), **({"k": 12} | options), **team.options)
