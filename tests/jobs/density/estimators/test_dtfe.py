import itertools

import numpy as np
import pytest
from clouds import KINDS, cloud, lattice
from maps import cell_masses, masses_for
from numpy.testing import assert_allclose
from scipy.interpolate import LinearNDInterpolator
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection
from scipy.spatial.distance import cdist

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


def sizes_of(points, simplices):
    return np.abs(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])) / 6


def with_wall_vertices(points):
    """In the unit box, by brute force: all vertices, and the particle of each."""
    vertices, parents = [], []
    for levels in itertools.product([np.nan, 0, 1], repeat=3):
        feet = np.where(np.isnan(levels), points, levels)
        rows = np.flatnonzero(cdist(feet, points).argmin(axis=1) == np.arange(len(points)))
        vertices.append(feet[rows])
        parents.append(rows)
    return np.concatenate(vertices), np.concatenate(parents)


def test_voxels_hold_the_exact_means(team):
    points, shape = cloud("uniform", 4), np.array([2, 1, 3])

    def expected():
        vertices, parents = with_wall_vertices(points)
        simplices, grid = hp.triangulate(vertices).simplices, np.zeros(shape)  # Qhull breaks ties in another way
        stars = np.bincount(parents[simplices].ravel(), sizes_of(vertices, simplices).repeat(4))
        densities = (4 * masses_for(points) / stars)[parents]
        for index in np.ndindex(*shape):
            grid[index] = sum(
                clipped_mass(vertices[each], densities[each], index / shape, (index + np.ones(3)) / shape)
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
def test_a_linear_field_gives_its_value_at_each_pixels_center(side):
    """Particles at the box's corners, with masses in proportion to their stars."""
    points = 2 * lattice(2, offset=0)
    simplices = hp.triangulate(points).simplices
    stars = np.bincount(simplices.ravel(), sizes_of(points, simplices).repeat(4))
    masses = (1 + points @ [1, 2, 4]) * stars / 4
    image = hp.estimate_density(points, side, masses=masses, method="dtfe", project="z").values
    centers = (np.arange(side) + 0.5) / side
    assert_allclose(image, 3 + centers[:, None] + 2 * centers, rtol=1e-9)


@pytest.mark.rerun(kind="uniform", periodic=(True, False, True))
@pytest.mark.parametrize("periodic", [False, (True, False, True), (False, False, True)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_field_fills_an_open_box_the_same_way_on_any_blocks(team, kind, periodic):
    points, options = cloud(kind, 150), {"method": "dtfe", "box": 1, "periodic": periodic}
    grid = cell_masses(team, points, 5, blocks=5, **options)
    assert grid.min() > 0
    assert_allclose(grid.sum(), len(points), rtol=1e-12)
    assert_allclose(grid, hp.estimate_density(points, 5, **options).values / 5**3, rtol=1e-9)


def test_uniform_points_are_flat_up_to_the_walls():
    grid = hp.estimate_density(cloud("uniform", 16**3), 16, method="dtfe", box=1).values / 16**3
    at_walls = np.mean([np.take(grid, [0, -1], axis).mean() for axis in range(3)])
    assert at_walls == pytest.approx(1, abs=0.04)


@pytest.mark.rerun(project="y")
@pytest.mark.parametrize("project", [None, "y"])
def test_several_means_equal_their_weighted_maps(project):
    points, options = cloud("clustered", 300), {"method": "dtfe", "box": 1, "project": project}
    fields = {"a": points[:, 0], "b": 2 + np.sin(9 * points[:, 1])}
    together = hp.estimate_density(points, 9, mean=fields, blocks=3, **options)
    for name, field in fields.items():
        weighted = hp.estimate_density(points, 9, masses=field, **options).values
        assert_allclose(together.fields[name] * together.values, weighted, rtol=1e-9)


def pixel_centers(image):
    grid = image._grid()
    lines = [
        origin + (np.arange(count) + 0.5) * step for origin, step, count in zip(grid.origin, grid.spacing, grid.shape)
    ]
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1) @ grid.axes[:2]


@pytest.mark.rerun(sight=(1, 2, 3))
@pytest.mark.parametrize("sight", ["x", "z", (1, 2, 3)])
def test_a_slice_has_the_linear_field_at_each_pixel(team, sight):
    points, center = cloud("uniform", 60), np.array([0.9, 0.4, 0.02])
    masses, found = masses_for(points), hp.triangulate(points, box=1, periodic=True)
    corners = points[found.simplices] + found.images
    sizes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    densities = 4 * masses / np.bincount(found.simplices.ravel(), sizes.repeat(4))
    images = (lattice(3, offset=0) * 3 - 1)[:, None] + points
    field = LinearNDInterpolator(images.reshape(-1, 3), np.tile(np.c_[densities, densities * points[:, 0]], (27, 1)))
    options = {"slice": sight, "center": center, "width": 1.5, "method": "dtfe", "box": 1, "periodic": True}
    image = hp.estimate_density(
        team.part(points),
        24,
        masses=team.part(masses),
        mean={"x": team.part(points[:, 0])},
        blocks=3,
        **options,
        **team.options,
    )
    normal = np.cross(*image._grid().axes[:2])
    expected = field((pixel_centers(image) + normal * (normal @ center)) % 1)
    assert_allclose(team.join(image.values), expected[..., 0], rtol=1e-8)
    assert_allclose(team.join(image.fields["x"]), expected[..., 1] / expected[..., 0], rtol=1e-8)


@pytest.mark.parametrize(
    ("sight", "periodic", "height"), [("z", True, 0.25), ((1, 1, 0), True, 0.5), ("z", False, 0), ("z", False, 1)]
)
def test_a_slice_takes_each_pixel_on_the_faces_of_a_lattice_once(team, sight, periodic, height):
    options = {"slice": sight, "center": [0.5, 0.5, height], "width": 1, "box": 1, "periodic": periodic, **team.options}
    image = hp.estimate_density(team.part(lattice(4)), 12, method="dtfe", blocks=5, **options)
    if periodic:
        assert_allclose(team.join(image.values), 64)
    else:  # ties give the particles at a wall unlike stars
        assert_allclose(team.join(image.values), 64, rtol=0.6)
