"""Units and cosmologies, from a file through a job to its result."""

import sys

import h5py
import numpy as np
import pytest
import snapshots
from astropy import constants, cosmology, units
from astropy.table import QTable
from clouds import cloud
from commands import hpcparticles, run
from numpy.testing import assert_allclose
from snapshots import EXPANSION_RATE, HUBBLE, MATTER, SCALE_FACTOR

import hpcparticles as hp
from hpcparticles.data.conversion import as_length, convert

POINTS = cloud("uniform", 300)
COMOVING = hp.Units("Mpc/h", "1e10 Msun/h", HUBBLE, SCALE_FACTOR)
PHYSICAL_KPC = 1000 * SCALE_FACTOR / HUBBLE  # in one of those lengths
SNAPSHOT = hp.Particles(50 * POINTS, box=(np.zeros(3), np.full(3, 50.0)), periodic=(True,) * 3, units=COMOVING)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("3", 3),
        ("3cMpc/h", 3),
        ("3 Mpc a h**-1", 3),
        ("3000 h^-1 ckpc", 3),
        ("3cMpc", 3 * HUBBLE),
        ("3Mpc/h", 3 / SCALE_FACTOR),
        ("3pkpc", 3 / PHYSICAL_KPC),
        (3 * units.kpc, 3 / PHYSICAL_KPC),
        (3 * units.Mpc / cosmology.units.littleh, 3 / SCALE_FACTOR),
    ],
    ids=str,
)
def test_a_length_in_any_spelling(given, expected):
    assert as_length(given, COMOVING, "width") == pytest.approx(expected)


def test_an_hour_is_not_hubbles_h():
    assert convert(36.0, "km/h", "m/s", COMOVING, "speed") == pytest.approx(10)


def test_a_map_in_the_files_own_units_never_loads_astropy(folder):
    snapshots.gadget4("box.hdf5", 50 * POINTS, 50.0, snapshots.particle_mass(300, 50), {"Velocities": POINTS})
    program = "import sys, hpcparticles as hp\n"
    program += "hp.save(hp.estimate_density('box.hdf5', 4, mean='vx', width='9cMpc/h', backend='cpu'), 'a.h5')\n"
    run([sys.executable, "-c", program + "assert 'astropy' not in sys.modules"])


def second_sets(points):
    """The same places, given in the snapshot's unit, in every form."""
    in_kpc, count = points * PHYSICAL_KPC, len(points)
    comoving_kpc = hp.Units("kpc/h", None, HUBBLE, SCALE_FACTOR)
    return {
        "plain": points,
        "quantity": in_kpc * units.kpc,
        "table": QTable(dict(zip("xyz", in_kpc.T * units.kpc))),
        "physical particles": hp.Particles(in_kpc, units=hp.Units("kpc")),
        "comoving particles": hp.Particles(1000 * points, units=comoving_kpc),
        "particles without h": hp.Particles(points / HUBBLE, units=hp.Units("Mpc", scale_factor=None)),
        "catalog": hp.Catalog(1000 * points, np.arange(count), np.ones(count), units=comoving_kpc),
    }


@pytest.mark.rerun(form="catalog")
@pytest.mark.parametrize("form", second_sets(POINTS))
def test_every_second_set_is_converted(team, form):
    places, options = 50 * POINTS[:20], team.options
    snapshot = hp.Particles(team.part(SNAPSHOT.positions), box=SNAPSHOT.box, periodic=(True,) * 3, units=COMOVING)
    whole = second_sets(places)[form]
    own = whole if form == "catalog" else second_sets(team.part(places))[form]
    assert team.join(hp.query_nearest(snapshot, own, 1, **options).indices).ravel().tolist() == list(range(20))
    assert team.join(hp.query_ball(snapshot, "1kpc", own, **options).indices).tolist() == list(range(20))
    assert_allclose(team.join(hp.interpolate(snapshot, snapshot.positions, own, **options).values), places)
    assert_allclose(team.join(hp.build_stencils(snapshot, 3, at=own, **options).at), places)
    assert_allclose(team.join(hp.stamps(snapshot, whole, 2, width=1, method="ngp", **options).centers), places)
    expected = hp.power_spectrum(SNAPSHOT, 4, other=places).power
    assert_allclose(hp.power_spectrum(snapshot, 4, other=own, **options).power, expected, rtol=1e-6)


def test_a_second_file_is_converted_by_every_command(folder):
    snapshots.gadget4("box.hdf5", 50 * POINTS, 50.0, snapshots.particle_mass(300, 50))
    second_sets(50 * POINTS[:5])["table"].write("places.fits")
    lines = {
        "centers": "stamps box.hdf5 --centers places.fits --width 1 --grid 2",
        "at": "interpolate box.hdf5 --field mass --at places.fits",
    }
    for name, line in lines.items():
        hpcparticles(f"{line} -o {name}.h5")
        assert_allclose(getattr(hp.load(f"{name}.h5"), name), 50 * POINTS[:5])


def test_an_option_goes_to_the_file_that_it_fits(folder):
    np.savetxt("centers.txt", np.c_[np.arange(5), POINTS[:5]])
    line = "stamps halo.npy --centers centers.txt --width 0.2 --grid 2 --method ngp --columns 2,3,4 -o out.h5"
    hpcparticles(line)
    assert_allclose(hp.load("out.h5").centers, POINTS[:5])
    assert "--frame does not apply" in hpcparticles(f"{line} --frame 1", status=2).stderr


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (hp.Particles(POINTS, units=hp.Units("Mpc/h")), "comoving or physical"),
        (hp.Particles(POINTS, box=(np.zeros(3), np.ones(3))), "needs one box"),
        (hp.Catalog(POINTS, np.arange(300), np.ones(300), units=hp.Units("Mpc/h", None, 0.7, 0.9)), "scale factor 0.9"),
    ],
)
def test_a_second_set_that_does_not_fit_is_refused(other, message):
    with pytest.raises(hp.InputError, match=message):
        hp.power_spectrum(SNAPSHOT, 4, other=other)


def test_columns_are_converted():
    x, y, z = POINTS.T
    table = QTable({"x": x * units.km, "y": y * units.km, "z": z * units.km, "h": np.full(300, 100.0) * units.m})
    table.update({"vx": x * units.km / units.s, "vy": 1e3 * y * units.m / units.s, "vz": z * units.km / units.s})
    table["mass"], table["r"] = np.full(300, 2.0) * units.dex(units.kg), 50 * x * units.m
    options = {"method": "sph", "kernel": "cubic", "project": "z"}
    image = hp.estimate_density(table, 4, smoothing="h", **options)
    assert_allclose(image.values, hp.estimate_density(POINTS, 4, masses=100, smoothing=0.1, **options).values)
    assert image.units == "kg/km**2"
    assert_allclose(hp.tessellate(table, radii="r").radii, x / 20)
    assert_allclose(hp.interpolate(table, ["vx", "vy", "vz"], [[0.5] * 3], flow=True).fields["divergence"], 3)


def test_a_weight_is_in_the_units_asked_for(tmp_path):
    masses = 1 + POINTS[:, 0]
    path = snapshots.gadget4(tmp_path / "s.hdf5", 50 * POINTS, 50.0, 0, {"Masses": masses, "InitialMass": 2 * masses})
    view = {"project": "z", "method": "cic", "units": "Msun/pc**2"}
    density = hp.estimate_density(path, 4, **view).values
    assert_allclose(hp.estimate_density(path, 4, weight="InitialMass", **view).values, 2 * density)
    assert_allclose(hp.estimate_density(path, 4, weight=["Masses"], **view).fields["Masses"], density)
    with pytest.raises(hp.InputError, match=r"1/pc\*\*2"):
        hp.estimate_density(path, 4, weight=masses, **view)
    own = hp.estimate_density(path, 4, weight=masses, **view | {"units": "1/pc**2"})
    assert_allclose(own.values * 1e10 / HUBBLE, density)


@pytest.mark.parametrize(("length", "megaparsecs"), [("Mpc/h", 100), ("kpc/h", 0.1), (None, 3)])
def test_the_masses_prove_the_units_or_those_are_asked_for(tmp_path, length, megaparsecs):
    masses = np.linspace(0.5, 1.5, 300) * snapshots.particle_mass(300, megaparsecs)
    snapshot = hp.read_particles(snapshots.gadget_binary(tmp_path / "snap", 100 * POINTS, 100, masses))
    assert snapshot.units.length == length
    if length is None:
        with pytest.raises(hp.InputError, match=r"Units\(length="):
            hp.estimate_density(snapshot, 2, units="Msun/Mpc**3")
    else:
        mean = hp.estimate_density(snapshot, 2, units="Msun/Mpc**3").values.mean()
        assert mean == pytest.approx(
            MATTER * cosmology.FlatLambdaCDM(70, 0.3).critical_density0.to_value("Msun/Mpc3"), 1e-3
        )


def in_redshift_space(tmp_path, code):
    """A snapshot of 50 comoving Mpc, whose particles move at up to 900 km/s."""
    positions, velocities, path = 50 * POINTS, 900 * POINTS[::-1], tmp_path / "s.hdf5"
    stored = {"Velocities": velocities / SCALE_FACTOR**0.5}
    if code == "gadget":
        return snapshots.gadget4(path, HUBBLE * positions, HUBBLE * 50, datasets=stored, Hubble=100.0)
    if code == "gadget without h":
        return snapshots.gadget4(path, positions, 50.0, datasets=stored, HubbleParam=1.0, Hubble=100 * HUBBLE)
    return snapshots.swift(path, 1000 * positions, velocities, 50_000.0, snapshots.MPC / 1000)


@pytest.mark.parametrize("code", ["gadget", "gadget without h", "swift in kpc"])
def test_each_code_gives_its_velocities_and_its_cosmology(tmp_path, code):
    path, velocities = in_redshift_space(tmp_path, code), 900 * POINTS[::-1]
    moved = 50 * POINTS + velocities * [0, 0, 1] / (SCALE_FACTOR * 100 * HUBBLE * EXPANSION_RATE)
    expected = hp.power_spectrum(moved * HUBBLE, 6, box=50 * HUBBLE, method="nfft").power
    found = hp.power_spectrum(path, 6, redshift_space="z", method="nfft", units="h/Mpc")
    assert_allclose(found.power, expected, rtol=1e-4)
    assert (found.cosmology.H0.value, found.cosmology.Om0) == pytest.approx((100 * HUBBLE, MATTER))
    assert_allclose(hp.estimate_density(path, 1, mean="vz", method="ngp").values, velocities[:, 2].mean())


def test_a_sight_beside_redshift_space_is_not_ignored():
    with pytest.raises(hp.InputError, match="sight"):
        hp.power_spectrum(SNAPSHOT, 4, redshift_space="x", sight="y")


def test_a_datasets_own_dimensions_give_its_unit(tmp_path):
    path = snapshots.gadget4(tmp_path / "s.hdf5", POINTS, 1.0, datasets={"Density": np.ones(300)})
    with h5py.File(path, "r+") as file:
        scaling = {"to_cgs": 6e-31, "length_scaling": -3, "mass_scaling": 1, "a_scaling": -3, "h_scaling": 2}
        file["PartType1/Density"].attrs.update(scaling)
    unit = hp.read_particles(path, fields=["Density"]).field_units["Density"]
    assert convert(1.0, unit, "kg/m**3", COMOVING, "density") == pytest.approx(6e-28 * HUBBLE**2 * 8, rel=1e-9, abs=0)


@pytest.mark.parametrize("asked", [None, "Msun/kpc**2"])
def test_a_lens_has_the_cosmology_and_the_period_of_its_snapshot(tmp_path, asked):
    path = snapshots.gadget4(tmp_path / "s.hdf5", 50 * POINTS, 50.0, snapshots.particle_mass(300, 50))
    hp.save(hp.estimate_density(path, 8, project="z", units=asked), tmp_path / "map.h5")
    maps, universe = hp.lens(hp.load(tmp_path / "map.h5"), z_lens=1, z_source=2), cosmology.FlatLambdaCDM(70, MATTER)
    near, far = universe.comoving_distance([1, 2])
    critical = constants.c**2 / (4 * np.pi * constants.G) * far * 2 / (near * (far - near))
    surface = MATTER * universe.critical_density0 * 8 * 50 * PHYSICAL_KPC * units.kpc
    assert maps.convergence.mean() == pytest.approx(float(surface / critical), rel=1e-3)
    assert maps.parameters["periodic"]
    view = hp.estimate_density(path, 8, project="z", width=20)
    assert not hp.lens(view, critical_density=1).parameters["periodic"]


def test_physical_results_are_not_comoving():
    made = hp.stamps(SNAPSHOT, 50 * POINTS[:3], 2, width=1, method="ngp", units="Msun/kpc**2")
    assert_allclose(made.centers, 50 * POINTS[:3] * PHYSICAL_KPC)
    assert_allclose(hp.stamps(SNAPSHOT, made, 2, width=1, method="ngp").centers, 50 * POINTS[:3])


@pytest.mark.parametrize(
    ("unit", "factor"), [("Kpc", PHYSICAL_KPC), ("proper kpc", PHYSICAL_KPC), ("pkpc/h", 500), ("kpc/h", 1000)]
)
def test_the_titles_of_centers_say_whether_they_are_comoving(tmp_path, unit, factor):
    header = ",".join(f"{axis} [{unit}]" for axis in "xyz")
    np.savetxt(path := tmp_path / "centers.csv", factor * POINTS[:3], delimiter=",", header=header, comments="")
    for centers in (path, hp.read_catalog(path)):
        assert_allclose(hp.stamps(SNAPSHOT, centers, 2, width=1, method="ngp").centers, POINTS[:3])


@pytest.mark.parametrize(
    "titles", ["x [deg],y [deg],z [deg]", "x [furlongs],y [furlongs],z [furlongs]", "x [ckpc],y [kpc],z [kpc]"]
)
def test_centers_whose_unit_does_not_convert_are_refused(tmp_path, titles):
    np.savetxt(path := tmp_path / "centers.csv", POINTS[:3], delimiter=",", header=titles, comments="")
    for read in (str, hp.read_catalog):
        with pytest.raises(hp.InputError, match=r"deg|furlongs|scale factor"):
            hp.stamps(SNAPSHOT, read(path), 2, width=1, method="ngp")


def test_a_quantity_over_h_may_be_comoving():
    with pytest.raises(hp.InputError, match="comoving or physical"):
        hp.query_nearest(SNAPSHOT, POINTS * units.Mpc / cosmology.units.littleh, 1)


def test_halos_count_once_from_a_catalog_as_from_its_file(tmp_path):
    lines = [
        "#ID DescID Mvir Vmax Vrms Rvir Rs Np X Y Z",
        "#a = 0.5",
        "#Om = 0.3; Ol = 0.7; h = 0.7",
        "#Box size: 50.0 Mpc/h",
    ]
    lines += [
        "#Units: Positions in Mpc / h (comoving)",
        "1 -1 1e12 9 9 200 9 9 0.5 1 1",
        "2 -1 3e12 9 9 300 9 9 49.5 1 1",
    ]
    (path := tmp_path / "halos.list").write_text("\n".join(lines) + "\n")
    for halos in (path, hp.read_catalog(path)):
        assert len(hp.query_ball(halos, 2).indices) == 4
        assert hp.estimate_density(halos, 2, method="ngp").mass_out == 2
        with pytest.raises(hp.InputError, match="no unit of mass"):
            hp.estimate_density(halos, 2, method="ngp", units="Msun/pc**3")
    assert hp.estimate_density(hp.read_catalog(path), 2, method="ngp", weight="mass").mass_out == 4e12


def test_a_result_without_masses_has_no_unit_of_mass(tmp_path):
    hp.save(triangulation := hp.triangulate(SNAPSHOT), path := tmp_path / "triangulation.h5")
    for points in (triangulation, path):
        with pytest.raises(hp.InputError, match="no unit of mass"):
            hp.estimate_density(points, 2, method="ngp", units="Msun/pc**3")


def test_dark_energy_may_evolve(tmp_path):
    path = snapshots.swift(tmp_path / "swift.hdf5", np.ones((4, 3)), np.ones((4, 3)), 10, snapshots.MPC)
    with h5py.File(path, "a") as file:
        file["Cosmology"].attrs.update({"w_0": -0.7, "w_a": 0.3})
    found = hp.read_particles(path).units.cosmology
    density = 2 ** (3 * (1 - 0.7 + 0.3)) * np.exp(-3 * 0.3 / 2)  # of the dark energy at z = 1, over today's
    assert_allclose(found.efunc(1), np.sqrt(8 * MATTER + (1 - MATTER) * density))
