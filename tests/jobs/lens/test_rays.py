import h5py
import numpy as np
import pytest
from commands import hpcparticles
from lenses import image_of, stamps_of
from numpy.testing import assert_allclose
from PIL import Image
from scipy.optimize import brentq
from scipy.spatial import KDTree

import hpcparticles as hp

PEAK, SPREAD = 3, 0.045


def gaussian(x, y):
    return PEAK * np.exp(-(x * x + y * y) / SPREAD)


def mean_within(radius):
    return (PEAK - gaussian(radius, 0)) * SPREAD / radius**2


def arrival(x):
    """Of the ray at x, on a line through the middle."""
    return x * (1 - mean_within(x))


def radial_stretch(radius):
    return 1 - 2 * gaussian(radius, 0) + mean_within(radius)


def gaussian_lens(team, shape=(128, 128), **options):
    image, x, y = image_of(team, gaussian, shape, (1.6, 1.6))
    return hp.lens(image, critical_density=1, isolated=True, **options, **team.options), x, y


@pytest.mark.rerun
def test_the_curves_of_a_round_lens_are_its_two_circles(team):
    lens = gaussian_lens(team, (96, 81))[0]
    radii = brentq(lambda r: mean_within(r) - 1, 0.1, 1), brentq(radial_stretch, 0.01, 0.3)
    assert len(lens.critical_curves) == len(lens.caustics) == 2
    for curve, caustic, radius in zip(lens.critical_curves, lens.caustics, radii):
        assert_allclose(np.hypot(*curve.T), radius, atol=2e-3)
        assert_allclose(caustic, curve * arrival(radius) / radius, atol=3e-3)
        turns = np.diff(np.unwrap(np.arctan2(*curve.T)))
        assert_allclose(abs(turns.sum()), 2 * np.pi)
        assert (curve[0] == curve[-1]).all() and (turns * turns[0] > 0).all()


def test_a_curve_that_leaves_the_image_stays_in_one_piece(team):
    image = image_of(team, lambda x, y: 1.5 * np.cos(np.pi * y) + 0 * x, (9, 200))[0]
    curves = hp.lens(image, critical_density=1, periodic=True, **team.options).critical_curves
    assert [len(each) for each in curves] == [9, 9]
    assert_allclose(np.abs(curves)[:, :, 1], np.arccos(1 / 3) / np.pi, atol=1e-4)


@pytest.mark.parametrize("side", [128, 129])
@pytest.mark.parametrize("direction", [(1, 0), (0.5**0.5, 0.5**0.5), (-0.6, 0.8)])
def test_each_image_of_a_point_is_found_once(team, side, direction):
    """On the axes and the diagonals, they lie on the edges of the triangles."""
    lens = gaussian_lens(team, (side, side))[0]
    for distance, brackets in ((0.05, [(0.2, 1), (-1, -0.15), (-0.1, -1e-6)]), (0.4, [(0.2, 1)])):
        found = lens.images_of(distance * np.array(direction))
        places = np.array([brentq(lambda x, to: arrival(x) - to, *each, args=(distance,)) for each in brackets])
        magnifications = 1 / ((1 - mean_within(places)) * radial_stretch(places))
        order = np.argsort(-np.abs(magnifications))
        assert_allclose(found.positions, np.outer(places[order], direction), atol=1.5e-3)
        assert_allclose(found.magnifications, magnifications[order], rtol=0.02)
    assert lens.images_of((5, 5)).positions.shape == (0, 2)


def test_the_light_of_a_small_source_grows_by_its_magnifications(team):
    lens, x, y = gaussian_lens(team, (256, 256))

    def galaxy(x, y):
        return np.exp(-((x - 0.06) ** 2 + (y + 0.04) ** 2) / 0.012**2)

    gain = team.join(lens.lensed(galaxy)).sum() / galaxy(x, y).sum()
    assert_allclose(gain, np.abs(lens.images_of((0.06, -0.04)).magnifications).sum(), rtol=0.03)


def test_with_no_mass_a_picture_is_seen_upright_in_its_place(folder):
    lens = hp.lens(hp.estimate_density(np.ones((1, 3)), 8, box=8, project="z", method="ngp"), critical_density=1e300)
    tones = np.array([[255, 0, 0, 0], [0, 0, 51, 0]], np.uint8)
    Image.fromarray(tones).save("source.png")
    expected = np.zeros((8, 8))
    expected[3, 2], expected[5, 1] = 255, 51
    assert_allclose(lens.lensed("source.png", (5, 2), 4), expected, atol=1e-6)
    assert_allclose(lens.lensed(expected, center=(4, 4), width=8), expected)


def test_the_rays_of_a_periodic_image_are_not_focused_by_its_mean(team):
    image, x, _ = image_of(team, lambda x, y: 5 + 0.25 * np.cos(np.pi * x) + 0 * y, (101, 5))
    lens = hp.lens(image, critical_density=1, periodic=True, **team.options)
    assert not lens.critical_curves
    assert_allclose(lens.images_of((0, 0.1)).magnifications, [2])
    assert_allclose(team.join(lens.magnification), 1 / (1 - 0.5 * np.cos(np.pi * x)))
    assert team.join(lens.einstein_radius) == 0


@pytest.mark.parametrize("source", [(-1, -1), (0.999, 0.2), (0.3, 1), (0.96, -0.99), (7.1, -12.95)])
def test_a_periodic_image_repeats_for_a_point_beside_its_edge(team, source):
    image = image_of(team, lambda x, y: 3 - np.cos(np.pi * x) + 0.2 * np.sin(np.pi * y), (100, 61))[0]
    found = hp.lens(image, critical_density=1, periodic=True, **team.options).images_of(source)
    x, y = found.positions.T
    arrivals = np.c_[x + 2 * np.sin(np.pi * x) / np.pi, y + 0.4 * np.cos(np.pi * y) / np.pi]
    assert_allclose(arrivals, np.broadcast_to(source, arrivals.shape), atol=1e-3)
    line = source[0] + np.linspace(-1, 1, 1000)
    assert len(x) == np.count_nonzero(np.diff(line + 2 * np.sin(np.pi * line) / np.pi > source[0]))
    with pytest.raises(hp.InputError, match="too many images"):
        hp.lens(image, critical_density=1e-6, periodic=True, **team.options).images_of(source)


def test_a_source_is_wide_enough_to_be_seen_or_gets_a_warning():
    image = hp.estimate_density(np.eye(3), 8, box=8, project="z", method="ngp")
    assert hp.lens(image, critical_density=1e9, source=(4, 4)).arcs.max() > 0.2
    with pytest.warns(hp.InputWarning, match="0.1 pixels wide"):
        hp.lens(image, critical_density=1e9, source=(4, 4), source_width=0.1)


def test_each_stamp_has_its_rays_and_they_are_saved(team, tmp_path):
    stamps = stamps_of(team, gaussian, [1.6, 2.0, 1.2], 64)
    options = {"critical_density": 1, "isolated": True, "source": (0.05, 0), "source_width": 0.1, **team.options}
    lens, path = hp.lens(stamps, **options), team.once(lambda: tmp_path / "lens.h5")
    with pytest.raises(hp.InputError, match="choose one"):
        lens.images_of((0, 0))
    hp.save(lens, path, comm=team.comm)
    with h5py.File(path) as file:
        images, numbers, points = (file["curves"][name][:] for name in ("image", "number", "critical"))
        assert file["point_images/image"][:].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    loaded = hp.load(path, comm=team.comm)
    for number, width in enumerate(stamps.widths):
        rays = loaded.rays(number)
        assert_allclose(points[(images == lens.start + number) & (numbers == 0)], rays.critical_curves[0])
        assert_allclose(np.hypot(*rays.critical_curves[0].T), lens.einstein_radius[number], atol=width / 200)
        expected = rays.lensed(lambda x, y: 0.5 ** (((x - 0.05) ** 2 + y * y) / 0.05**2))
        assert_allclose(loaded.arcs[number], expected, atol=1e-12)
    single = hp.lens(stamps_of(team, gaussian, [1.6], 64), **options)
    assert_allclose(single.critical_curves[0], points[(images == 0) & (numbers == 0)])


def test_rays_stop_where_the_mass_outside_would_matter(team):
    image = image_of(team, lambda x, y: 0.1 / np.sqrt(x * x + y * y + 1e-4), (96, 96))[0]
    lens = hp.lens(image, critical_density=1, **team.options)
    unknown = np.isnan(team.join(lens.deflection_x))
    assert unknown.any() and (np.isnan(team.join(lens.lensed(np.hypot))) == unknown).all()
    assert_allclose(np.hypot(*lens.critical_curves[0].T), (0.2**2 - 2 * 0.2 * 0.01) ** 0.5, rtol=0.03)
    assert not len(lens.images_of((0.75, 0.75)).positions)


@pytest.mark.slow
def test_a_quadruple_image_and_its_curves_equal_lenstronomys(team):
    from lenstronomy.LensModel.lens_model import LensModel
    from lenstronomy.LensModel.lens_model_extensions import LensModelExtensions
    from lenstronomy.LensModel.Solver.lens_equation_solver import LensEquationSolver

    model = LensModel(["MULTI_GAUSSIAN_ELLIPSE_KAPPA"])
    settings = [{"amp": [0.4], "sigma": [0.14], "e1": 0.2, "e2": -0.1, "center_x": 0.05, "center_y": -0.1}]
    image = image_of(team, lambda x, y: model.kappa(x.ravel(), y.ravel(), settings).reshape(x.shape))[0]
    lens = hp.lens(image, critical_density=1, isolated=True, **team.options)
    search = {"search_window": 1.4, "min_distance": 0.02}
    x, y = LensEquationSolver(model).image_position_from_source(0.06, -0.095, settings, **search)
    magnifications = model.magnification(x, y, settings)
    order, found = np.argsort(-np.abs(magnifications)), lens.images_of((0.06, -0.095))
    assert len(x) == 5
    assert_allclose(found.positions, np.c_[x, y][order], atol=1e-3)
    assert_allclose(found.magnifications, magnifications[order], rtol=0.01)
    theirs = LensModelExtensions(model).critical_curve_caustics(settings, compute_window=1.4, grid_scale=0.01)
    for curves, (xs, ys) in ((lens.critical_curves, theirs[:2]), (lens.caustics, theirs[2:])):
        assert len(curves) == len(xs) == 2
        distances = KDTree(np.concatenate(curves)).query(np.c_[np.concatenate(xs), np.concatenate(ys)])[0]
        assert distances.max() < 2 / 256


@pytest.mark.slow
def test_the_command_takes_a_source_by_its_angles(folder):
    points = np.random.default_rng(0).normal(0, 50, (20_000, 3))
    particles = hp.Particles(points, np.full(20_000, 5e9), units=hp.Units("kpc", "Msun"))
    hp.save(hp.estimate_density(particles, 24, box=(-300, 300), project="z", method="tsc"), "map.h5")
    done = hpcparticles("lens map.h5 --z-lens 0.5 --z-source 2 --source 1arcsec,3kpc -o lens.h5 --png arcs.png")
    assert "3 images" in done.stdout
    lens = hp.load("lens.h5")
    assert_allclose(lens.source, [6.29, 3], rtol=1e-3)
    assert_allclose(lens.images_of(("1arcsec", "0.003Mpc")).positions, lens.images_of(lens.source).positions)
    assert_allclose(
        lens.lensed(np.eye(2), "1arcsec,3", "9arcsec"), lens.lensed(np.eye(2), lens.source, 9 * lens.source[0])
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda image: hp.lens(image, critical_density=1, source=(3, 0)), "behind the image"),
        (lambda image: hp.lens(image, critical_density=1, source="1arcsec,0"), "needs redshifts"),
        (lambda image: hp.lens(image, critical_density=1, source=0.5), "two finite numbers"),
        (lambda image: hp.lens(image, critical_density=1, source_width=1), "need the place"),
        (lambda image: hp.lens(image, critical_density=1).images_of((0, np.nan)), "two finite numbers"),
        (lambda image: hp.lens(image, critical_density=1).lensed(np.ones((2, 2))), "needs its `center`"),
        (lambda image: hp.lens(image, critical_density=1).lensed(np.ones(2), (0, 0), 1), "2D array"),
        (lambda image: hp.lens(image, critical_density=1).lensed(np.hypot, width=1), "place a picture"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(hp.InputError, match=message):
        call(hp.estimate_density(np.eye(3), 4, project="z", method="ngp"))
