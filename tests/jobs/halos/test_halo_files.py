"""The sample of the cosmic web, the command, and what other jobs make of its catalog."""

import shutil

import h5py
import numpy as np
import pytest
import writers
from commands import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.cli.main import main
from hpcparticles.jobs.density.evaluation import web


def command(line):
    assert main([*line.split(), "--quiet", "--backend", "cpu"]) == 0


@pytest.fixture
def snapshot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("sample web -n 10000 -o web.hdf5")
    return "web.hdf5"


def test_the_web_is_a_snapshot_with_a_cosmology(snapshot):
    particles, made = hp.read_particles(snapshot, fields=["vx"]), web.cosmic_web(10_000)
    assert (particles.total, particles.periodic, particles.units) == (10_000, (True,) * 3, made.units)
    assert particles.units._background == made.units._background
    assert_allclose(particles.fields["vx"] * (2 / 3) ** 0.5, made.fields["vx"], rtol=1e-6)
    assert particles.masses.sum() == pytest.approx(0.31 * 27.754 * 64**3, rel=1e-3)


def test_the_web_moves_as_linear_theory_has_it():
    """Its longest waves have the velocities that continuity asks for."""
    particles = web.cosmic_web(32**3, seed=1)
    waves = 2 * np.pi / 64 * np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [1, 0, 1]])
    phases = np.exp(-1j * particles.positions @ waves.T)
    velocities = np.column_stack(list(particles.fields.values()))
    density, divergence = phases.mean(axis=0), (1j * velocities @ waves.T * phases).mean(axis=0)
    rate = -np.vdot(density, divergence).real / np.vdot(density, density).real
    assert rate == pytest.approx(2 / 3 * 131.8 * 0.757, rel=0.25)  # a H f


def test_the_catalog_is_saved_and_is_the_next_jobs_centers(snapshot):
    command("halos web.hdf5 --min-members 10 -o halos.h5")
    command("halos web.hdf5 --min-members 10 -o halos.csv")
    halos, loaded, catalog = hp.find_halos(snapshot, min_members=10), hp.load("halos.h5"), hp.read_catalog("halos.h5")
    assert isinstance(loaded, hp.Catalog) and loaded.cosmology == halos.cosmology
    assert_array_equal(loaded.labels, halos.labels)
    for other in (loaded, catalog, halos.hosts()):
        assert_allclose(other.centers, halos.centers)
        assert_allclose(other.radii["R500"], halos.radii["R500"])
        assert (other.units, other.periodic) == (halos.units, (True,) * 3)
    table = np.genfromtxt("halos.csv", delimiter=",", names=True)
    assert_allclose(table["M200m"], halos.enclosed["R200m"])
    assert_allclose(hp.read_catalog("halos.csv").centers, halos.centers)

    command("stamps web.hdf5 --centers halos.h5 --min-mass 5e14Msun/h --width 2R200 --grid 4 --method cic -o stamps.h5")
    stamps = hp.stamps(snapshot, halos, 4, width="2R200", min_mass="5e14Msun/h", method="cic")
    assert_allclose(stamps.widths, 2 * halos.radii["R200"][:1])
    assert_allclose(hp.load("stamps.h5").values, stamps.values)


def test_the_gas_of_a_file_is_attached(snapshot):
    dark = hp.find_halos(snapshot)
    snapshot = shutil.copy(snapshot, "with_gas.hdf5")
    with h5py.File(snapshot, "r+") as file:
        points = file["PartType1/Coordinates"][:].astype(float)
        gas = (points[::2] + 0.1) % 64
        file.update({"PartType0/Coordinates": gas, "PartType0/Masses": np.ones(len(gas))})
        file["PartType0/ParticleIDs"] = np.arange(len(gas)) + 10**6
        file["Header"].attrs.update({name: [len(gas), len(points)] for name in ("NumPart_ThisFile", "NumPart_Total")})
    halos = hp.find_halos(snapshot)
    assert halos.parameters["linking_length"] == pytest.approx(dark.parameters["linking_length"])
    nearest = cKDTree(points % 64, boxsize=64).query(gas)[1]
    assert_array_equal(halos.labels[: len(gas)], halos.labels[len(gas) :][nearest])
    assert_array_equal(halos.labels[len(gas) :] == 0, dark.labels == 0)
    assert_array_equal(hp.find_halos(hp.read_particles(snapshot)).labels, halos.labels)
    with pytest.raises(hp.InputError, match="do not tell their types"):
        hp.find_halos(hp.read_particles(snapshot, ids=False))
    assert hp.find_halos(snapshot, linked_types=[0, 1]).parameters["linked_types"] is None


@pytest.mark.parametrize("write", [writers.tipsy, writers.gadget_binary])
def test_other_formats_link_their_dark_matter(tmp_path, write):
    write(tmp_path / "snapshot")
    halos = hp.find_halos(tmp_path / "snapshot", linking_length=100, min_members=1)
    assert (halos.parameters["linked_types"], halos.sizes.tolist()) == ((1,), [12])


def test_a_catalog_with_no_halos(snapshot):
    command("halos web.hdf5 --min-members 5000 -o none.h5")
    halos = hp.load("none.h5")
    assert halos.centers.shape == (0, 3) and (halos.labels == -1).all()
    assert not hp.plot(halos).axes[0].lines
    with pytest.raises(hp.InputError, match="no halos"):
        hp.read_catalog("none.h5")


def test_the_fixture_and_its_mass_function():
    halos = hp.load(ROOT / "tests" / "fixtures" / "halos-1.h5")
    assert_array_equal(np.bincount(halos.labels + 1)[1:], halos.sizes)
    masses, densities = hp.plot(halos).axes[0].lines[0].get_data()
    assert_allclose(densities * 64**3, [(halos.masses >= mass).sum() for mass in masses])


def test_some_halos_are_chosen(snapshot):
    halos = hp.find_halos(snapshot)
    is_left = halos.centers[:, 0] < 32
    every, left = (hp.profiles(snapshot, each, [0, 1], scale="R200m") for each in (halos, halos.select(is_left)))
    assert_array_equal(left.ids, np.flatnonzero(is_left))
    assert_array_equal(left.counts, every.counts[is_left])
    with pytest.raises(hp.InputError, match="must choose among"):
        halos.select(is_left[1:])
    with pytest.raises(hp.InputError, match="has no halos"):
        hp.profiles(snapshot, halos.subhalos(), [0, 1])
    with pytest.raises(hp.InputError, match='scale="R200m"'):
        hp.profiles(snapshot, halos, "0.1R200m:1R200m:3")


@pytest.mark.parametrize("centers", ["densest:2", "halos.h5 --min-mass 1e14Msun"])
def test_a_dry_run_bounds_the_size_of_stamps_that_are_yet_to_be_chosen(snapshot, capsys, centers):
    command(f"halos {snapshot} -o halos.h5")
    assert main(f"stamps {snapshot} --centers {centers} --width 2 --grid 256 -o out.h5 --dry-run".split()) == 0
    count = 2 if "densest" in centers else len(hp.load("halos.h5").ids)
    assert f"{count / 2:.1f} MiB" in capsys.readouterr().out.partition("output")[2]
