import itertools

import numpy as np
import pytest
from astropy import units
from clouds import cloud
from commands import ROOT, hpcparticles
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp


def brute_force(points, centers, edges, weights, periods=(0, 0, 0), sight=None, depth=np.inf):
    """The weights in each shell, over all periodic images. There is a row of edges for each center."""
    shifts = np.array(list(itertools.product(*([-2, -1, 0, 1, 2] if each else [0] for each in periods)))) * periods
    sums = []
    for center, bounds in zip(centers, np.broadcast_to(edges, (len(centers), np.shape(edges)[-1]))):
        offsets = (points - center + shifts[:, None]).reshape(-1, 3)
        kept = np.tile(weights, len(shifts))
        if sight is not None:
            kept = np.where(np.abs(offsets @ sight) < depth / 2, kept, 0)
            offsets = np.cross(offsets, sight)
        shells = np.searchsorted(bounds, np.linalg.norm(offsets, axis=1), side="right")
        sums.append(np.bincount(shells, kept, len(bounds) + 1)[1:-1])
    return np.array(sums)


@pytest.mark.rerun(periodic=(True, False, True))
@pytest.mark.parametrize("periodic", [False, True, (True, False, True)])
def test_scaled_shells_and_means_equal_brute_force(team, periodic):
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.random((300, 3)), rng.normal(0.5, 0.01, (300, 3))])
    masses, heat = rng.random((2, 600))
    centers = np.concatenate([points[295:305], [[1.1, 0.02, -0.05]]])
    scales, edges = np.geomspace(0.4, 0.003, 11), np.array([0.01, 0.3, 0.5, 1, 2])
    options = {"masses": team.part(masses), "mean": {"heat": team.part(heat)}, "box": 1, "periodic": periodic}
    found = hp.profiles(team.part(points), centers, edges, scale=scales, **options, **team.options)
    bounds, periods = np.outer(scales, edges), np.ones(3) * periodic
    counts, mass, heats = (brute_force(points, centers, bounds, w, periods) for w in (masses**0, masses, masses * heat))
    assert_array_equal(found.counts, counts)
    assert_allclose(found.density, mass / np.diff(4 / 3 * np.pi * bounds**3), rtol=1e-12)
    assert_allclose(found.means["heat"], heats / np.where(counts, mass, np.nan), rtol=1e-12)
    within = brute_force(points, centers, bounds * [0, 1, 1, 1, 1], masses, periods).cumsum(axis=1)
    assert_allclose(found.enclosed, within, rtol=1e-12)
    assert_allclose(found.stacked["density"], found.density.mean(axis=0))
    assert_allclose(found.stacked["error"], found.density.std(axis=0, ddof=1) / 11**0.5)


@pytest.mark.rerun(depth=0.7)
@pytest.mark.parametrize(
    ("sight", "depth", "periodic"),
    [((1, 0, 0), None, True), ((0, 0, 1), 0.2, True), ((0.6, 0, -0.8), 0.7, True), ((0.48, 0.6, 0.64), None, False)],
)
def test_rings_equal_brute_force(team, sight, depth, periodic):
    points, edges = np.random.default_rng(1).random((500, 3)), np.array([0, 0.1, 0.25, 0.4])
    options = {"project": sight, "depth": depth, "box": 1, "periodic": periodic, **team.options}
    found = hp.profiles(team.part(points), points[:8] + 1e-3, edges, **options)
    periods = periodic * (np.ones(3) if depth else np.equal(sight, 0))
    counts = brute_force(points, points[:8] + 1e-3, edges, np.ones(500), periods, np.array(sight), depth or np.inf)
    assert_allclose(found.density, counts / np.diff(np.pi * edges**2), rtol=1e-12)


def test_a_shell_holds_its_inner_edge_and_not_its_outer_one(team):
    lattice = np.indices((6, 6, 6), np.float32).reshape(3, -1).T
    found = hp.profiles(team.part(lattice), lattice[[0, 100]], [0, 1, 2, 3], box=6, periodic=True, **team.options)
    assert found.counts.tolist() == [[1, 26, 66]] * 2


@pytest.mark.parametrize("place", [0, 1e9])
def test_tiny_balls_in_a_vast_box_and_many_shells(team, place):
    rng = np.random.default_rng(2)
    centers = place + 1e4 * rng.random((40, 3))
    points, edges = np.repeat(centers, 50, axis=0) + rng.normal(0, 1e-3, (2000, 3)), np.linspace(0, 3e-3, 300)
    found = hp.profiles(team.part(points), centers, edges, **team.options)
    assert_array_equal(found.counts, brute_force(points, centers, edges, np.ones(2000)))


@pytest.mark.rerun
def test_threads_share_the_particles(team):
    points, edges = np.random.default_rng(4).random((35_000, 3)), np.array([0, 0.1, 0.2])
    found = hp.profiles(team.part(points), points[:3], edges, threads=3, **team.options)
    assert_array_equal(found.counts, brute_force(points, points[:3], edges, np.ones(len(points))))


def test_a_catalogs_radii_and_physical_units():
    points = cloud("uniform", 2000)
    particles = hp.Particles(points, np.full(2000, 2.0), units=hp.Units("Mpc/h", "1e10 Msun/h", 0.5, 0.5))
    radii = {"R200": np.array([0.1, 0, 0.2, 0.3])}
    halos = hp.Catalog(points[:4], np.arange(4) + 7, np.array([5, 5, 5, 1.0]), radii)
    with pytest.warns(hp.InputWarning, match="1 halos lack .* row 1"):
        found = hp.profiles(particles, halos, "0:1:2", scale="R200", min_mass=2, units="Msun/kpc**3")
    plain = hp.profiles(particles, points[[0, 2]], [0, 0.5, 1], scale=[0.1, 0.2])
    assert found.ids.tolist() == [7, 8, 9] and np.isnan(found.density[1]).all()
    assert_allclose(found.density[[0, 2]], plain.density * 2e10 / 1000**3)
    assert_allclose(found.stacked["density"], plain.stacked["density"] * 20)
    assert_allclose(found.radii[0], [25, 75])
    in_kpc = hp.profiles(particles, points[:1], [0, 50, 100] * units.kpc)
    assert_array_equal(in_kpc.counts, plain.counts[:1])


def test_rings_have_the_velocity_along_their_line_of_sight():
    points = cloud("uniform")
    particles = hp.Particles(points, fields={"vx": points[:, 0], "vy": points[:, 1], "vz": points[:, 2]})
    means = hp.profiles(particles, points[:2], [0, 0.3, 0.6], project="y", mean=["vlos", "vy", "2 * vy"]).means
    assert_allclose([-means["vlos"], means["2 * vy"] / 2], [means["vy"]] * 2)
    with pytest.raises(hp.InputError, match="line of sight"):
        hp.profiles(particles, points[:2], [0, 0.3], mean="vlos")


@pytest.mark.slow
def test_the_command_reads_a_file_in_chunks_and_writes_a_table_and_a_picture(folder):
    points = np.random.default_rng(3).random((150_000, 3))
    np.save("many.npy", points)
    np.save("centers.npy", points[:3])
    hpcparticles("profiles many.npy --centers centers.npy --edges 0.02:0.2:3 --box 1 --periodic -o p.csv --png p.png")
    table = np.genfromtxt("p.csv", delimiter=",", names=True)
    expected = hp.profiles(points, points[:3], np.geomspace(0.02, 0.2, 4), box=1, periodic=True)
    assert_allclose([table["density"], table["radius"]], [expected.density.ravel(), expected.radii.ravel()])
    assert (folder / "p.png").stat().st_size


def test_a_saved_file_opens_whole():
    saved, points = hp.load(ROOT / "tests/fixtures/profiles-1.h5"), np.random.default_rng(0).random((200, 3))
    assert_allclose(saved.counts, brute_force(points, points[:2], np.outer([0.2, 0.3], [0, 1, 2]), np.ones(200)))
    assert saved.means["height"].shape == (2, 2) and saved.scales.tolist() == [0.2, 0.3]
    assert len(hp.plot(saved).axes) == 2


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        (None, {}, "give the `edges`"),
        ([0.1], {}, "list of 2"),
        ([0.2, 0.1], {}, "rise"),
        ([0, np.nan], {}, "finite"),
        ("1:2", {}, "INNER:OUTER:SHELLS"),
        ("1:2:99999999999", {}, "shells"),
        ("1kpc:2kpc:3", {"scale": 1}, "multiples"),
        ([0, 1], {"scale": "R200"}, "needs a halo catalog"),
        ([0, 1], {"scale": [1, -1]}, "positive"),
        ([0, 1], {"scale": [1, 1, 1]}, "each of the 2"),
        ([0, 1], {"depth": 1}, "need `project`"),
        ([0, 1.5], {"box": 1, "periodic": True}, "whole period"),
        ([0, 0.1], {"box": 1, "periodic": True, "project": (1, 1, 0)}, "give a `depth`"),
    ],
)
def test_bad_input(edges, options, message):
    with pytest.raises(hp.InputError, match=message):
        hp.profiles(cloud("uniform"), np.zeros((2, 3)), edges, **options)
