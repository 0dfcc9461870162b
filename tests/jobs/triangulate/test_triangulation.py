from fractions import Fraction

import numpy as np
import pytest
from clouds import KINDS, cloud, lattice, thin_shape
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, Delaunay

import hpcparticles as hp
from hpcparticles.backend import CpuBackend
from hpcparticles.jobs.triangulate.triangulation import HEADERS, BlockTriangulation

both_dims = pytest.mark.parametrize("dims", [2, 3])


def as_set(simplices):
    return sorted(np.sort(simplices, axis=1).tolist())


def volumes(corners):
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / (2 if corners.shape[2] == 2 else 6)


@pytest.mark.rerun(kind="clustered")
@both_dims
@pytest.mark.parametrize("kind", ["uniform", "clustered", "corner"])
def test_simplices_equal_qhulls(team, kind, dims):
    points = cloud(kind, 500, dims)
    points = points[np.abs(points - 0.4).max(axis=1) > 1e-3]  # nearer together, Qhull's own rounding decides
    result = hp.triangulate(team.part(points), blocks=5, **team.options)
    assert as_set(team.join(result.simplices)) == as_set(Delaunay(points).simplices)


@both_dims
def test_a_periodic_box_equals_the_middle_of_its_copies(team, dims):
    points = cloud("uniform", 80, dims)
    copies = (points + lattice(3, dims, -1)[:, None] * 3).reshape(-1, dims)
    whole = Delaunay(copies).simplices
    middle = whole[(np.floor(copies[whole].mean(axis=1)) == 0).all(axis=1)] % len(points)
    result = hp.triangulate(team.part(points), box=1, periodic=True, **team.options)
    assert as_set(team.join(result.simplices)) == as_set(middle)


@pytest.mark.rerun(kind="lattice", periodic=True, dims=3)
@both_dims
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_hard_inputs_fill_their_hull_the_same_way_on_any_blocks(team, kind, periodic, dims):
    points, options = 0.3 * cloud(kind, 200, dims), {"box": 0.3, "periodic": periodic}
    if kind in ("few", "coplanar") and not periodic:
        with pytest.raises(hp.InputError, match="at least" if kind == "few" else "in one"):
            hp.triangulate(team.part(points), **options, **team.options)
        return
    alone, split = (
        hp.triangulate(points, **options),
        hp.triangulate(team.part(points), blocks=6, **options, **team.options),
    )
    assert sorted(team.join(split.simplices).tolist()) == sorted(alone.simplices.tolist())
    sizes = volumes(alone.positions[alone.simplices] + (0.3 * alone.images if periodic else 0))
    assert sizes.min() > -1e-17
    assert_allclose(sizes.sum(), 0.3**dims if periodic else ConvexHull(points).volume)


def test_every_circle_of_a_rounded_lattice_is_empty_in_exact_arithmetic():
    rotation = np.array([[0.6, 0.8], [-0.8, 0.6]])
    points = lattice(6, 2) @ rotation + 1000
    exact = np.vectorize(Fraction)(points)
    for corners in exact[hp.triangulate(points).simplices]:
        a, b, c = (corner - exact for corner in corners)
        lifted = sum(
            (p**2).sum(axis=1) * (q[:, 0] * r[:, 1] - q[:, 1] * r[:, 0])
            for p, q, r in ((a, b, c), (b, c, a), (c, a, b))
        )
        assert lifted.max() <= 0


@pytest.mark.parametrize("points", [thin_shape("shell", 24), 0.7 + 0.3 * lattice(3)], ids=["shell", "lattice"])
def test_every_sphere_is_empty_in_exact_arithmetic(points):
    exact = np.vectorize(Fraction)(points)
    for corners in exact[hp.triangulate(points).simplices]:
        a, b, c = corners[1:] - corners[0]
        volume, offsets = a @ np.cross(b, c), exact - corners[0]
        center = (a @ a * np.cross(b, c) + b @ b * np.cross(c, a) + c @ c * np.cross(a, b)) / (2 * volume)
        assert volume > 0
        assert ((offsets**2).sum(axis=1) - 2 * offsets @ center).min() >= 0


@pytest.mark.parametrize(("kind", "count"), [("sheet", 2000), ("line", 600), ("tilted ring", 200), ("shell", 1500)])
def test_thin_shapes_fill_a_periodic_box(team, kind, count):
    points, options = thin_shape(kind, count), {"box": 1, "periodic": True}
    alone = team.once(lambda: hp.triangulate(points, **options))
    split = hp.triangulate(team.part(points), blocks=4, **options, **team.options)
    assert sorted(team.join(split.simplices).tolist()) == sorted(alone.simplices.tolist())
    assert_allclose(abs(volumes(alone.positions[alone.simplices] + alone.images)).sum(), 1)


@pytest.mark.parametrize("kind", ["shell", "helix", "clumps", "tube"])
def test_thin_shapes_on_many_blocks(kind):
    points = thin_shape(kind, 600)
    alone, split = (hp.triangulate(points, blocks=blocks).simplices for blocks in (1, 9))
    assert as_set(alone) == as_set(split)
    assert_allclose(volumes(points[alone]).sum(), ConvexHull(points).volume)


def test_a_plane_is_refused_although_rounding_gives_it_a_thickness():
    with pytest.raises(hp.InputError, match="one plane"):
        hp.triangulate(thin_shape("sheet", 500))


def test_skew_lines_are_refused_by_name():
    along = np.linspace(-1, 1, 20_000)[:, None]
    with pytest.raises(hp.InputError, match="skew lines"):
        hp.triangulate(np.r_[along * [1, 0, 0], along * [0, 1, 0] + [0, 0, 1]], threads=1)


@pytest.mark.rerun
def test_a_cavity_of_thousands_of_simplices():
    triangulation = BlockTriangulation(CpuBackend(), 3, 3001)
    triangulation.add(thin_shape("shell", 3000), np.arange(3000))
    triangulation.add(np.full((1, 3), 0.5), np.array([3000]))
    simplices = triangulation.simplices_by_row()
    assert len(simplices) == 2 * 3000 - 4  # one on each face of the hull
    assert (simplices == 3000).any(axis=1).all()


@pytest.mark.parametrize("most", [3000, 5000], ids=["at once", "while it grows"])
def test_a_block_with_more_simplices_than_links_can_name_is_refused(monkeypatch, most):
    along = np.linspace(-1, 1, 300)[:, None]
    monkeypatch.setattr(HEADERS, "MOST_SIMPLICES", most)
    with pytest.raises(hp.InputError, match="more `blocks`"):
        hp.triangulate(np.r_[along * [1, 0, 0], along * [0, 1, 0] + [0, 0, 1]], blocks=1)
