import numpy as np
import pytest
from clouds import cloud
from commands import hpcparticles
from maps import masses_for
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp
from hpcparticles.backend import choose_backend


def direct_sums(points, masses, sides, shells):
    numbers = np.arange(-shells, shells + 1)
    waves = [np.exp(-2j * np.pi * np.outer(numbers, points[:, axis] / sides[axis])) for axis in range(3)]
    power = abs(np.einsum("in,jn,kn,n->ijk", *waves, masses, optimize=True)) ** 2 * sides.prod() / masses.sum() ** 2
    sizes = np.linalg.norm((np.indices(power.shape).reshape(3, -1).T - shells) * sides.max() / sides, axis=1)
    modes, k, power = (
        np.bincount(np.rint(sizes).astype(int), each)[1 : shells + 1] for each in (None, sizes, power.ravel())
    )
    return modes, k / modes * 2 * np.pi / sides.max(), power / modes


@pytest.mark.parametrize(("method", "error"), [("tsc", 1e-2), ("nfft", 1e-5)])
@pytest.mark.parametrize(
    ("kind", "grid", "sides"),
    [("uniform", 24, (5, 5, 5)), ("clustered", 17, (5, 5, 5)), ("uniform", 16, (2.3, 5, 3.1))],
)
def test_spectra_equal_direct_sums(team, kind, grid, sides, method, error):
    sides = np.array(sides, float)
    points = cloud(kind, 700) * sides - 1.01
    masses = masses_for(points)
    modes, k, power = team.once(lambda: direct_sums(points, masses, sides, grid // 2))
    for blocks in (None, 3):
        found = hp.power_spectrum(
            team.part(points),
            grid,
            box=(-1, sides - 1),
            masses=team.part(masses),
            method=method,
            blocks=blocks,
            **team.options,
        )
        assert_array_equal(found.modes, modes)
        assert_allclose(found.k, k)
        assert_allclose(found.power, power, rtol=error)
    assert found.shot_noise == pytest.approx(sides.prod() * (masses**2).sum() / masses.sum() ** 2)


@pytest.mark.parametrize("method", ["tess", "exact", "sph"])
def test_other_estimators_give_the_spectrum_of_their_grid(team, method):
    points = cloud("uniform")
    power = (
        abs(np.fft.fftn(hp.estimate_density(points, 9, box=1, periodic=True, method=method).values / 300 / 9**3)) ** 2
    )
    shells = np.rint(np.linalg.norm(np.meshgrid(*[np.fft.fftfreq(9, 1 / 9)] * 3), axis=0))
    found = hp.power_spectrum(team.part(points), 9, box=1, method=method, **team.options)
    assert_allclose(found.power, [power[shells == shell].mean() for shell in range(1, 5)])


def test_more_ranks_than_planes_and_no_box(team):
    points = cloud("uniform").astype("f4")
    found = hp.power_spectrum(team.part(points), 2, box=1, **team.options)
    assert_allclose(found.power, hp.power_spectrum(points.astype(float), 2, box=1, backend="cpu").power)
    with pytest.raises(hp.InputError, match="needs the periodic box"):
        hp.power_spectrum(team.part(points), 8, **team.options)


def test_the_hacc_spectrum_in_every_format(folder, real_data):
    for name in ("out.h5 --png out.png", "out.csv"):
        hpcparticles(
            ["spectrum", real_data / "m000.full.mpicosmo.50", *f"--grid 16 --method nfft -o {name}".split()], 3
        )
    positions = hp.read_particles(real_data / "m000.full.mpicosmo.50").positions.astype(float)
    spectrum = hp.load("out.h5")
    assert_allclose(spectrum.power, direct_sums(positions, np.ones(32**3), np.full(3, 256.0), 8)[2], rtol=1e-5)
    assert_array_equal(np.loadtxt("out.csv", delimiter=",", skiprows=1)[:, 1], spectrum.power)
    assert "Mpc" in hp.plot(spectrum).axes[0].get_xlabel()


def test_a_spectrum_that_may_be_aliased_is_checked_in_little_memory_too(team):
    """A shaken crystal, with room for the default's meshes and not for one twice as fine."""
    points = (np.indices((13,) * 3).reshape(3, -1).T + 0.02 * np.random.default_rng(0).random((13**3, 3))) / 13
    memory = (110 << 20) + choose_backend(team.options["backend"], 1).host_bytes
    bounded = hp.power_spectrum(team.part(points), 64, box=1, memory=memory, **team.options)
    exact = team.once(lambda: hp.power_spectrum(points, 64, box=1, method="nfft").power)
    assert_allclose(bounded.power, exact, rtol=1e-3)


def test_shells_that_would_lack_modes_are_refused():
    points, fundamental = np.random.default_rng(0).random((100, 3)), 2 * np.pi
    coarse, fine = (hp.power_spectrum(points, grid, box=1, edges=[0, 5 * fundamental]) for grid in (8, 12))
    assert coarse.modes == fine.modes
    with pytest.raises(hp.InputError, match="a grid of 10"):
        hp.power_spectrum(points, 8, box=1, edges=[0, 5.1 * fundamental])
