"""Stencils and queries beside three k-d trees, and what the orderings do for SpMV."""

from __future__ import annotations

import itertools
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from halos import clustered
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.density.evaluation import models
from hpcparticles.jobs.stencils.ordering import ORDERS

K = 50
KINDS = ("uniform", "clustered")
SIZES = {10**4: "10⁴", 10**5: "10⁵", 10**6: "10⁶"}


def beside_trees(case: str, points: np.ndarray) -> Row:
    import napf
    from pykdtree.kdtree import KDTree

    ours, distances = timed(lambda: hp.build_stencils(points, K, **ONE_THREAD).distances)
    expected, times = distances[::97].copy(), {}
    del distances
    peers = {
        "cKDTree": lambda: cKDTree(points, balanced_tree=False).query(points, K)[0][::97],
        "pykdtree": lambda: KDTree(points).query(points, K)[0][::97],
        "nanoflann (napf)": lambda: np.sqrt(napf.KDT(points, nthread=1).knn_search(points, K, nthread=1)[0][::97]),
    }
    for name, peer in peers.items():
        times[name], found = timed(peer)
        assert_allclose(found, expected, rtol=1e-12)
    return Row(f"stencils, k = {K}, {case}", ours, *min(times.items(), key=lambda pair: pair[1]))


def neighbors() -> Iterator[Row]:
    for model in ("uniform", "cnfw"):
        points = models.sample(model, slice(0, 10**6))
        yield beside_trees(f"10⁶ {model}, sorted", hp.build_stencils(points, 1, order="hilbert").points)
    yield from grid_beside_tree()


def grid_beside_tree() -> Iterator[Row]:
    """The thesis's fixed grid, where the nodes are spread evenly enough for it."""
    for count, dims in ((10**4, 3), (10**6, 3), (10**6, 2)):
        points = hp.build_stencils(np.random.default_rng(0).random((count, dims)), 1, order="hilbert").points

        def sampled(search: str, points: np.ndarray = points) -> np.ndarray:
            return hp.build_stencils(points, K, search=search, **ONE_THREAD).indices[::97].copy()

        grid, found = timed(partial(sampled, "grid"))
        tree, expected = timed(partial(sampled, "tree"))
        assert_array_equal(found, expected)
        yield Row(f"stencils by the fixed grid, k = {K}, {SIZES[count]} uniform in {dims}D", grid, "our tree", tree)


def clumps() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    points = rng.random((100, 3)).repeat(10**4, axis=0) + 1e-3 * rng.normal(size=(10**6, 3))
    yield beside_trees("10⁶ in 100 tight clumps, sorted", hp.build_stencils(points, 1, order="hilbert").points)


def cloud(kind: str, count: int) -> np.ndarray:
    return np.random.default_rng(0).random((count, 3)) if kind == "uniform" else clustered(count)


def queries() -> Iterator[Row]:
    yield from nearest()
    yield from small_searches()
    yield from queries_outside()
    yield from balls()


def nearest() -> Iterator[Row]:
    from pykdtree.kdtree import KDTree

    for count, kind in itertools.product((10**4, 10**6), KINDS):
        points, centers = (hp.build_stencils(half, 1, order="z").points for half in np.split(cloud(kind, 2 * count), 2))
        for k in (1, 8):
            ours, found = timed(partial(hp.query_nearest, points, centers, k, **ONE_THREAD))
            peer, expected = timed(lambda points=points, asked=(centers, k): KDTree(points).query(*asked)[0], budget=8)
            assert_allclose(found.distances.ravel(), expected.ravel(), rtol=1e-12)
            case = f"`query_nearest`, {SIZES[count]} among {SIZES[count]} {kind}, in tree order, k = {k}"
            yield Row(case, ours, "pykdtree", peer)


def small_searches(repeats: int = 100) -> Iterator[Row]:
    points, centers = np.random.default_rng(0).random((2, 500, 2))

    def in_a_loop(search: Callable[[bool], np.ndarray], periodic: bool) -> np.ndarray:
        return [search(periodic) for _ in range(repeats)][-1]

    def by_us(periodic: bool) -> np.ndarray:
        return hp.query_nearest(points, centers, 8, box=1, periodic=periodic, **ONE_THREAD).indices

    def by_scipy(periodic: bool) -> np.ndarray:
        return cKDTree(points, boxsize=1 if periodic else None).query(centers, 8)[1]

    for name, periodic in (("open", False), ("periodic", True)):
        ours, found = timed(partial(in_a_loop, by_us, periodic))
        peer, expected = timed(partial(in_a_loop, by_scipy, periodic))
        assert_array_equal(found, expected)
        yield Row(f"`query_nearest`, 500 among 500 in 2D, {name}, k = 8", ours / repeats, "cKDTree", peer / repeats)


def queries_outside() -> Iterator[Row]:
    """The square of points is rotated, so that the boxes of a tree fit its edge badly."""
    rng, rotation = np.random.default_rng(0), np.array([[0.92, 0.39], [-0.39, 0.92]])
    for count in (10**4, 10**6):
        points, inside = rng.random((2, count, 2))
        outside = (inside * [1, -0.3] - [0, 0.01]) @ rotation
        search = partial(hp.query_nearest, points @ rotation, k=8, **ONE_THREAD)
        ours, found = timed(partial(search, outside))
        assert_allclose(found.distances[::97], cKDTree(points @ rotation).query(outside[::97], 8)[0], rtol=1e-12)
        case = f"`query_nearest`, {SIZES[count]} beside as many points in 2D, k = 8"
        yield Row(case, ours, "ours among them", timed(partial(search, inside @ rotation))[0])


def balls() -> Iterator[Row]:
    def by_scipy(points: np.ndarray, radius: float) -> np.ndarray:
        tree = cKDTree(points)
        return tree.sparse_distance_matrix(tree, radius, output_type="ndarray")["v"]

    # In halos a ball holds far more than its share, so their radius is that of a tenth of a neighbor.
    cases = [(10**4, "uniform", 12), (10**6, "uniform", 12), (10**4, "uniform", 100), (10**5, "uniform", 100)]
    for count, kind, share in [*cases, (10**4, "clustered", 0.1), (10**6, "clustered", 0.1)]:
        points, radius = cloud(kind, count), (share / count / (4 * np.pi / 3)) ** (1 / 3)
        ours, found = timed(partial(hp.query_ball, points, radius, **ONE_THREAD))
        peer, expected = timed(partial(by_scipy, points, radius), budget=8)
        assert_allclose(np.sort(found.distances), np.sort(expected), rtol=1e-12)
        case = f"`query_ball`, {SIZES[count]} {kind}, {len(expected) / count:.0f} neighbors each"
        yield Row(case, ours, "cKDTree, unsorted", peer)


def other_inputs() -> Iterator[Row]:
    yield beside_trees("10⁶ uniform, shuffled", models.sample("uniform", slice(0, 10**6)))
    yield beside_trees("160³ lattice", np.indices((160,) * 3).reshape(3, -1).T.astype(float, order="C"))


def surfaces() -> Iterator[Row]:
    steps = np.arange(10**5) + 0.5
    z = 1 - 2 * steps / len(steps)
    angles = 2 * np.pi * (steps * (5**0.5 - 1) / 2 % 1)
    rings = np.sqrt(1 - z * z)
    points = np.column_stack([rings * np.cos(angles), rings * np.sin(angles), z])
    options = {"k": 50, "degree": 5, "operators": ["laplacian"], **ONE_THREAD}
    plane, _ = timed(lambda: hp.build_stencils(np.random.default_rng(0).random((10**5, 2)), **options))
    for surface in ("sphere", "estimate"):
        ours, found = timed(lambda surface=surface: hp.build_stencils(points, surface=surface, **options))
        assert_allclose(found.apply("laplacian", z), -2 * z, atol=1e-5)
        yield Row(
            f"Laplace-Beltrami weights, 10⁵ nodes, k = 50, degree 5, `{surface}`", ours, "ours in the plane", plane
        )


def products() -> Iterator[Row]:
    for count in (4096, 10**6):
        points = np.random.default_rng(0).random((count, 2))
        found = hp.build_stencils(points, 31, operators=["dx"], order="hilbert", **ONE_THREAD)
        matrix, values, repeats = found.matrix("dx"), found.points[:, 1] ** 3, 10**6 // count
        ours, mine = timed(lambda: [found.apply("dx", values) for _ in range(repeats)][-1])  # noqa: B023
        peer, theirs = timed(lambda: [matrix @ values for _ in range(repeats)][-1])  # noqa: B023
        assert_allclose(mine, theirs, atol=1e-9)
        yield Row(f"apply, {count:,} nodes, k = 31", ours / repeats, "SciPy's CSR product", peer / repeats)
    script = [sys.executable, Path(__file__).with_name("apply_steps.py")]
    apart = [subprocess.Popen([*script, str(10**6)], stdout=subprocess.PIPE) for _ in range(2)]
    peer = max(float(each.communicate()[0]) for each in apart)
    ours = float(subprocess.check_output(["mpiexec", "-n", "2", *script, str(2 * 10**6)]))
    yield Row("apply on two ranks, 10⁶ nodes each", ours, "two separate runs", peer)


def orderings() -> Iterator[Row]:
    points, vector, shuffled = models.sample("uniform", slice(0, 4 * 10**6)), np.ones(4 * 10**6), 0.0
    for order in ORDERS:
        indices = hp.build_stencils(points, 20, order=order, distances=False).indices
        matrix = csr_matrix((np.ones(indices.size), indices.ravel(), np.arange(len(indices) + 1) * 20))
        seconds, _ = timed(lambda matrix=matrix: matrix @ vector)
        shuffled = shuffled or seconds
        if order != "input":
            yield Row(f"SciPy SpMV, 4 × 10⁶ nodes, k = 20, {order} order", seconds, "shuffled nodes", shuffled)
