import numpy as np
import pytest
from clouds import KINDS, cloud, lattice
from maps import cell_masses, masses_for
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, Delaunay, HalfspaceIntersection

import hpcparticles as hp


def clipped_mass(corners, densities, lo, hi):
    """Of a tetrahedron within a box, by Qhull."""
    planes = np.r_[ConvexHull(corners).equations, np.c_[np.eye(3), -hi], np.c_[-np.eye(3), lo]]
    inside = linprog([0, 0, 0, -1], np.c_[planes[:, :3], np.ones(10)], -planes[:, 3], bounds=[(None, None)] * 4).x
    if inside[3] < 1e-7:
        return 0.0
    vertices = HalfspaceIntersection(planes, inside[:3]).intersections
    parts = vertices[ConvexHull(vertices).simplices] - inside[:3]
    field = np.linalg.solve(np.c_[corners, np.ones(4)], densities)
    return np.abs(np.linalg.det(parts)) / 6 @ ((parts.sum(axis=1) / 4 + inside[:3]) @ field[:3] + field[3])


def test_voxels_hold_the_exact_means(team):
    points, shape = cloud("uniform", 9), np.array([3, 2, 4])

    def expected():
        simplices, grid = Delaunay(points).simplices, np.zeros(shape)
        sizes = np.abs(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])) / 6
        densities = 4 * masses_for(points) / np.bincount(simplices.ravel(), sizes.repeat(4))
        for index in np.ndindex(*shape):
            grid[index] = sum(
                clipped_mass(points[each], densities[each], index / shape, (index + np.ones(3)) / shape)
                for each in simplices
            )
        return grid

    assert_allclose(
        cell_masses(team, points, shape, masses_for(points), method="dtfe", box=1), team.once(expected), atol=1e-9
    )


@pytest.mark.parametrize("kind", KINDS)
def test_mass_is_kept_and_projections_are_sums(team, kind):
    points, options = cloud(kind, 150), {"method": "dtfe", "box": 1, "periodic": True}
    grid = cell_masses(team, points, (7, 5, 6), masses_for(points), blocks=4, **options)
    assert_allclose(grid.sum(), masses_for(points).sum(), rtol=1e-12)
    assert_allclose(
        cell_masses(team, points, (7, 5, 6), masses_for(points), project="y", **options), grid.sum(axis=1), atol=1e-11
    )


def test_a_lattice_is_flat(team):
    assert_allclose(cell_masses(team, lattice(6), 7, method="dtfe", box=1, periodic=True), 6**3 / 7**3)


@pytest.mark.parametrize("periodic", [False, True])
def test_windows_and_views_are_parts_of_the_whole(team, periodic):
    points, options = cloud("uniform", 20_000), {"method": "dtfe", "box": 1, "periodic": periodic}
    whole = team.once(lambda: hp.estimate_density(points, 20, **options).values / 20**3)
    assert_allclose(cell_masses(team, points, 2, window=(0.45, 0.55), **options), whole[9:11, 9:11, 9:11], atol=1e-10)
    corner = np.roll(whole if periodic else np.pad(whole, (0, 2)), 2, (0, 1, 2))[:4, :4, :4].sum(axis=2)
    assert_allclose(
        cell_masses(team, points, 4, center=(0, 0, 0), width=0.2, project="z", **options), corner, atol=1e-10
    )


def test_an_oblique_view_has_the_mass_of_its_volume():
    image = hp.estimate_density(
        lattice(8), 9, method="dtfe", box=1, periodic=True, width=0.9, depth=1.3, project=(1, 2, 3)
    )
    assert_allclose(image.values, 512 * 1.3)


@pytest.mark.parametrize("side", [7, 300])
def test_one_tetrahedron_casts_its_exact_shadow(side):
    """Its thickness is 1 - x - y, so each pixel under it holds the value at its center, and none beside it any."""
    image = hp.estimate_density(np.r_[np.zeros((1, 3)), np.eye(3)], side, method="dtfe", project="z").values
    steps = np.indices(image.shape).sum(axis=0)
    assert_allclose(image[steps < side - 1], 24 * (1 - (steps[steps < side - 1] + 1) / side), rtol=1e-9)
    assert_allclose(image[steps == side - 1], 4 / side, rtol=1e-9)
    assert not image[steps >= side].any()
