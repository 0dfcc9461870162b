import itertools

import numpy as np
import oracles
import pytest
from clouds import cloud, lattice
from maps import both_boxes, cell_masses, masses_for
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree

import hpcparticles as hp

SIZE = np.array([1.0, 2.0, 0.5])
BOX = (np.zeros(3), SIZE)
SHAPES = {"gaussian": {"method": "sph"}, "cubic": {"method": "sph", "kernel": "cubic"}, "cube": {"method": "acic"}}
VOLUMES = {"gaussian": 1.453959, "cubic": np.pi / 8}
PROFILES = {
    "gaussian": lambda q: np.exp(-2 * q**2),
    "cubic": lambda q: np.where(q < 0.5, 1 - 6 * q**2 + 6 * q**3, 2 * (1 - q) ** 3),
}


def radii_among_images(points, size, periodic, neighbors, norm=2):
    sides = [(0,) if wraps else (-1, 0, 1) for wraps in np.broadcast_to(periodic, 3)]
    images = [np.where(side, (np.array(side) + 1) * size - points, points) for side in itertools.product(*sides)]
    tree = cKDTree(np.vstack(images), boxsize=size * periodic if np.any(periodic) else None)
    return tree.query(points, [min(neighbors, len(points))], p=norm)[0][:, 0]


def plain_masses(points, masses, shape, periodic, kernel, neighbors):
    points = points % SIZE if periodic else points
    radii = radii_among_images(points, SIZE, periodic, neighbors, np.inf if kernel == "cube" else 2)
    spacing, grid = SIZE / shape, np.zeros(shape)
    for point, mass, radius in zip(points, masses, radii):
        indices = [np.arange(int((x - radius) / h) - 2, int((x + radius) / h) + 3) for x, h in zip(point, spacing)]
        offsets = [(index + 0.5) * h - x for index, h, x in zip(indices, spacing, point)]
        if kernel == "cube":
            overlaps = [
                np.maximum(np.minimum(offset + h / 2, half) - np.maximum(offset - h / 2, -half), 0)
                for offset, h, half in zip(offsets, spacing, np.maximum(radius, spacing / 2))
            ]
            weights = np.einsum("i,j,k", *overlaps)
        else:
            distances = np.sqrt(sum(np.meshgrid(*(offset**2 for offset in offsets), indexing="ij")))
            weights = np.where(distances < radius, PROFILES[kernel](distances / max(radius, 1e-50)), 0)
        if weights.any():
            oracles.add_folded(grid, indices, mass * weights / weights.sum(), periodic, mirrored=True)
        else:
            grid += oracles.spline_masses(point[None], [mass], shape, SIZE, periodic)
    return grid


@pytest.mark.rerun(kind="walls", periodic=False)
@both_boxes
@pytest.mark.parametrize("kind", ["uniform", "clustered", "duplicates", "walls", "few"])
@pytest.mark.parametrize("kernel", SHAPES)
def test_adaptive_estimators_equal_plain_ones(team, kernel, kind, periodic):
    points, shape = cloud(kind, 150) * SIZE, (9, 14, 6)
    masses = masses_for(points)
    expected = team.once(lambda: plain_masses(points, masses, shape, periodic, kernel, 4))
    options = {"box": BOX, "periodic": periodic, "neighbors": 4, **SHAPES[kernel]}
    assert_allclose(cell_masses(team, points, shape, masses, blocks=5, **options), expected, rtol=1e-9, atol=1e-13)
    for axis in range(3) if kernel != "cubic" else ():
        found = cell_masses(team, points, shape, masses, project="xyz"[axis], **options)
        assert_allclose(found, expected.sum(axis), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("periodic", [False, True, (True, False, False)], ids=str)
@pytest.mark.parametrize("project", ["y", (1, 2, 3)], ids=str)
def test_lengths_are_those_among_the_mirror_images(team, periodic, project):
    points = np.vstack([cloud("clustered", 1500), cloud("walls", 100)])
    lengths = radii_among_images(np.where(periodic, points % 1, points), np.ones(3), periodic, 32)
    options = {"box": 1, "periodic": periodic, "project": project, **SHAPES["cubic"]}
    found = cell_masses(team, points, (90, 7, 150), blocks=3, **options)
    assert found.sum() == pytest.approx(len(points), rel=1e-12)
    given = cell_masses(team, points, (90, 7, 150), smoothing=team.part(lengths), **options)
    assert_allclose(found, given, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("kernel", SHAPES)
@pytest.mark.parametrize(
    "extent", [{}, {"project": "x"}, {"center": (0.25, 0.25, 0.75), "width": 0.5, "project": "z"}], ids=str
)
def test_a_lattice_is_the_same_at_walls_edges_and_corners_as_inside(team, kernel, extent):
    options = {"box": 1, "neighbors": 30, **SHAPES[kernel], **extent}
    found = cell_masses(team, lattice(8), 4 if "width" in extent else 8, blocks=3, **options)
    assert_allclose(found, found.mean(), rtol=1e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "cubic"])
@pytest.mark.parametrize("radius", [0.1, 0.49])
def test_sph_kernels_of_many_cells_keep_their_mass(kernel, radius):
    point = [[0.503, 0.4981, 0.5017]]
    found = hp.estimate_density(point, [200, 206, 210], box=1, smoothing=radius, **SHAPES[kernel])
    assert found.values.mean() == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize("kernel", VOLUMES)
@pytest.mark.parametrize("periodic", [False, True])
def test_a_view_far_narrower_than_the_kernel_has_its_value(kernel, periodic):
    view = {"center": (0.5, 0.5, 0.6), "width": 1e-7, "box": 1, "periodic": periodic}
    found = hp.estimate_density([[0.5, 0.5, 0.5]], 3, smoothing=0.3, **view, **SHAPES[kernel])
    assert_allclose(found.values, PROFILES[kernel](np.array(1 / 3)) / VOLUMES[kernel] / 0.3**3, rtol=1e-5)


def test_smoothing_far_wider_than_the_box_is_refused(team):
    points = cloud("uniform", 50)
    with pytest.raises(hp.InputError, match="far wider than the box"):
        cell_masses(team, points, 8, box=1, method="sph", smoothing=50)
    lengths = np.r_[5, np.full(49, 0.1)]
    found = cell_masses(team, points, 8, box=1, method="sph", smoothing=team.part(lengths), project="z")
    assert found.sum() == pytest.approx(50, rel=1e-12)


@pytest.mark.rerun(kernel="cubic", project="y")
@pytest.mark.parametrize("kernel", [*SHAPES, "tsc"])
@pytest.mark.parametrize("project", [None, "y"])
def test_maps_of_one_pass_equal_those_made_singly(team, kernel, project):
    points = cloud("clustered", 200)
    own = team.part(points) - 0.5
    options = {"box": 1, "project": project, "blocks": 3, **SHAPES.get(kernel, {"method": kernel}), **team.options}
    grid = 70 if project else 9
    together = hp.estimate_density(own + 0.5, grid, weight={"a": own[:, 0], "b": own[:, 1]}, **options)
    for found, weight in zip([together.values, *together.fields.values()], [None, own[:, 0], own[:, 1]], strict=True):
        assert_allclose(found, hp.estimate_density(own + 0.5, grid, weight=weight, **options).values, atol=1e-9)


@pytest.mark.rerun(method="ngp", size=67.77, periodic=True)
@pytest.mark.parametrize("method", ["ngp", "cic", "tsc"])
@pytest.mark.parametrize(("size", "offset"), [(67.77, 0), (0.3, 0), (0.7, 0.5)])
@both_boxes
def test_particles_on_borders_land_in_the_same_cells_on_any_blocks(team, method, size, offset, periodic):
    points = (np.indices((20, 20, 20)).reshape(3, -1).T + offset) * (size / 20)
    options = {"box": size, "periodic": periodic, "method": method}
    alone = hp.estimate_density(points, 20, blocks=1, backend="cpu", threads=1, **options)
    assert_allclose(cell_masses(team, points, 20, blocks=6, **options), alone.values * (size / 20) ** 3, atol=1e-12)


@pytest.mark.parametrize(
    ("smoothing", "kernel", "ran"),
    [("SmoothingLength", None, "cubic"), ("SmoothingLength", "gaussian", "gaussian"), (0.3, None, "gaussian")],
)
def test_a_simulations_lengths_get_the_cubic_spline(smoothing, kernel, ran):
    particles = hp.Particles(np.full((1, 3), 0.5), fields={"SmoothingLength": np.array([0.3])})
    found = hp.estimate_density(particles, 33, box=1, method="sph", smoothing=smoothing, kernel=kernel)
    assert found.parameters["kernel"] == ran
    assert found.values.max() == pytest.approx(1 / VOLUMES[ran] / 0.3**3, rel=0.01)
