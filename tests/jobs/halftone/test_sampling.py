"""Blue noise for any density."""

import numpy as np
import pytest
import tifffile
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.fourier.convolution import FieldConvolution
from hpcparticles.parallel.driver import Driver


def gaps(points, period=None):
    return cKDTree(points, boxsize=period).query(points, 2)[0][:, 1]


def values_at(density, points):
    return density[points[:, 1].astype(int), points[:, 0].astype(int)]


def test_a_sun_of_two_pixels_in_a_large_map():
    density = np.full((512, 1024), 1e-20)
    density[100, 700:702] *= 2**18
    points = hp.sample_density(density, 1000).points
    in_sun = values_at(density, points) > 1e-20
    assert abs(in_sun.sum() - 500) <= 2
    within = gaps(points[in_sun]) / (2 / 500) ** 0.5
    assert np.quantile(within, 0.1) > 0.7
    assert within.min() > 0.5  # on the rim it varies from 0.65 to 0.75 with the seed
    assert gaps(points[~in_sun]).min() > 0.7 * (density.size / 500) ** 0.5


def test_no_point_falls_on_a_zero():
    density = np.random.default_rng(0).integers(0, 3, (40, 50))
    assert values_at(density, hp.sample_density(density, 300).points).all()


@pytest.mark.parametrize(("shape", "count"), [((30, 47), 700), ((1, 1), 9)])
def test_a_tile_has_no_seam(shape, count):
    points = hp.sample_density(np.ones(shape), count, periodic=True).points
    spacing = (np.prod(shape) / count) ** 0.5
    assert gaps(points, shape[::-1]).min() > 0.8 * spacing
    assert (abs(np.exp(2j * np.pi * points / shape[::-1]).sum(axis=0)) ** 2 < 0.01 * count).all()
    if count > 100:  # a wall would keep them half a spacing away
        assert (points.min(axis=0) < 0.2 * spacing).all()


@pytest.mark.parametrize("shape", [(24, 40), (8, 5)])
def test_the_periodic_field_of_a_wave(shape):
    """The charge cos kx has the field 2π sin kx / k. A node's own cell is left out, which takes off k sin kx / 2."""
    convolution = FieldConvolution(Driver(backend="cpu"), shape, np.ones(2), lambda d2: 1 / d2, float, periodic=True)
    k = 2 * np.pi / shape[0]
    phases = k * np.indices(shape)[0]
    along, across = convolution.field(np.cos(phases))
    assert_allclose(along, (2 * np.pi / k - k / 2) * np.sin(phases), atol=0.02 * k**3 + 1e-4)
    assert_allclose(across, 0, atol=1e-4)


@pytest.mark.parametrize("periodic", [False, True])
def test_every_beginning_of_a_progressive_order_is_even(periodic):
    density = np.ones((32, 32))
    density[:, 16:] = 4
    points = hp.sample_density(density, 1000, periodic=periodic, progressive=True).points
    for count in (10, 23, 64, 150, 400, 700):
        first = points[:count]
        spacings = (density.sum() / count / values_at(density, first)) ** 0.5
        relative = gaps(first, 32 if periodic else None) / spacings
        assert relative.mean() > 0.7  # at random it is 0.5
        assert relative.min() > 0.3
        assert abs((first[:, 0] > 16).sum() - 0.8 * count) < count**0.5


@pytest.mark.rerun
def test_the_same_samples_on_any_ranks(team, monkeypatch):
    from hpcparticles.jobs.halftone.request import SCHEMES

    monkeypatch.setitem(SCHEMES, "momentum", SCHEMES["momentum"]._replace(iterations=3))
    options = {"density": np.random.default_rng(0).random((9, 14)), "count": 80, "periodic": True, "progressive": True}
    found = team.join(hp.sample_density(blocks=3, **options, **team.options).points)
    assert_array_equal(found, hp.sample_density(backend=team.options["backend"], **options).points)
    assert len(np.unique(found, axis=0)) == 80


def test_the_command_takes_an_hdr_file(folder):
    density = np.linspace(0, 3000, 80, dtype=np.float32).reshape(8, 10)
    tifffile.imwrite("map.tiff", density)
    hpcparticles("halftone map.tiff --density --dots 50 --periodic --progressive -o out.h5")
    assert_array_equal(hp.load("out.h5").points, hp.sample_density(density, 50, periodic=True, progressive=True).points)


@pytest.mark.parametrize("density", [np.zeros((3, 3)), [[1, -1]], [[1, np.nan]], [[np.inf]], np.ones((3, 3, 3)), [[]]])
def test_bad_densities(density):
    with pytest.raises(hp.InputError, match="density must"):
        hp.sample_density(density, 5)
