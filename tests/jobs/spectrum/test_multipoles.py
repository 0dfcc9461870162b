import h5py
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from clouds import cloud, lattice, thin_shape
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import eval_legendre

import hpcparticles as hp

SIDES = np.array([2.0, 2.0, 1.5])
FIRST, SECOND = cloud("clustered", 200) * SIDES, cloud("clustered", 300, seed=1) * SIDES


def direct_poles(first, second, edges, sight, sides=SIDES, most=5):
    waves = (np.indices((2 * most + 1,) * 3).reshape(3, -1).T - most) * 2 * np.pi / sides
    waves = waves[waves.any(axis=1)]
    one, two = (np.exp(-1j * waves @ each.T).mean(axis=1) for each in (first, second))
    lengths, power = np.linalg.norm(waves, axis=1), sides.prod() * (one * two.conj()).real
    cosines, modes = waves @ sight / lengths / np.linalg.norm(sight), np.histogram(lengths, edges)[0]
    return modes, {
        order: (2 * order + 1) * np.histogram(lengths, edges, weights=power * eval_legendre(order, cosines))[0] / modes
        for order in range(5)
    }


@pytest.mark.parametrize("cross", [False, True])
@pytest.mark.parametrize(("method", "tolerance"), [("nfft", 1e-5), ("tsc", 0.02), ("cic", 0.4)])
def test_poles_and_cross_spectra_equal_direct_sums(team, method, tolerance, cross):
    edges, sight = [0, 5, 7.7, 12, 15], (1, 2, 2)
    modes, expected = direct_poles(FIRST, SECOND if cross else FIRST, edges, sight)
    options = {"other": team.part(SECOND) if cross else None, "edges": edges, "sight": sight, "method": method}
    spectrum = hp.power_spectrum(team.part(FIRST), 10, box=(0, SIDES), poles=range(5), **options, **team.options)
    assert_array_equal(spectrum.modes, modes)
    assert_allclose(
        [spectrum.poles[order] for order in range(5)], list(expected.values()), atol=tolerance * expected[0].min()
    )


@pytest.mark.parametrize("code", ["gadget", "swift"])
def test_redshift_space_follows_each_codes_velocities(tmp_path, code):
    points, peculiar, scale = 100 * cloud("clustered", 200), np.random.default_rng(0).normal(0, 300, (200, 3)), 0.5
    rate = FlatLambdaCDM(100, 0.3).H(1).value  # in km/s per Mpc/h
    with h5py.File(tmp_path / "s.hdf5", "w") as file:
        header = file.create_group("Header").attrs
        header.update({"BoxSize": 100.0, "MassTable": [0, 1.0], "Time": scale, "Redshift": 1.0, "Scale-factor": scale})
        if code == "swift":
            file.create_group("Units").attrs.update(
                {"Unit length in cgs (U_L)": 3.085678e24, "Unit mass in cgs (U_M)": 1.989e43}
            )
            file.create_group("Cosmology").attrs.update({"H [internal units]": rate, "h": 1.0})
        else:
            header.update(
                Omega0=0.3, OmegaLambda=0.7, HubbleParam=0.7, UnitLength_in_cm=3.085678e24, UnitMass_in_g=1.989e43
            )
        file["PartType1/Coordinates"], file["PartType1/Velocities"] = (
            points,
            peculiar / (1 if code == "swift" else scale**0.5),
        )
    moved = points + peculiar * [0, 1, 0] / (scale * rate)
    expected = direct_poles(moved, moved, np.arange(0.5, 5) * 2 * np.pi / 100, (0, 1, 0), np.full(3, 100))[1]
    spectrum = hp.power_spectrum(
        hp.open_particles(tmp_path / "s.hdf5"), 8, redshift_space="y", poles=(0, 2), method="nfft", units="h/kpc"
    )
    assert_allclose([spectrum.poles[0], spectrum.poles[2]], [1e9 * expected[0], 1e9 * expected[2]], rtol=1e-4)
    assert (spectrum.length_unit, round(spectrum.box[1][0])) == ("kpc/h", 100_000)


def test_an_unknown_convention_is_asked_for():
    particles = hp.Particles(FIRST, fields={"vz": FIRST[:, 0]})
    with pytest.raises(hp.InputError, match="`velocity_shift`"):
        hp.power_spectrum(particles, 8, box=2, redshift_space="z")
    moved = hp.power_spectrum(particles, 8, box=2, redshift_space="z", velocity_shift=0.5)
    assert_allclose(moved.power, hp.power_spectrum(FIRST + FIRST[:, :1] * [0, 0, 0.5], 8, box=2).power)


@pytest.mark.parametrize("grid", [16, 48])
@pytest.mark.parametrize("kind", ["plane", "sheet", "line", "clumps", "lattice"])
def test_the_default_is_within_its_bound_on_thin_shapes(kind, grid):
    special = {"plane": cloud("uniform", 30_000) * (1, 1, 0), "lattice": lattice(37) + 2e-4 * cloud("uniform", 37**3)}
    points = special[kind] if kind in special else thin_shape(kind, 30_000)
    default, exact = (hp.power_spectrum(points, grid, box=1, method=method).power for method in ("tsc", "nfft"))
    assert_allclose(default, exact, rtol=0.01)


def test_doubts_are_named():
    with pytest.warns(hp.InputWarning, match="within its shot noise"):
        hp.power_spectrum(cloud("uniform"), 8, box=1)
    with pytest.warns(hp.InputWarning, match="declares a box"):
        hp.power_spectrum(hp.Particles(FIRST, box=(np.zeros(3), SIDES)), 4, box=2)
