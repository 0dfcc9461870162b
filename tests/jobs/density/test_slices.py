import itertools

import numpy as np
import pytest
from clouds import cloud, lattice
from commands import hpcparticles
from maps import both_boxes, masses_for
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.density.plan import DensityPlanner

# As Dehnen and Aly (2012) give them, with their constants.
KERNELS = {
    "gaussian": lambda q: np.exp(-2 * q**2) / 1.4539565,
    "cubic": lambda q: 16 / np.pi * ((1 - q) ** 3 - 4 * np.maximum(0.5 - q, 0) ** 3),
    "quartic": lambda q: (
        5**6 / 512 / np.pi * ((1 - q) ** 4 - 5 * np.maximum(0.6 - q, 0) ** 4 + 10 * np.maximum(0.2 - q, 0) ** 4)
    ),
    "quintic": lambda q: (
        3**7 / 40 / np.pi * ((1 - q) ** 5 - 6 * np.maximum(2 / 3 - q, 0) ** 5 + 15 * np.maximum(1 / 3 - q, 0) ** 5)
    ),
    "wendland2": lambda q: 21 / 2 / np.pi * (1 - q) ** 4 * (1 + 4 * q),
    "wendland4": lambda q: 495 / 32 / np.pi * (1 - q) ** 6 * (1 + 6 * q + 35 / 3 * q**2),
    "wendland6": lambda q: 1365 / 64 / np.pi * (1 - q) ** 8 * (1 + 8 * q + 25 * q**2 + 32 * q**3),
}
PLANES = {
    "whole": {"slice": "y"},
    "window": {"slice": "x", "window": (0.1, 0.6), "center": (0.02, 0, 0)},
    "oblique": {"slice": (1, 2, 3)},
    "view": {"slice": (1, -2, 0.5), "center": (0.9, 0.2, 0.4), "width": 1.3},
    "wide": {"slice": "z", "center": (3.9, 0.2, 0.4), "width": 2.6},
}


def kernel_at(kernel, distances, reach):
    return np.where(distances < reach, KERNELS[kernel](np.minimum(distances / reach, 1)), 0) / reach**3


def pixel_centers(image):
    across = image.origin + (np.indices(image.shape).reshape(2, -1).T + 0.5) * image.spacing
    normal = np.cross(*image.axes)
    return across @ image.axes + normal * (normal @ image.center)


def in_unit_box(places, periodic):
    return (places % 1, 1) if periodic else (places, ((places >= 0) & (places < 1)).all(axis=1))


@pytest.mark.rerun(plane="window", periodic=True)
@both_boxes
@pytest.mark.parametrize("plane", PLANES)
def test_a_pixel_has_the_density_of_its_cell(team, plane, periodic):
    points = np.vstack([cloud("clustered", 300), cloud("uniform", 100)]) % 1
    masses, box = masses_for(points), {"box": 1, "periodic": periodic}
    own = {"masses": team.part(masses), "mean": {"x": team.part(points[:, 0])}}
    image = hp.estimate_density(team.part(points), 37, blocks=3, **own, **box, **PLANES[plane], **team.options)
    places, inside = in_unit_box(pixel_centers(image), periodic)
    owners = cKDTree(points, boxsize=1 if periodic else None).query(places)[1]
    densities = masses / hp.tessellate(points, backend="cpu", **box).volumes
    assert_allclose(team.join(image.values).ravel(), densities[owners] * inside, rtol=1e-8)
    assert_allclose(team.join(image.fields["x"]).ravel(), np.where(inside, points[owners, 0], np.nan), atol=1e-12)


@both_boxes
@pytest.mark.parametrize("height", [0, 0.5, 1])
def test_a_lattice_is_flat_in_a_plane_of_faces(team, periodic, height):
    options = {"box": 1, "periodic": periodic, "slice": "z", "center": (0, 0, height), **team.options}
    assert_allclose(team.join(hp.estimate_density(team.part(lattice(6)), 9, blocks=4, **options).values), 216)


def test_a_slice_of_many_particles_needs_only_those_near_it():
    points = cloud("uniform", 30_000)
    image = hp.estimate_density(points, 64, box=1, periodic=True, slice="z", center=(0, 0, 0.99), method="exact")
    owners = cKDTree(points, boxsize=1).query(pixel_centers(image))[1]
    assert_allclose(image.values.ravel(), 1 / hp.tessellate(points, box=1, periodic=True).volumes[owners], rtol=1e-8)


@pytest.mark.rerun(kernel="cubic", plane="oblique", periodic=False)
@both_boxes
@pytest.mark.parametrize(("kernel", "plane"), [*zip(KERNELS, itertools.cycle(PLANES)), ("cubic", "oblique")])
def test_a_pixel_has_the_sum_of_the_kernels(team, kernel, plane, periodic):
    points, lengths = cloud("uniform", 30), np.geomspace(0.05, 0.9, 30)
    masses = masses_for(points)
    options = {"box": 1, "periodic": periodic, "method": "sph", "kernel": kernel, **PLANES[plane], **team.options}
    options |= {"masses": team.part(masses), "smoothing": team.part(lengths)}
    image, exact = (hp.estimate_density(team.part(points), 23, tolerance=each, **options) for each in (None, 0))
    places, inside = in_unit_box(pixel_centers(image), periodic)
    expected = 0
    for step in itertools.product((-1, 0, 1), repeat=3):
        images = points + step if periodic else np.where(step, np.add(step, 1) - points, points)
        expected += kernel_at(kernel, np.linalg.norm(places[:, None] - images, axis=2), lengths) @ masses
    assert_allclose(team.join(exact.values).ravel(), expected * inside, rtol=1e-7, atol=1e-9)
    assert_allclose(team.join(image.values).ravel(), expected * inside, rtol=0, atol=1e-5 * expected.max())
    divided = hp.estimate_density(team.part(points), 23, blocks=5, **options)
    assert_allclose(divided.values, image.values, rtol=1e-12, atol=1e-15)


@pytest.mark.parametrize("method", ["tess", "exact", "dtfe", "sph"])
@pytest.mark.parametrize("depth", [1e-4, 1e-11])
def test_a_thin_projection_tends_to_the_slice(method, depth):
    view = {"box": 1, "center": (0.5, 0.45, 0.52), "width": 0.6, "method": method}
    points = cloud("uniform", 300)
    plane = hp.estimate_density(points, 96, slice=(1, 2, 3), **view)
    slab = hp.estimate_density(points, 96, project=(1, 2, 3), depth=depth, **view)
    assert np.median(abs(slab.values / depth / plane.values - 1)) < (0.02 if method == "sph" else 0.005)
    assert_allclose(slab.mass_out, plane.mass_out * depth, rtol=0.01)


@pytest.mark.rerun(kernel="wendland2", near=0.1, far=0.3, tolerance=1e-3)
@pytest.mark.parametrize(
    ("near", "far", "tolerance"),
    [(-1.5, 1.5, 1e-3), (-1.5, 1.5, 1e-4), (0.3, 0.301, 1e-3), (0.1, 0.3, 1e-3), (-0.2, 1.1, 1e-4)],
)
@pytest.mark.parametrize("kernel", list(KERNELS)[1:])
def test_a_projection_has_the_part_of_each_kernel_within_its_depth(team, kernel, near, far, tolerance):
    view = {"center": (0.01, 0.003, (near + far) / 2), "width": 2.2, "depth": far - near, "project": "z"}
    options = {"box": (-9, 9), "method": "sph", "kernel": kernel, "smoothing": 1, "tolerance": tolerance}
    image = hp.estimate_density(team.part(np.zeros((1, 3))), 190, **view, **options, **team.options)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    heights = (near + far + nodes * (far - near)) / 2
    radii = np.hypot(*pixel_centers(image)[95::190, :2].T)
    expected = kernel_at(kernel, np.hypot(radii[:, None], heights), 1) @ weights * (far - near) / 2
    assert_allclose(
        team.join(image.values)[:, 95], expected, rtol=0, atol=(1 if near < -1 else 2) * tolerance * expected.max()
    )
    share = quad(lambda z: quad(lambda r: 2 * np.pi * r * KERNELS[kernel](r), abs(z), 1)[0], max(near, -1), min(far, 1))
    assert image.mass_out == pytest.approx(share[0], rel=1e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "cubic", "wendland4"])
@pytest.mark.parametrize("depth", [0.05, 1e-6])
def test_a_grid_has_the_kernels_values_however_flat_its_voxels(kernel, depth):
    options = {"box": (-2, 2), "method": "sph", "kernel": kernel, "smoothing": 1, "center": (0, 0, 0.2), "width": 2}
    grid = hp.estimate_density(np.zeros((1, 3)), (41, 41, 1), depth=depth, **options)
    expected = kernel_at(kernel, np.hypot((np.arange(41) - 20) * 2 / 41, 0.2), 1)
    assert_allclose(grid.values[20, :, 0], expected, atol=2e-3 * expected.max())


@pytest.mark.rerun(kernel="cubic", extent="view")
@pytest.mark.parametrize("extent", ["whole", "view", "slab", "level"])
@pytest.mark.parametrize("kernel", ["gaussian", "cubic"])
def test_sph_is_flat_up_to_walls_that_are_seen_obliquely(team, kernel, extent):
    view = {"whole": {}, "slab": {"width": 2, "depth": 0.2}}.get(extent, {"width": 2})
    view |= {"box": 1, "project": (1, 2, 0) if extent == "level" else (1, 2, 3)}
    options = {"method": "sph", "kernel": kernel, "smoothing": 0.36, **team.options}
    image = hp.estimate_density(team.part(lattice(6)), 24, **view, **options)
    # The length of each pixel's line of sight within the box.
    sight = np.cross(*image.axes) + 1e-300
    starts = (image.origin + (np.indices(image.shape).reshape(2, -1).T + 0.5) * image.spacing) @ image.axes
    ends = np.sort([-starts / sight, (1 - starts) / sight], axis=0)
    middle, half = sight.sum() / 2, view.get("depth", 9) / 2
    lengths = np.minimum(ends[1].min(axis=1), middle + half) - np.maximum(ends[0].max(axis=1), middle - half)
    assert_allclose(team.join(image.values).ravel() / 216, np.maximum(lengths, 0), atol=0.05 * lengths.max())


@pytest.mark.parametrize("options", [{}, {"method": "sph", "kernel": "wendland2", "periodic": True}], ids=str)
def test_a_slice_whose_blocks_wait_on_the_disk_is_the_same(folder, monkeypatch, options):
    options = {"box": 1, "slice": "y", "weight": "2 * x"} | options
    points = cloud("uniform", 1500)
    particles = hp.Particles(points, fields={"x": points[:, 0]})
    expected = hp.estimate_density(particles, 40, **options)
    monkeypatch.setattr(DensityPlanner, "in_memory", lambda *_: None)
    monkeypatch.setattr(DensityPlanner, "_bands", lambda *_: (7, False, 0))
    found = hp.estimate_density(particles, 40, blocks=3, scratch=folder, **options)
    assert_allclose(found.values, expected.values, rtol=1e-9)


def test_a_slice_is_a_density_in_space(folder):
    particles = hp.Particles(lattice(4), masses=np.ones(64), units=hp.Units("kpc", "1e10 Msun"))
    hp.save(hp.estimate_density(particles, 8, box=1, slice="x", units="Msun/pc**3"), "plane.h5")
    plane = hp.load("plane.h5")
    assert (plane.units, plane.parameters["slice"]) == ("Msun/pc**3", "x")
    assert_allclose([plane.values.min(), plane.values.max(), plane.mass_out / 1e6], 640)
    assert hp.plot(plane).axes[0].child_axes[0].get_ylabel().startswith("density [")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"slice": "z", "project": "z"}, "not both"),
        ({"slice": "z", "method": "cic"}, "tess, exact, dtfe or sph"),
        ({"slice": "z", "width": 1, "depth": 1}, "no `depth`"),
        ({"slice": "w"}, "slice must be"),
        ({"slice": True}, "needs a direction"),
        ({"like": np.ones((4, 4))}, "result of estimate_density"),
        ({"grid": None}, "give `grid`"),
        ({"grid": (1, 1, 10**9), "project": "z"}, "thinner than the pixels"),
        ({"grid": (1, 1, 10**9), "project": "z", "method": "sph"}, "thinner than the pixels"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(hp.InputError, match=words):
        hp.estimate_density(cloud("uniform", 50), **{"grid": 4} | options)


@pytest.mark.parametrize(
    "first",
    [
        {"project": "face-on", "center": "densest", "width": 0.5, "depth": 0.2},
        {"slice": (1, 2, 3), "width": 0.5, "up": "x"},
        {"width": 0.5, "depth": 0.25, "up": (1, 1, 0)},
        {"project": "y"},
        {"project": (1, 2, 3), "window": (0.2, 0.7)},
        {"slice": "x", "center": (0.3, 0, 0)},
    ],
    ids=str,
)
def test_like_repeats_a_map_for_particles_in_another_unit(folder, first):
    points = cloud("clustered", 300)
    in_kpc = hp.Particles(points, units=hp.Units("kpc"))
    hp.save(hp.estimate_density(in_kpc, 12, box=1, method="exact", **first), "first.h5")
    earlier = hp.load("first.h5")
    again = hp.estimate_density(
        hp.Particles(1000 * points, units=hp.Units("pc")), box=1000, method="exact", like=earlier
    )
    assert_allclose(again.values * 1000 ** (3 - ("project" in first)), earlier.values, rtol=1e-6, atol=1e-6)
    other = hp.estimate_density(hp.Particles(points[::3] ** 2, units=hp.Units("kpc")), box=1, like=earlier)
    for name in ("axes", "origin", "spacing", "shape"):
        assert_allclose(getattr(other, name), getattr(earlier, name), atol=1e-12)


def test_the_command_slices_like_an_earlier_view(folder):
    hpcparticles("density halo.npy --grid 16 --project face-on --center densest --width 0.4 --depth 0.1 -o slab.h5")
    assert "sliced across" in hpcparticles("density halo.npy --like slab.h5 --slice -o plane.h5").stdout
    slab, plane = hp.load("slab.h5"), hp.load("plane.h5")
    assert (slab.parameters["depth"], plane.shape) == (0.1, (16, 16))
    expected = hp.estimate_density("halo.npy", 16, slice="face-on", center="densest", width=0.4)
    assert_allclose(plane.values, expected.values, rtol=1e-9)
