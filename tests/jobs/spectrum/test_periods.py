"""Spectra in tilted boxes, in the plane and of grids, against sums over every point and wave vector."""

import itertools
import warnings

import numpy as np
import pytest
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

TILTED = np.array([[4, 0, 0], [1.7, 5, 0], [-1.2, 2.1, 4.5]])
SHEARED = np.array([[1, 0, 0], [7, 1, 0], [-3, 2, 1]]) @ TILTED  # the same periods, by long edges
OBLIQUE = np.array([[5, 1.0], [-2, 4]])


def direct_sums(points, masses, cell, edges):
    """The modes, mean wave number, power and quadrupole about the last axis of each shell."""
    most = np.ceil(edges[-1] * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int)
    waves = np.array(list(itertools.product(*(range(-each, each + 1) for each in most))))
    waves = 2 * np.pi * waves @ np.linalg.inv(cell).T
    k = np.linalg.norm(waves, axis=1)
    waves, k = (each[(k >= edges[0]) & (k < edges[-1])] for each in (waves, k))
    power = abs(np.exp(-1j * waves @ points.T) @ masses) ** 2 * abs(np.linalg.det(cell)) / masses.sum() ** 2
    weights = None, k, power, 2.5 * power * (3 * (waves[:, -1] / k) ** 2 - 1)
    modes, *sums = (np.histogram(k, edges, weights=each)[0] for each in weights)
    return modes, *(each / modes for each in sums)


def scattered(cell, count=300):
    rng = np.random.default_rng(0)
    return (3 * rng.random((count, len(cell))) - 1) @ cell, rng.random(count) + 0.5


@pytest.mark.rerun(method="nfft", name="oblique")
@pytest.mark.rerun(method="tsc", name="sheared")
@pytest.mark.parametrize(("method", "error"), [("tsc", 1e-2), ("nfft", 1e-5)])
@pytest.mark.parametrize("name", ["tilted", "sheared", "oblique", "rectangle"])
def test_any_period_equals_direct_sums(team, name, method, error):
    cell = {"tilted": TILTED, "sheared": SHEARED, "oblique": OBLIQUE, "rectangle": np.diag([5.0, 3])}[name]
    points, masses = scattered(cell)
    edges, dims = np.array([0.9, 2.3, 3.7, 5.2, 6.6]), len(cell)
    box = (0, cell.diagonal()) if name == "rectangle" else np.pad(cell, (0, 3 - dims))
    options = {"box": box, "edges": edges, "method": method, "poles": [2] if dims == 3 else None, **team.options}
    found = hp.power_spectrum(team.part(points), 12, masses=team.part(masses), **options)
    modes, k, power, quadrupole = direct_sums(points, masses, TILTED if dims == 3 else cell, edges)
    assert_array_equal(found.modes, modes)
    assert_allclose(found.k, k)
    assert_allclose(found.power, power, rtol=error)
    assert_allclose(
        found.structure_factor, power * masses.sum() ** 2 / (masses**2).sum() / abs(np.linalg.det(cell)), error
    )
    if dims == 3:
        assert_allclose(found.poles[2], quadrupole, atol=5 * error * power.max())


def test_a_grid_of_unequal_counts_follows_the_given_edges(team):
    cell = np.array([[1, 0, 0], [0, 1, 0], [2, 0, 1]]) @ TILTED
    points, masses = scattered(cell)
    edges = np.array([0.9, 2.3, 3.7])
    found = hp.power_spectrum(team.part(points), (6, 8, 12), box=cell, edges=edges, method="nfft", **team.options)
    assert_allclose(found.power, direct_sums(points, np.ones_like(masses), cell, edges)[2], rtol=1e-5)


def test_a_tilted_box_in_redshift_space_and_crossed(team):
    points, speeds = scattered(TILTED)
    moving = hp.Particles(team.part(points), fields={"vz": team.part(speeds)}, lattice=TILTED, periodic=(True,) * 3)
    options = {"method": "nfft", "redshift_space": "z", "velocity_shift": 2.0, **team.options}
    expected = hp.power_spectrum(points + np.outer(2 * speeds, [0, 0, 1]), 8, box=TILTED, method="nfft").power
    assert_allclose(hp.power_spectrum(moving, 8, other=moving, **options).power, expected, rtol=1e-9)


@pytest.mark.parametrize("kind", ["halftone", "packing"])
def test_our_own_points_in_the_plane(kind):
    made = hp.pack("disk", 30) if kind == "packing" else hp.stipple(np.full((30, 30), 0.5), iterations=5)
    points = made.poses[:, :2] if kind == "packing" else made.points
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # points more even than chance have no shot noise to warn of
        found = hp.power_spectrum(made, 64, periodic=True)
    edges = (np.arange(33) + 0.5) * 2 * np.pi / 30
    assert_allclose(found.power, direct_sums(points, np.ones(len(points)), 30 * np.eye(2), edges)[2], rtol=1e-2)
    assert found.structure_factor[:4].max() < 0.3


def test_a_file_of_a_plane_with_three_coordinates(folder):
    packing = hp.pack("disk", 20)
    hp.save(packing, "disks.xyz")
    hpcparticles("spectrum disks.xyz --grid 48 --structure-factor -o s.csv --png s.png")
    table = np.genfromtxt("s.csv", delimiter=",", names=True)
    assert_allclose(table["structure_factor"], hp.power_spectrum(packing, 48).structure_factor, rtol=1e-6)


def test_a_sheet_in_a_deep_box_stays_in_space():
    points = np.pad(np.random.default_rng(0).random((50, 2)), [(0, 0), (0, 1)])
    for height, modes in (1, 18), (0.1, 8):
        sheet = hp.Particles(points, box=(np.zeros(3), np.array([1, 1, height])), periodic=(True,) * 3)
        assert len(hp.power_spectrum(sheet, 4).box[0]) == (3 if height == 1 else 2)
        assert hp.power_spectrum(sheet, 4).modes[0] == modes


@pytest.mark.rerun(shape=(7, 10))
@pytest.mark.parametrize("shape", [(7, 10), (6, 9, 8)])
def test_a_grid_is_masses_at_its_nodes(team, shape):
    cell = OBLIQUE if len(shape) == 2 else TILTED
    values = np.random.default_rng(0).random(shape)
    nodes = np.indices(shape).reshape(len(shape), -1).T / shape @ cell
    edges = np.array([0.9, 2.3, 3.7])
    found = hp.power_spectrum(team.part(values), box=np.pad(cell, (0, 3 - len(shape))), edges=edges, **team.options)
    assert_allclose(found.power, direct_sums(nodes, values.ravel(), cell, edges)[2])
    assert found.structure_factor is None


def test_a_density_knows_its_box(team):
    points = scattered(np.diag([4.0, 5, 6]))[0]
    options = {"box": (0, (4, 5, 6)), "periodic": True, "method": "tess", **team.options}
    density = hp.estimate_density(team.part(points), 8, **options)
    expected = hp.power_spectrum(team.part(points), 8, **options)
    assert_allclose(hp.power_spectrum(density, other=density, **team.options).power, expected.power)
    image = hp.estimate_density(team.part(points), 8, project="y", **options)
    expected = hp.power_spectrum(team.join(image.values), box=(0, (4, 6)))
    assert_allclose(hp.power_spectrum(image, **team.options).power, expected.power)


def test_the_command_takes_a_density(folder):
    density = hp.estimate_density(np.load("halo.npy"), 8, box=1, periodic=True, method="cic")
    hp.save(density, "grid.h5")
    hpcparticles("spectrum grid.h5 -o out.h5")
    assert_allclose(hp.load("out.h5").power, hp.power_spectrum(density.values, box=1).power)


POINTS = np.random.default_rng(0).random((50, 3))


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (POINTS, {"box": 1}, "needs `grid`"),
        (POINTS, {"grid": 4, "box": 1, "periodic": False}, "periodic along every axis"),
        (POINTS[:, :2], {"grid": 4, "box": 1, "poles": [2]}, "`poles` has no meaning in the plane"),
        (POINTS[:, :2], {"grid": (4, 4, 4), "box": 1}, "one size or two"),
        (np.ones((4, 4)), {}, "give `box`"),
        (np.ones((4, 4)), {"box": 1, "method": "tsc"}, "`method` has no meaning for a grid"),
        (np.ones((4, 4)), {"box": 1, "grid": 6}, "cannot be finer"),
        (np.eye(4) - 0.25, {"box": 1}, "give 1 \\+ δ"),
        (np.full((4, 4), np.nan), {"box": 1}, "NaN"),
    ],
)
def test_refusals(given, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.power_spectrum(given, **options)


def test_a_part_of_a_box_is_not_periodic():
    for options in {"periodic": False}, {"periodic": True, "window": 0.5}:
        density = hp.estimate_density(POINTS, 4, box=1, method="cic", **options)
        with pytest.raises(hp.InputError, match="does not span a periodic box"):
            hp.power_spectrum(density)
        assert hp.power_spectrum(density, periodic=True).modes[0] == 18
