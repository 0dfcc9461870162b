"""The kernels whose work a GPU's warps share, on inputs that fill their lists or tie, against independent answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull, Voronoi, cKDTree

import hpcparticles as hp

RANDOM = np.random.default_rng(5).random((1200, 3))
CLOUDS = {
    "uniform": RANDOM,
    "clump": np.concatenate([RANDOM[:200], 0.3 + 0.01 * RANDOM[200:]]),
    "lattice": np.argwhere(np.ones((9, 10, 11))) / 16,
}


@pytest.mark.rerun(k=7)
@pytest.mark.parametrize("k", [1, 7, 50])
@pytest.mark.parametrize("name", CLOUDS)
def test_neighbors_of_nodes_and_of_other_points(team, name, k):
    points = CLOUDS[name]
    for centers in (points, points[::-1] + 1 / 32):
        found = (
            hp.build_stencils(team.part(points), k, **team.options)
            if centers is points
            else hp.query_nearest(team.part(points), team.part(centers), k, **team.options)
        )
        offsets = (centers[:, None] - points) ** 2
        expected = np.argsort(offsets[..., 0] + offsets[..., 1] + offsets[..., 2], kind="stable")[:, :k]
        assert_array_equal(team.join(found.indices), expected)


@pytest.mark.rerun(name="clump")
@pytest.mark.parametrize("name", ["uniform", "clump"])
def test_owners_on_a_grid_of_odd_sizes(team, name):
    points, shape = CLOUDS[name], np.array([19, 26, 13])
    owners = cKDTree(points).query((np.argwhere(np.ones(shape)) + 0.5) / shape)[1]
    masses = np.bincount(owners, minlength=len(points)).astype(float) * np.arange(len(points))
    found = hp.estimate_density(team.part(points), shape, box=1, masses=team.part(masses), **team.options)
    assert_allclose(team.join(found.values).ravel() / shape.prod(), owners, atol=1e-9)


@pytest.mark.rerun(k=32)
@pytest.mark.rerun(k=80)
@pytest.mark.parametrize(("k", "degree"), [(12, 2), (32, 4), (45, 4), (80, 3)])
def test_weights_in_registers_and_in_shared_and_global_memory(team, k, degree):
    x, y = (nodes := RANDOM[:100, :2]).T
    found = hp.build_stencils(team.part(nodes), k, operators=["laplacian"], degree=degree, **team.options)
    values = (x**2 + 3 * x * y + 2 * y**2)[team.join(found.indices)]
    assert_allclose((team.join(found.operators["laplacian"]) * values).sum(axis=1), 6, rtol=1e-7)


@pytest.mark.rerun
def test_forces_among_crowded_dots(team):
    dots = np.concatenate([RANDOM[:700, :2] * 30, 11 + RANDOM[700:, :2]])
    offsets = dots[:, None] - dots
    expected = (offsets / np.maximum((offsets**2).sum(axis=2, keepdims=True), 1e-99)).sum(axis=1)
    found = hp.Repulsion(30, len(dots), tolerance=1e-5, **team.options)(team.part(dots))
    assert_allclose(team.join(found), expected, atol=0.01)


SHELL = RANDOM[:150] - 0.5
CELLS = {
    "clump": CLOUDS["clump"][100:400],
    "lattice": (np.argwhere(np.ones((4, 5, 6))) + 0.5) / [4, 5, 6],
    # The center's cell outgrows the memory that a team shares.
    "shell": np.concatenate([[[0.5] * 3], 0.5 + 0.4 * SHELL / np.linalg.norm(SHELL, axis=1, keepdims=True)]),
}


def mirrored_volumes(points):
    """By Qhull, with the walls of the unit box as mirrors."""
    images = [np.where(np.arange(3) == axis, 2 * wall - points, points) for axis in range(3) for wall in (0, 1)]
    diagram = Voronoi(np.concatenate([points, *images]))
    regions = (diagram.regions[region] for region in diagram.point_region[: len(points)])
    return np.array([ConvexHull(diagram.vertices[region]).volume for region in regions])


@pytest.mark.rerun(name=next(iter(CELLS)))
@pytest.mark.parametrize("name", CELLS)
def test_cells_and_their_exact_deposits(team, name):
    points = CELLS[name]
    volumes = mirrored_volumes(points)
    assert_allclose(team.join(hp.tessellate(team.part(points), box=1, **team.options).volumes), volumes, rtol=1e-7)
    found = hp.estimate_density(team.part(points), 14, box=1, masses=team.part(volumes), method="exact", **team.options)
    assert_allclose(team.join(found.values), 1, rtol=1e-7)
