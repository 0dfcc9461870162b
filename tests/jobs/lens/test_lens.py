import dataclasses

import numpy as np
import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from clouds import cloud
from commands import hpcparticles
from lenses import image_of, stamps_of
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.jobs.lens.scores import LensScores
from hpcparticles.parallel.driver import Driver


def joined(team, maps):
    return np.array([team.join(each) for each in maps])


@pytest.mark.parametrize(("shape", "sides"), [((256, 256), (2, 2)), ((201, 300), (2, 2.4))])
def test_a_gaussian_lens(team, shape, sides):
    def convergence(x, y):
        return 3 * np.exp(-(x * x + y * y) / 0.045)

    image, x, y = image_of(team, lambda x, y: 7 * convergence(x, y), shape, sides)
    lens, radii2 = hp.lens(image, critical_density=7, **team.options), x * x + y * y
    within = (3 - convergence(x, y)) * 0.045 / radii2
    shear = (convergence(x, y) - within) * np.array([x * x - y * y, 2 * x * y]) / radii2
    for found, expected in ((lens.deflection, within * [x, y]), (lens.shear, shear)):
        assert np.abs(joined(team, found) - expected).max() < 0.002 * np.abs(expected).max()
    assert_allclose(team.join(1 / lens.magnification), (1 - convergence(x, y)) ** 2 - (shear**2).sum(axis=0), atol=5e-3)
    (radius,) = team.join(lens.einstein_radius)
    assert_allclose((3 - convergence(radius, 0)) * 0.045 / radius**2, 1, rtol=2e-3)
    radii, profiles = lens.stacked["radius"], lens.stacked
    excess = (3 - convergence(radii, 0)) * 0.045 / radii**2 - convergence(radii, 0)
    assert_allclose(profiles["tangential_shear"], excess, atol=0.01)
    assert_allclose(profiles["delta_sigma"] / 7, [np.nan, *excess[1:]], atol=0.01)


@pytest.mark.parametrize("slope", [0.5, 1, 1.5])
@pytest.mark.parametrize(("shape", "sides"), [((96, 96), (2, 2)), ((50, 120), (2, 3))])
def test_a_halo_that_goes_on_beyond_the_image_is_right_or_nan(team, shape, sides, slope):
    """The convergence is the Laplacian of a power of the radius, softened."""

    def mean_within(radii2):
        return (radii2 + 0.01) ** (-slope / 2)

    def convergence(x, y):
        return mean_within(x * x + y * y) * (1 - slope / 2 * (x * x + y * y) / (x * x + y * y + 0.01))

    image, x, y = image_of(team, convergence, shape, sides)
    lens, radii2 = hp.lens(image, critical_density=1, **team.options), x * x + y * y
    excess = mean_within(radii2) - convergence(x, y)
    shear = -excess * np.array([x * x - y * y, 2 * x * y]) / radii2
    for found, expected in ((lens.deflection, mean_within(radii2) * [x, y]), (lens.shear, shear)):
        errors = np.hypot(*(joined(team, found) - expected)) / np.hypot(*expected)
        assert not (errors[radii2 > 0.1**2] > 0.15).any()
        if sides[0] == sides[1]:  # what an oblong image lacks shears its middle too
            assert np.isfinite(errors[radii2 < 0.3**2]).all()
    unknown = np.isnan(team.join(lens.shear_1))
    assert unknown.any() and (unknown == np.isnan(team.join(lens.magnification))).all()
    radii2 = lens.stacked["radius"][8:] ** 2
    assert_allclose(lens.stacked["tangential_shear"][8:], mean_within(radii2) - convergence(radii2**0.5, 0), rtol=0.03)
    whole = hp.lens(image, critical_density=1, isolated=True, **team.options)
    assert np.isfinite(whole.shear).all()
    assert (team.join(whole.shear_1) == team.join(lens.shear_1))[~unknown].all()


@pytest.mark.parametrize(
    ("options", "is_whole"),
    [({}, True), ({"box": 1}, True), ({"box": 1, "periodic": (True, False, False)}, False), ({"width": 0.5}, False)],
)
def test_only_an_image_of_all_the_mass_is_known_up_to_its_edge(team, options, is_whole):
    points = np.random.default_rng(0).random((3000, 3))
    image = hp.estimate_density(team.part(points), 8, project="z", method="cic", **options, **team.options)
    assert np.isfinite(team.join(hp.lens(image, critical_density=1e4, **team.options).shear_1)).all() == is_whole


def isothermal(x, y):
    return 0.2 / np.sqrt(x * x + 1.2 * y * y + 1e-3)


def test_a_stack_of_unequal_widths_is_taken_at_equal_lengths(team):
    stamps = stamps_of(team, lambda x, y: np.exp(-np.hypot(x, y)), [2.0, 8.0, 3.0], 64)
    lens = hp.lens(stamps, critical_density=1, **team.options)
    radii = lens.stacked["radius"]
    assert_allclose(radii[[0, -1]], [8 / 64 / 2**0.5, 2 * 31.5 / 64], rtol=1e-2)
    assert_allclose(lens.stacked["sigma"], np.exp(-radii), rtol=5e-3)
    expected = np.exp(-np.outer([2, 8, 3], lens.scaled["radius"])).mean(axis=0)
    assert_allclose(lens.scaled["sigma"], expected, rtol=5e-3)
    assert_allclose(lens.scaled["sigma_error"], team.join(lens.profiles["sigma"]).std(axis=0, ddof=1) / 3**0.5)
    assert np.isnan(lens.stacked["delta_sigma"][0])
    apart = hp.lens(stamps_of(team, isothermal, [1.0, 1000.0], 8), critical_density=1, **team.options)
    assert np.isnan(apart.stacked["sigma"]).all()


@pytest.mark.rerun
def test_stamps_in_a_batch_equal_single_images(team):
    widths = [2.0, 1.0, 3.0, 2.5, 1.5, 4.0]
    lens = hp.lens(stamps_of(team, isothermal, widths, 12), critical_density=1, **team.options)
    for number in (0, 5):
        image = image_of(team, isothermal, (12, 12), [widths[number]] * 2)[0]
        single = hp.lens(image, critical_density=1, **team.options)
        for name in ("deflection_x", "shear_2", "magnification"):
            assert_allclose(team.join(getattr(lens, name))[number], team.join(getattr(single, name)), atol=1e-9)
        assert_allclose(team.join(lens.einstein_radius)[number], team.join(single.einstein_radius))


def test_the_lens_is_at_the_snapshots_redshift():
    particles = hp.Particles(cloud("uniform"), np.ones(300), units=hp.Units("Mpc/h", "1e10 Msun/h", 0.7, 2 / 3))
    comoving, physical = (
        hp.estimate_density(particles, 4, project="z", method="cic", units=each) for each in (None, "Msun/kpc**2")
    )
    stated = hp.lens(comoving, z_lens=0.5, z_source=2).convergence
    for image in (comoving, physical):
        assert_allclose(hp.lens(image, z_source=2).convergence, stated)
    assert hp.lens(physical, z_lens=0.3, z_source=2).parameters["z_lens"] == 0.3
    with pytest.raises(hp.InputError, match=r"comoving at z = 0\.5"):
        hp.lens(comoving, z_lens=0.3, z_source=2)


def test_a_part_of_a_uniform_sheet_has_no_tangential_shear(team):
    image = image_of(team, lambda x, y: np.ones(x.shape), (15, 32), (2, 3))[0]
    assert_allclose(hp.lens(image, critical_density=1, **team.options).stacked["tangential_shear"], 0, atol=1e-12)


def test_kept_transforms_serve_only_their_own_geometry(team):
    images = [image_of(team, lambda x, y: np.exp(-30 * (x * x + y * y)), (12, 12), (2, side))[0] for side in (2, 3)]
    calls = [(images[0], False), (images[0], True), (images[1], False), (images[0], False), (images[0], False)]
    maps = [team.join(hp.lens(each, critical_density=1, periodic=flag, **team.options).shear_1) for each, flag in calls]
    assert [np.array_equal(maps[0], each) for each in maps[1:]] == [False, False, True, True]
    assert not np.allclose(maps[1], maps[2])


@pytest.mark.parametrize(
    ("spoil", "message"), [(np.nan, "stamp 1 .* NaN"), (np.inf, "infinite"), (np.ma.masked, "masked")]
)
def test_a_pixel_with_no_value_is_refused(spoil, message):
    stamps = hp.stamps(cloud("uniform"), np.full((2, 3), 0.5), 4, width=0.5, method="cic")
    values = np.ma.array(stamps.values)
    values[1, 2, 2] = spoil
    with pytest.raises(hp.InputError, match=message):
        hp.lens(dataclasses.replace(stamps, values=values), critical_density=1)


def test_the_summary_tells_an_einstein_radius_beyond_the_image_from_none(folder):
    hp.save(hp.estimate_density(cloud("uniform"), 4, box=1, project="z", method="cic"), "map.h5")
    done = hpcparticles("lens map.h5 --critical-density 10 -o lens.h5")
    assert "beyond the image's edge" in done.stdout + done.stderr


@pytest.mark.rerun
def test_a_periodic_wave(team):
    image, x, y = image_of(team, lambda x, y: 1 + np.cos(np.pi * (2 * x + y)), (16, 21))
    lens, phase = hp.lens(image, critical_density=1, periodic=True, **team.options), np.pi * (2 * x + y)
    assert_allclose(joined(team, lens.deflection), np.multiply.outer([4, 2], np.sin(phase)) / (5 * np.pi), atol=1e-12)
    assert_allclose(joined(team, lens.shear), np.multiply.outer([0.6, 0.8], np.cos(phase)), atol=1e-12)


@pytest.mark.slow
def test_deflections_and_the_critical_density_equal_lenstronomys(team):
    from lenstronomy.Cosmo.lens_cosmo import LensCosmo
    from lenstronomy.LensModel.lens_model import LensModel

    model = LensModel(["GAUSSIAN_ELLIPSE_KAPPA"])
    settings = [{"amp": 0.3, "sigma": 0.14, "e1": 0.2, "e2": -0.1, "center_x": 0.05, "center_y": -0.1}]
    image, x, y = image_of(team, lambda x, y: model.kappa(x.ravel(), y.ravel(), settings).reshape(x.shape))
    lens = hp.lens(image, critical_density=1, **team.options)
    for found, function in ((lens.deflection, model.alpha), (lens.shear, model.gamma)):
        expected = np.reshape(function(x.ravel(), y.ravel(), settings), (2, *x.shape))
        assert np.abs(joined(team, found) - expected).max() < 0.005 * np.abs(expected).max()
    universe, physical = FlatLambdaCDM(70, 0.3), dataclasses.replace(image, length_unit="Mpc", mass_unit="Msun")
    found = hp.lens(physical, z_lens=0.3, z_source=2, cosmology=universe, **team.options).critical_density
    assert_allclose(found, LensCosmo(0.3, 2, universe).sigma_crit, rtol=1e-3)


def test_a_sampled_nfw_halo_has_the_analytic_profiles(team):
    """With a scale radius of 1, cut off at 30, against the integrals of that density."""
    radii, rng, count = np.geomspace(1e-4, 30, 4000), np.random.default_rng(0), 400_000
    enclosed = np.log1p(radii) - radii / (1 + radii)
    ways = rng.normal(size=(count, 3))
    points = (
        ways * (np.interp(rng.random(count) * enclosed[-1], enclosed, radii) / np.linalg.norm(ways, axis=1))[:, None]
    )
    stamps = hp.stamps(
        team.part(points), np.zeros((1, 3)), 128, width=8, depth=60, sights=3, method="cic", **team.options
    )
    profiles = hp.lens(stamps, critical_density=1, **team.options).stacked
    rings = profiles["radius"][6:40]
    heights = np.sqrt(np.maximum(1 - (np.multiply.outer([0.99, 1, 1.01], rings)[..., None] / radii[1:]) ** 2, 0))
    inner, masses, outer = count * (1 - heights) @ np.diff(enclosed) / enclosed[-1]
    sigma = (outer - inner) / (np.pi * 0.04 * rings**2)
    assert_allclose(profiles["sigma"][6:40], sigma, rtol=0.06)
    assert_allclose(profiles["tangential_shear"][6:40], masses / (np.pi * rings**2) - sigma, rtol=0.08)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        ({}, {"z_lens": 1, "z_source": 0.5}, "behind the lens"),
        ({}, {"z_lens": 0.3, "z_source": 2}, "physical units"),
        ({}, {"z_source": 2}, "give `z_lens`"),
        ({}, {}, "either `critical_density`"),
        ({"project": None}, {"critical_density": 1}, "3D grid"),
        ({"mean": np.ones(300)}, {"critical_density": 1}, "a mean"),
    ],
)
def test_bad_input(image, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.lens(hp.estimate_density(cloud("uniform"), 4, **{"project": "z"} | image), **options)


def test_a_halo_from_a_hundred_sides_to_fits(real_data, folder):
    hpcparticles(
        f"stamps {real_data}/gadget4_halo.hdf5 --centers densest:1 --sights 100 --width 40kpc --grid 16 --method sph "
        f"--kernel cubic -o s.h5"
    )
    hpcparticles("lens s.h5 --z-lens 0.3 --z-source 2 -o lens.fits --png lens.png", ranks=2)
    lens = hp.lens(hp.load("s.h5"), z_lens=0.3, z_source=2)
    with fits.open("lens.fits") as file:
        assert_allclose(file["shear_2"].data, lens.shear[:, 1].swapaxes(1, 2), atol=1e-14)
        header = file[0].header
        assert_allclose(
            (16 * header["CDELT1"] * units.Unit(header["CUNIT1"])).to_value("arcsec"), 40 / 4.594, rtol=1e-3
        )
        assert len(file["STAMPS"].data) == 100


def test_the_scores_of_a_lens_grow_with_its_error():
    x = np.linspace(-1, 1, 64)
    truth = 1 / np.sqrt(x[:, None] ** 2 + 2 * x**2 + 1e-3)
    with Driver.running(None, "cpu", 1, None) as driver:
        scores = LensScores(driver, truth)
        exact, near, far = scores(truth), scores(1.05 * truth), scores(1.5 * truth)
    assert exact == (0, 0)
    assert 0 < near[0] < far[0] and 0 < near[1] < far[1]
    assert far[1] > 1.5**2 - 1  # the area inside an isothermal lens's curve goes with the square of its mass


def test_sheared_pixels_are_refused():
    image = hp.estimate_density(np.eye(3), 4, project="z", method="ngp")
    with pytest.raises(hp.InputError, match="tilted"):
        hp.lens(dataclasses.replace(image, axes=np.array([[1, 0, 0], [0.6, 0.8, 0]])), critical_density=1)
