import itertools

import h5py
import numpy as np
import oracles
import pytest
import writers
from clouds import cloud, lattice, thin_shape
from commands import hpcparticles
from maps import METHODS, both_boxes, cell_masses, masses_for
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

import hpcparticles as hp
from hpcparticles.parallel.monitor import Monitor

SIGHT, UP = np.array([1.0, -2, 2]) / 3, np.array([2.0, 2, 1]) / 3
FRAME = np.array([np.cross(UP, SIGHT), UP, SIGHT])
KERNELS = [{"method": method} for method in METHODS] + [{"method": "sph", "kernel": "cubic"}]


def tiled(points, periodic, reach=2):
    shifts = np.array(
        list(itertools.product(*(range(-reach, reach + 1) if flag else [0] for flag in np.broadcast_to(periodic, 3))))
    )
    return (shifts[:, None] + points).reshape(-1, 3)


def tess_in_view(points, masses, periodic, center, width, side, frame, margin):
    """By the definition, on a lattice that goes `margin` cells past the view."""
    sites, spacing = tiled(points, periodic), width / side
    corner = frame @ center - width / 2 - margin * spacing
    grid = (corner + lattice(side + 2 * margin) * (side + 2 * margin) * spacing) @ frame
    inside = (((grid >= 0) & (grid < 1)) | periodic).all(axis=1)
    owners = cKDTree(sites).query(grid)[1]
    counts, masses = np.bincount(owners[inside], minlength=len(sites)), np.resize(masses, len(sites))
    shares = np.where(inside, masses[owners] / np.maximum(counts[owners], 1), 0).reshape((side + 2 * margin,) * 3)
    rotated = sites @ frame.T - corner
    orphans = (counts == 0) & (abs(rotated / spacing - side / 2 - margin) < side / 2 + 2).all(axis=1)
    shares += oracles.spline_masses(
        rotated[orphans], masses[orphans], shares.shape, np.array(shares.shape) * spacing, False
    )
    return shares[(slice(margin, -margin),) * 3]


@pytest.mark.parametrize("periodic", [False, True, (True, False, True)])
@pytest.mark.parametrize(
    ("kind", "count", "width", "margin"),
    [("uniform", 60, 1.4, 8), ("uniform", 30_000, 0.25, 10), ("clustered", 300, 0.4, 40)],
)
def test_tess_views_equal_the_definition(team, kind, count, width, margin, periodic):
    points, center = (
        cloud(kind, count),
        np.array([0.93, 0.4, 0.45] if kind == "uniform" else [0.45123, 0.40717, 0.35391]),
    )
    masses = masses_for(points)
    expected = team.once(lambda: tess_in_view(points, masses, periodic, center, width, 12, FRAME, margin))
    options = {"box": 1, "periodic": periodic, "center": center, "width": width, "project": SIGHT, "up": UP}
    for blocks in (None, 3):
        assert_allclose(
            cell_masses(team, points, 12, masses, blocks=blocks, **options), expected.sum(axis=2), rtol=1e-9, atol=1e-12
        )


@both_boxes
@pytest.mark.parametrize(  # in the dense one, the weights of many orphans round
    ("count", "rtol"), [(400, 1e-11), (60_000, 1e-10), (None, 1e-11)], ids=["sparse", "dense", "lattice"]
)
@pytest.mark.rerun(count=400, periodic=True)
def test_a_zoom_on_a_lone_clump_equals_the_crop(team, count, rtol, periodic):
    points = 0.5 + (np.random.default_rng(0).normal(size=(count, 3)) * 0.01 if count else (lattice(4) - 0.5) / 12)
    options = {"box": 1, "periodic": periodic, "method": "tess"}
    whole = team.once(lambda: hp.estimate_density(points, 96, backend="cpu", **options).values / 96**3)
    found = cell_masses(team, points, 12, **options, window=(42 / 96, 54 / 96))
    assert_allclose(found, whole[42:54, 42:54, 42:54], rtol=rtol)


@pytest.mark.parametrize("method", ["tess", "exact"])
@pytest.mark.parametrize("seed", range(6))
def test_an_oblique_view_of_a_line_equals_one_of_its_copies(team, method, seed):
    """The vertices of these cells are equally near to two images of a particle, but for rounding."""
    rng = np.random.default_rng(seed)
    points = np.outer(rng.random(300), [0.8, 0, 0]) + np.array([0.1, 0.5, 0.5])
    view = {"center": (0.5, 0.5, 0.5), "width": 0.6, "project": rng.normal(size=3), "method": method}
    expected = team.once(lambda: hp.estimate_density(tiled(points, True, 1), 20, box=(-1, 2), **view).values)
    result = hp.estimate_density(team.part(points), 20, box=1, periodic=True, blocks=3, **view, **team.options)
    assert_allclose(team.join(result.values), expected, rtol=1e-8)


@both_boxes
def test_a_wide_window_on_a_ring_equals_the_crop(team, periodic):
    points = thin_shape("tilted ring", 9000)
    whole = team.once(lambda: hp.estimate_density(points, 60, box=1, periodic=periodic, backend="cpu").values / 60**3)
    found = cell_masses(team, points, 36, box=1, periodic=periodic, window=(0.2, 0.8))
    assert_allclose(found, whole[12:48, 12:48, 12:48], rtol=1e-11)


@pytest.mark.parametrize("options", KERNELS, ids=str)
def test_a_periodic_view_equals_one_of_the_tiled_particles(team, options):
    points = np.vstack([cloud("uniform", 150), cloud("clustered", 50)])
    view = {"center": (0.9, 0.1, 0.5), "width": 1.1, "depth": 0.5, "project": SIGHT, "up": UP} | options
    expected = team.once(
        lambda: hp.estimate_density(tiled(points, True), 11, box=(-2, 3), backend="cpu", **view).values * 0.01
    )
    assert_allclose(
        cell_masses(team, points, 11, box=1, periodic=True, blocks=3, **view), expected, rtol=1e-9, atol=1e-12
    )


@both_boxes
@pytest.mark.parametrize("options", KERNELS, ids=str)
@pytest.mark.rerun(options={"method": "tess"}, periodic=False)
def test_a_small_view_equals_the_crop_and_takes_few_particles(team, options, periodic):
    points, options = cloud("uniform", 40_000), options | {"box": 1, "periodic": periodic}
    options |= {"neighbors": 4} if options["method"] in ("sph", "acic") else {}
    whole = team.once(lambda: hp.estimate_density(points, 40, backend="cpu", **options).values / 40**3)
    with Monitor().watching() as monitor:
        found = cell_masses(team, points, 4, center=(0.05, 0.5, 0.95), width=0.1, **options)
    assert_allclose(found, whole[:4, 18:22, 36:], rtol=1e-9, atol=1e-12)
    assert team.join(np.array([monitor.counts["owned"]])).sum() < 0.9 * len(points) or periodic


@pytest.mark.parametrize(
    ("project", "up", "right"), [("z", (0, 1, 0), (1, 0, 0)), ("y", (0, 0, 1), (-1, 0, 0)), (SIGHT, UP, FRAME[0])]
)
def test_right_is_up_cross_sight(project, up, right):
    point = 0.5 + 0.25 * np.array(right) - 0.15 * np.array(up)
    given = {} if isinstance(project, str) else {"up": up}
    image = hp.estimate_density([point], 10, center=(0.5, 0.5, 0.5), width=1, project=project, method="cic", **given)
    assert image.values[7, 3] == pytest.approx(100)
    assert_allclose(image.axes, [right, up], atol=1e-15)


@both_boxes
def test_the_densest_disk_is_found_and_faced(team, periodic):
    rng, rotation = np.random.default_rng(0), Rotation.from_rotvec([0.4, -0.9, 0.2]).as_matrix()
    center = np.array([0.995, 0.3, 0.6])
    disk = center + rng.normal(size=(3000, 3)) * [0.012, 0.008, 0.001] @ rotation.T
    points = np.vstack([disk, 0.4 + rng.normal(size=(9000, 3)) * 0.04, rng.random((3000, 3))])
    options = {"box": 1 if periodic else None, "periodic": periodic, "center": "densest", "width": 0.1, "method": "cic"}
    face, edge = (
        hp.estimate_density(team.part(points), 8, project=sight, **options, **team.options)
        for sight in ("face-on", "edge-on")
    )
    assert_allclose((face.center - center + 0.5) % 1, 0.5, atol=0.003)
    assert_allclose(abs(face.axes @ rotation), [[1, 0, 0], [0, 1, 0]], atol=0.05)
    assert_allclose(abs(edge.axes @ rotation), [[1, 0, 0], [0, 0, 1]], atol=0.05)


@pytest.mark.rerun(project="z")
@pytest.mark.parametrize("project", ["z", None])
@pytest.mark.parametrize("method", ["tess", "exact"])
def test_several_fields_in_one_pass(team, method, project):
    points = cloud("uniform")
    own = team.part(points)
    options = {"box": 1, "project": project, "method": method, "blocks": 3, **team.options}
    result = hp.estimate_density(own, 30, weight={"a": own[:, 0]}, mean={"b": own[:, 1], "c": own[:, 2]}, **options)
    for found, keywords in zip(
        [result.values, *result.fields.values()],
        [{}, {"weight": own[:, 0]}, {"mean": own[:, 1]}, {"mean": own[:, 2]}],
        strict=True,
    ):
        assert_allclose(found, hp.estimate_density(own, 30, **keywords, **options).values)
    assert len(hp.plot(result, comm=team.comm).axes) == 4


@pytest.mark.parametrize("swift", [False, True])
def test_physical_units_remove_h_and_the_scale_factor(tmp_path, swift):
    with h5py.File(writers.gadget_hdf5(tmp_path / "data"), "r+") as file:
        if swift:
            file["Header"].attrs["Scale-factor"] = [0.25]
            file.create_group("Units").attrs.update(
                {"Unit length in cgs (U_L)": [3.0857e24 * 2], "Unit mass in cgs (U_M)": [1.9885e43 * 2]}
            )
            file.create_group("HydroScheme").attrs["Kernel gamma"] = [2.0]
        else:
            file["Header"].attrs["Time"] = 0.25
            file.create_group("Parameters").attrs.update(
                UnitLength_in_cm=3.0857e24, UnitMass_in_g=1.989e43, HubbleParam=0.5, ComovingIntegrationOn=1
            )
        file[f"PartType0/SmoothingLength{'s' * swift}"] = np.full(4, 0.5 if swift else 1)
    particles = hp.read_particles(tmp_path / "data", types="gas", fields=["smoothing"])
    options = {"project": "z", "method": "sph", "kernel": "cubic"}
    plain = hp.estimate_density(particles, 8, width=6, center=(4, 3, 4), smoothing=1, **options)
    physical = hp.estimate_density(
        particles, 8, width="3000kpc", center="2Mpc,3,2 Mpc", smoothing="smoothing", units="Msun/pc**2", **options
    )
    assert_allclose(physical.values, plain.values * 2e10 / 5e5**2, rtol=2e-4, atol=1e-5)
    assert physical.values.sum() * physical.spacing.prod() == pytest.approx(physical.mass_out)
    hp.save(physical, tmp_path / "out.h5")
    axes = hp.plot(hp.load(tmp_path / "out.h5")).axes[0]
    assert (axes.get_xlabel(), axes.get_xlim()) == ("x [kpc]", pytest.approx((-1500, 1500)))
    assert axes.child_axes[0].get_ylabel() == r"surface density [M$_\odot$ pc$^{-2}$]"


def test_units_that_the_file_does_not_name(folder):
    writers.gadget_binary(folder / "data")
    assert "--length-unit" in hpcparticles("density data --grid 4 --units Msun/kpc**3 -o out.h5", status=2).stderr
    line = "density halo.npy --grid 4 --project z --units g/cm**2 -o out.h5"
    assert "--length-unit" in hpcparticles(line, status=2).stderr
    hpcparticles(f"{line} --length-unit m/h --mass-unit 2kg --hubble 0.5 --box 1")
    assert hp.load("out.h5").values.mean() == pytest.approx(1500 * 2000 / 200**2)


def test_the_gadget_4_halo_face_on(folder, real_data):
    line = (
        "--center densest --width 100kpc --project face-on --units Msun/pc**2 --grid 64 --method cic -o "
        "out.h5 --png out.png"
    )
    hpcparticles(["density", real_data / "gadget4_halo.hdf5", *line.split()], 3)
    image, halo = hp.load("out.h5"), hp.read_particles(real_data / "gadget4_halo.hdf5")
    frame = np.vstack([image.axes, np.cross(*image.axes)])
    inside = (abs((halo.positions - image.center / 1000) @ frame.T) < 50).all(axis=1)
    assert image.values.mean() * 1e5**2 == pytest.approx(halo.masses[inside].sum() * 1e10, rel=0.005)
    assert np.linalg.norm(image.center) < 3000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 0}, "width must be a positive"),
        ({"width": 1, "project": "z", "up": (0, 0, -2)}, "`up` lies along"),
        ({"project": "face-on"}, "needs a `width`"),
        ({"width": 1, "window": 1}, "not both"),
        ({"width": 1, "center": (1, 2)}, "center must be"),
        ({"width": "3 kg"}, "width is in kg"),
        ({"width": "3kpc"}, "the positions have no unit"),
        ({"project": "z", "units": "Msun/pc**3"}, "wrong dimension"),
        ({"width": 1e-3, "project": "edge-on"}, "three particles"),
        ({"kernel": "cubic"}, 'method="sph"'),
        ({"method": "sph", "smoothing": -1}, "smoothing is negative"),
    ],
)
def test_bad_input(team, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.estimate_density(team.part(cloud("uniform")), 4, **options, **team.options)


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_view_warns(method):
    with pytest.warns(hp.InputWarning, match="is empty"):
        assert not hp.estimate_density(cloud("uniform"), 4, center=(9, 9, 9), width=1, method=method).values.any()


@both_boxes
@pytest.mark.parametrize("shape", ["filament", "line", "helix", "ring", "tilted ring", "shell", "clumps"])
def test_tess_on_thin_shapes_equals_scipy(team, shape, periodic):
    points = thin_shape(shape, 9000)

    def reference():
        owners = cKDTree(points, boxsize=1 if periodic else None).query(lattice(36))[1]
        counts = np.bincount(owners, minlength=len(points))
        orphans = hp.estimate_density(points, 36, masses=counts == 0, box=1, periodic=periodic, method="cic").values
        return (1 / counts[owners]).reshape(orphans.shape) + orphans / 36**3

    assert_allclose(cell_masses(team, points, 36, box=1, periodic=periodic), team.once(reference), rtol=1e-9)


@pytest.mark.parametrize("direction", [(8, 1, 1), (-10, 1, 1), (8, -1, 0.5)])
def test_tess_settles_the_ties_of_a_regular_line_by_the_rule(team, direction):
    """Each grid point has hundreds of near owners, and many have two that are equally near."""
    shape = size = np.array([100, 10, 9])
    points = size / 2 + np.outer(np.arange(-2200, 2200) + 0.5, direction) / 512
    expected = team.once(lambda: oracles.tess_masses(points, np.ones(len(points)), shape, size, False))
    assert_allclose(cell_masses(team, points, shape, box=([0, 0, 0], size), method="tess"), expected, rtol=1e-9)


@both_boxes
@pytest.mark.parametrize("width", [2e-4, 1e-5, 1e-7])
def test_a_view_far_narrower_than_a_cell_has_that_cells_density(team, width, periodic):
    """The cell is counted plane by plane in the widest, and taken by its volume in the others."""
    points, center = cloud("uniform", 300), np.array([0.99, 0.5, 0.4])
    owner = cKDTree(points, boxsize=1 if periodic else None).query(center)[1]
    volume = team.once(lambda: hp.tessellate(points, box=1, periodic=periodic).volumes[owner])
    found = cell_masses(team, points, 2, box=1, periodic=periodic, center=center, width=width, project=SIGHT)
    assert_allclose(found.sum() / width**3, 1 / volume, rtol=1e-6)


def test_vast_cells_with_grid_points_on_their_faces_are_counted_exactly(team):
    """Each cell has 150³ points, as the points on half of its faces go to it."""
    view = {"center": np.full(3, 0.5 + 1 / 600), "width": 4 / 300, "method": "tess"}
    assert_allclose(cell_masses(team, lattice(2), 4, box=1, periodic=True, **view), 150.0**-3, rtol=1e-9)
