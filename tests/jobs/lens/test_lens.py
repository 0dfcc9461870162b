import dataclasses

import numpy as np
import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from clouds import cloud
from commands import hpcparticles
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.jobs.lens.scores import LensScores
from hpcparticles.parallel.driver import Driver


def image_of(team, function, shape=(256, 256), sides=(2.0, 2.0)):
    """A density with the function's values at its pixels, and those pixels' coordinates."""
    corner = np.array([*sides, 1]) / 2
    empty = hp.estimate_density(
        team.part(np.zeros((3, 3))), (*shape, 1), box=(-corner, corner), project="z", method="ngp", **team.options
    )
    x, y = (empty.origin + (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * empty.spacing).transpose(2, 0, 1)
    return dataclasses.replace(empty, values=function(x, y)[empty.start :][: len(empty.values)]), x, y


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
    assert_allclose([profiles["delta_sigma"] / 7, profiles["tangential_shear"]], [excess, excess], atol=0.01)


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
        ({}, {}, "either critical_density"),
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
