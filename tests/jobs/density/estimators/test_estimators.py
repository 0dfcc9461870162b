import numpy as np
import oracles
import pytest
from clouds import KINDS, cloud, lattice, thin_shape
from maps import METHODS, both_boxes, cell_masses, masses_for
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree

import hpcparticles as hp

SIZE = np.array([1.0, 2.0, 0.5])
BOX = (np.zeros(3), SIZE)


@both_boxes
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.rerun(kind="lattice", periodic=True)
@pytest.mark.rerun(kind="clustered", periodic=False)
def test_tess_equals_brute_force(team, kind, periodic):
    points, shape = cloud(kind, 120) * SIZE, (12, 20, 4) if kind == "lattice" else (13, 18, 7)
    masses = masses_for(points)
    expected = team.once(lambda: oracles.tess_masses(points, masses, shape, SIZE, periodic))
    for blocks, axis in ((None, None), (3, 0), (7, 1), (1, 2)):
        project = None if axis is None else "xyz"[axis]
        options = {"box": BOX, "periodic": periodic, "blocks": blocks, "project": project, "method": "tess"}
        found = cell_masses(team, points, shape, masses, **options)
        assert_allclose(found, expected if axis is None else expected.sum(axis), rtol=1e-9)
        assert found.sum() == pytest.approx(masses.sum(), rel=1e-12)


@both_boxes
@pytest.mark.parametrize(
    ("kind", "count", "side"), [("uniform", 900, 50), ("clustered", 20000, 41), ("uniform", 9, 70)]
)
def test_tess_equals_scipy_on_deep_descents(team, kind, count, side, periodic):
    points = cloud(kind, count)

    def reference():
        owners = cKDTree(points, boxsize=1 if periodic else None).query(lattice(side))[1]
        counts = np.bincount(owners, minlength=count)
        orphans = oracles.spline_masses(points[counts == 0], np.ones(count), (side,) * 3, np.ones(3), periodic)
        return (1 / counts[owners]).reshape(orphans.shape) + orphans

    found = cell_masses(team, points, side, box=1, periodic=periodic, threads=2, blocks=team.size)
    assert_allclose(found, team.once(reference), rtol=1e-9)


@pytest.mark.parametrize("offset", [0, 0.25, 0.5])
@pytest.mark.parametrize(("side", "grid"), [(4, 8), (5, 5), (7, 21), (3, (6, 9, 12))])
def test_periodic_lattice_is_flat_whatever_its_rounding(team, side, grid, offset):
    size = np.array([0.7, 0.3, 1.1])
    points = lattice(side, offset=offset) * size - 0.1
    found = cell_masses(team, points, grid, box=(-0.1, size - 0.1), periodic=True, method="tess")
    assert_allclose(found, side**3 / found.size, rtol=1e-12)


@both_boxes
@pytest.mark.parametrize("kind", ["uniform", "clustered", "duplicates", "walls", "few"])
@pytest.mark.parametrize("method", ["ngp", "cic", "tsc"])
@pytest.mark.rerun(method="tsc", kind="walls", periodic=True)
def test_splines_equal_plain_ones(team, method, kind, periodic):
    points, shape = cloud(kind, 150) * SIZE, (9, 14, 6)
    masses = masses_for(points)
    expected = team.once(lambda: oracles.spline_masses(points, masses, shape, SIZE, periodic, method))
    options = {"box": BOX, "periodic": periodic, "method": method}
    assert_allclose(cell_masses(team, points, shape, masses, blocks=5, **options), expected, rtol=1e-9, atol=1e-13)
    assert_allclose(
        cell_masses(team, points, shape, masses, project="y", **options), expected.sum(1), rtol=1e-9, atol=1e-13
    )


@both_boxes
@pytest.mark.parametrize("method", ["ngp", "cic", "tsc"])
def test_splines_on_grids_larger_than_the_cache(method, periodic):
    points = np.vstack([cloud("uniform", 1500), cloud("clustered", 500)]) * SIZE
    masses, options = masses_for(points), {"box": BOX, "periodic": periodic, "method": method, "backend": "cpu"}
    for shape, project in (((70, 97, 88), None), ((3, 700, 801), "x"), ((700, 4, 801), "y"), ((700, 801, 2), "z")):
        expected = oracles.spline_masses(points, masses, shape, SIZE, periodic, method)
        found = hp.estimate_density(points, shape, masses=masses, project=project, **options)
        expected = expected.sum("xyz".index(project)) if project else expected
        assert_allclose(found.values * found.spacing.prod(), expected, rtol=1e-9, atol=1e-12)


@both_boxes
def test_splines_of_evenly_dealt_particles_on_a_small_grid(team, periodic):
    points, shape, own = cloud("clustered", 1500) * SIZE, (5, 8, 7), slice(team.rank, None, team.size)
    masses = masses_for(points)
    found = hp.estimate_density(
        points[own], shape, masses=masses[own], box=BOX, periodic=periodic, method="tsc", **team.options
    )
    expected = oracles.spline_masses(points, masses, shape, SIZE, periodic, "tsc")
    assert_allclose(team.join(found.values) * found.spacing.prod(), expected, rtol=1e-9, atol=1e-12)


@both_boxes
@pytest.mark.rerun(periodic=True)
def test_exact_equals_qhull_intersections(team, periodic):
    points, shape = cloud("uniform", 6) * SIZE, (3, 10, 2)
    masses = masses_for(points)
    expected = team.once(lambda: oracles.exact_masses(points, masses, shape, SIZE, periodic))
    options = {"box": BOX, "periodic": periodic, "method": "exact"}
    assert_allclose(cell_masses(team, points, shape, masses, blocks=3, **options), expected, rtol=1e-8)
    for axis in range(3):
        assert_allclose(
            cell_masses(team, points, shape, masses, project="xyz"[axis], **options), expected.sum(axis), rtol=1e-8
        )


def test_exact_has_no_aliasing(team):
    assert_allclose(cell_masses(team, lattice(7), 16, box=1, periodic=True, method="exact"), 7**3 / 16**3, rtol=1e-9)


@both_boxes
@pytest.mark.parametrize("kind", [*KINDS, "slivers"])
def test_exact_conserves_mass_and_refines_consistently(team, kind, periodic):
    points = 0.4 + np.outer(np.arange(9), [1e-9, 2e-9, 1.5e-9]) if kind == "slivers" else cloud(kind, 60)
    coarse, fine = (cell_masses(team, points, side, box=1, periodic=periodic, method="exact") for side in (5, 30))
    assert fine.sum() == pytest.approx(len(points), rel=1e-12)
    assert fine.min() >= 0
    assert_allclose(
        fine.reshape(5, 6, 5, 6, 5, 6).sum((1, 3, 5)), coarse, rtol=1e-5 if kind == "slivers" else 1e-9, atol=1e-12
    )


@both_boxes
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.rerun(method="tess", periodic=True)
def test_window_equals_crop(team, method, periodic):
    points = np.vstack([cloud("uniform", 200), cloud("clustered", 200)])
    options = {"box": 1, "periodic": periodic, "method": method}
    whole = cell_masses(team, points, 40, **options)
    padded = np.pad(whole, 10, mode="wrap" if periodic else "constant")
    for first, stop, project in (
        ([14, 0, 15], [21, 9, 18], None),
        ([-4, 12, 33], [5, 19, 44], None),
        ([12, 10, 0], [20, 20, 17], "z"),
    ):
        crop = padded[tuple(slice(low + 10, high + 10) for low, high in zip(first, stop))]
        window = np.array([first, stop]) / 40
        found = cell_masses(team, points, crop.shape, window=window, project=project, blocks=3, **options)
        assert_allclose(found, crop.sum(2) if project else crop, rtol=1e-9, atol=1e-12)


@both_boxes
@pytest.mark.parametrize("method", METHODS)
def test_oblique_projection_keeps_mass_and_place(team, method, periodic):
    points = np.vstack([cloud("uniform", 100), [0.7, 0.2, 0.6] + cloud("corner", 400) / 10])
    options = {"box": 1, "periodic": periodic, "method": method, "project": (1, 2, 3)}
    alone = hp.estimate_density(points, 24, backend="cpu", **options)
    assert_allclose(
        cell_masses(team, points, 24, blocks=5, **options), alone.values * alone.spacing.prod(), rtol=1e-9, atol=1e-12
    )
    assert alone.values.sum() * alone.spacing.prod() == pytest.approx(500, rel=1e-12)
    assert_allclose(alone.axes @ [1, 2, 3], 0, atol=1e-15)
    peak = np.array(np.unravel_index(alone.values.argmax(), alone.shape)) + 0.5
    assert_allclose(peak, (alone.axes @ [0.7, 0.2, 0.6] - alone.origin) / alone.spacing, atol=1)


@pytest.mark.parametrize("method", ["tess", "exact"])
def test_oblique_view_of_a_uniform_cube_gives_its_chords(method):
    result = hp.estimate_density([[0.5, 0.5, 0.5]], (60, 4, 600), box=1, project=(1, 1, 0), method=method)
    across = result.origin[0] + (np.arange(60) + 0.5) * result.spacing[0]
    assert_allclose(result.values, np.outer(2**0.5 - 2 * abs(across), np.ones(4)), atol=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_weight_is_linear_and_mean_is_its_ratio(team, method):
    points = cloud("duplicates")
    masses, values = masses_for(points), np.random.default_rng(2).normal(size=len(points))
    options = {"box": 1, "method": method, "project": "z"}
    mass = cell_masses(team, points, 9, masses, **options)
    moment = cell_masses(team, points, 9, weight=team.part(masses * values), **options)
    assert_allclose(moment, cell_masses(team, points, 9, masses * (values + 9), **options) - 9 * mass, atol=1e-11)
    mean = cell_masses(team, points, 9, masses, mean=team.part(values), **options) * 81
    assert_allclose(mean[mass > 0], moment[mass > 0] / mass[mass > 0], atol=1e-11)
    assert np.isnan(mean[mass == 0]).all()


def test_open_box_leaves_particles_out_with_a_warning():
    points = np.array([[0.5, 0.5, 0.5], [2, 0.5, 0.5], [0.1, -1, 0.5]])
    with pytest.warns(hp.InputWarning, match="2 particles of mass 7 "):
        assert hp.estimate_density(points, 4, masses=[1, 3, 4], box=1).mass_out == pytest.approx(1)


def test_inputs_are_left_alone_and_any_layout_works():
    points = np.asfortranarray(cloud("uniform") * 3 - 1).astype(">f4")
    points.flags.writeable = False
    found = hp.estimate_density(points, 8, box=1, periodic=True).values
    assert_allclose(found, hp.estimate_density(points.astype(float) % 1, 8, box=1, periodic=True).values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": np.where(np.arange(90).reshape(30, 3) == 88, np.nan, 0.5)}, "row 29 .* NaN"),
        ({"positions": np.full((30, 3), np.inf)}, "row 0 .* infinite"),
        ({"positions": np.zeros((0, 3))}, "no particles"),
        ({"positions": np.zeros((30, 4))}, r"or \(N, 3\)"),
        ({"masses": np.where(np.arange(30) == 28, -1.0, 1)}, "row 28 .* negative"),
        ({"grid": 0}, "at least 1"),
        ({"grid": (4, 4)}, "one size or three"),
        ({"grid": 10**6}, "needs .* of memory"),
        ({"method": "kde"}, "must be one of"),
        ({"neighbors": 5}, "applies to"),
        ({"tolerance": 0.01}, "apply to .method=.sph"),
        ({"method": "sph", "tolerance": np.nan}, "tolerance must be"),
        ({"project": (0, 0, 0)}, "direction"),
        ({"box": (1, 0)}, "upper corner"),
        ({"box": (5, 6)}, "none of the 30"),
        ({"window": (5, 6)}, "no grid point"),
    ],
)
def test_bad_input_raises_on_every_rank(team, change, message):
    arguments = {"positions": cloud("uniform", 30), "grid": 4} | change
    arguments |= {name: team.part(arguments[name]) for name in ("positions", "masses") if name in arguments}
    with pytest.raises(hp.InputError, match=message):
        hp.estimate_density(**arguments, **team.options)


@pytest.mark.parametrize("method", ["ngp", "cic", "tsc"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"periodic": True}, {"project": "x"}, {"periodic": True, "center": [0, 0.1, 0], "width": 0.7}, {"blocks": 2}],
    ids=str,
)
def test_threads_within_a_block_give_the_grid_of_one(method, settings):
    points = np.random.default_rng(0).random((500_000, 3)) ** 2
    grids = [
        hp.estimate_density(points, 90, box=1, method=method, threads=threads, **settings).values for threads in (1, 3)
    ]
    assert_allclose(*grids, rtol=1e-10)


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("kind", ["ring", "uniform", "lattice"])
def test_tess_of_points_in_one_plane_equals_brute_force(team, kind, axis):
    points = {"ring": thin_shape("ring", 300), "uniform": cloud("uniform", 300), "lattice": lattice(6)[::6]}[
        kind
    ].copy()
    points[:, 2] = 0.41
    points, shape = np.roll(points, axis - 2, axis=1), (36, 42, 39)
    expected = team.once(lambda: oracles.tess_masses(points, masses_for(points), shape, np.ones(3), False))
    for project in (None, 0, 2):
        options = {"box": 1, "method": "tess", "project": None if project is None else "xyz"[project]}
        found = cell_masses(team, points, shape, masses_for(points), **options)
        assert_allclose(found, expected if project is None else expected.sum(project), rtol=1e-9)


@both_boxes
@pytest.mark.parametrize(("kind", "count", "side"), [("uniform", 400, 24), ("clustered", 3000, 16), ("uniform", 9, 90)])
@pytest.mark.parametrize("method", ["exact", "dtfe"])
def test_exact_images_are_sums_of_grids(team, method, kind, count, side, periodic):
    points, options = cloud(kind, count), {"method": method, "box": 1, "periodic": periodic}
    grid = cell_masses(team, points, (side, side + 3, 2), masses_for(points), **options)
    image = cell_masses(team, points, (side, side + 3, 2), masses_for(points), project="z", **options)
    assert_allclose(image, grid.sum(axis=2), rtol=1e-9, atol=1e-13 * grid.max())
    assert image.min() >= 0
    assert image.sum() == pytest.approx(masses_for(points).sum(), rel=1e-12)
