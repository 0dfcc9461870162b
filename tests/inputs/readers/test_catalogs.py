"""The same four halos, as each finder writes them. The second lies in the first."""

import dataclasses

import h5py
import numpy as np
import pytest
import writers
from astropy import cosmology, units
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

SCALE, HUBBLE = 0.5, 0.7
CENTERS = np.array([[10, 20, 30], [11, 20, 30], [60, 5, 5], [70, 80, 90.5]])  # comoving Mpc/h
MASSES = np.array([4e14, 3e12, 2e13, 1e13])  # Msun/h
RADII = np.array([1.5, 0.25, 0.5, 0.375])
IDS = np.arange(4) + 10
PARENTS = np.array([-1, 10, -1, -1])
SETTINGS = "#a = 0.500000\n#Om = 0.300000; Ol = 0.700000; h = 0.700000\n#Box size: 100.000000 Mpc/h\n"


def rows(*columns):
    return ["".join(f"{value}\t" for value in row) + "\n" for row in zip(*columns)]


def rockstar(folder):
    lines = rows(IDS, MASSES, 1000 * RADII, MASSES, *CENTERS.T, 2 * MASSES)
    for part in range(2):
        bounds = f"#Bounds: ({50 * part:f}, 0.000000, 0.000000) - ({50 * part + 50:f}, 100.000000, 100.000000)\n"
        head = f"#id m200b r200b vmax x y z m200b\n{bounds}{SETTINGS}"
        writers.text(folder / f"halos_3.{part}.ascii", head + "".join(lines[2 * part : 2 * part + 2]))
    return folder / "halos_3.1.ascii"


def consistent_trees(folder):
    head = "#scale(0) id(1) pid(2) Mvir(3) Rvir(4) vmax(5) x(6) y(7) z(8) M200c\n"
    head += "#Omega_M = 0.300000; Omega_L = 0.700000; h0 = 0.700000\n#Full box size = 100.000000 Mpc/h\n4\n"
    roots = rows([SCALE] * 4, IDS, PARENTS, MASSES, 1000 * RADII, MASSES, *CENTERS.T, MASSES)
    return writers.text(folder / "tree_0_0_0.dat", head + "".join(f"#tree 1\n{root}0.25{root[3:]}" for root in roots))


def ahf(folder):
    head = "#ID(1)\thostHalo(2)\tMhalo(3)\tnpart(4)\tXc(5)\tYc(6)\tZc(7)\tRhalo(8)\t\n"
    lines = rows(IDS, np.maximum(PARENTS, 0), MASSES, IDS, *1000 * CENTERS.T, 1000 * RADII)
    writers.text(folder / "run.0000.z1.000.AHF_halos", head + "".join(lines[:3]))
    return writers.text(folder / "run.0001.z1.000.AHF_halos", lines[3])


def velociraptor(folder, is_comoving=False):
    length, mass = (1, 1e-10) if is_comoving else (SCALE / HUBBLE, 1e-10 / HUBBLE)
    columns = dict(zip(["Xc", "Yc", "Zc"], length * CENTERS.T), ID=IDS, hostHaloID=PARENTS)
    columns |= {"Mass_200crit": mass * MASSES, "R_200crit": length * RADII}
    stated = {"Comoving_or_Physical": int(is_comoving), "Length_unit_to_kpc": 1000, "Mass_unit_to_solarmass": 1e10}
    for part, own in enumerate([slice(0, 1), slice(1, 4)]):
        with h5py.File(folder / f"halos.properties.{part}", "w") as file:
            file.update({name: values[own] for name, values in columns.items()}, Num_of_files=[2])
            file["Total_num_of_groups"] = [4]
            if is_comoving:  # as older versions write it
                file.attrs.update(stated, Time=SCALE)
            else:
                file.create_group("UnitInfo").attrs.update({key: np.bytes_(str(each)) for key, each in stated.items()})
                file.create_group("SimulationInfo").attrs.update(ScaleFactor=str(SCALE), h_val=str(HUBBLE))
    return folder / "halos.properties.0"


def swift(folder):
    with h5py.File(folder / "fof_output_0001.hdf5", "w") as file:
        header = {"NumGroups_Total": [4], "Scale-factor": [SCALE], "NumPart_ThisFile": [0] * 7, "Redshift": [1.0]}
        file.create_group("Header").attrs.update(header, BoxSize=[100 / HUBBLE] * 3)
        stated = {"Unit length in cgs (U_L)": [3.08567758e24], "Unit mass in cgs (U_M)": [1.98841e43]}
        file.create_group("Units").attrs.update(stated)
        file.create_group("Cosmology").attrs.update({"h": [HUBBLE], "H [internal units]": [123.0]})
        groups = {
            "Centres": CENTERS / HUBBLE,
            "Masses": MASSES / HUBBLE / 1e10,
            "GroupIDs": IDS,
            "Radii": RADII / HUBBLE,
        }
        file.create_group("Groups").update(groups)
    return folder / "fof_output_0001.hdf5"


def over_h(values, unit, target):
    return (values * units.Unit(unit.removesuffix("/h"))).to_value(target) * (1 if unit.endswith("/h") else HUBBLE)


@pytest.mark.parametrize(
    ("write", "radius", "hosts"),
    [
        (rockstar, "R200m", None),
        (consistent_trees, "Rvir", [10, 12, 13]),
        (ahf, "Rvir", [10, 12, 13]),
        (velociraptor, "R200", [10, 12, 13]),
        (lambda folder: velociraptor(folder, True), "R200", [10, 12, 13]),
        (swift, "Rfof", [10, 11, 12, 13]),
    ],
)
@pytest.mark.rerun
def test_each_finder_gives_the_same_halos(team, tmp_path, write, radius, hosts):
    path = team.once(lambda: write(tmp_path))
    catalog = hp.read_catalog(path, comm=team.comm)
    assert_allclose(over_h(catalog.centers, catalog.units.length, "Mpc"), CENTERS)
    assert_allclose(over_h(catalog.radii[radius], catalog.units.length, "Mpc"), RADII)
    assert_allclose(over_h(catalog.masses, catalog.units.mass, "Msun"), MASSES)
    assert (catalog.ids.tolist(), catalog.units.scale_factor) == (IDS.tolist(), SCALE)
    particles = hp.read_particles(path, comm=team.comm)
    assert_array_equal(team.join(particles.positions), catalog.centers)
    assert particles.units == dataclasses.replace(catalog.units, mass=None)  # as particles, they count once each
    if hosts:
        assert catalog.hosts().ids.tolist() == hosts
        assert len(catalog.subhalos().radii[radius]) == 4 - len(hosts)
    else:
        with pytest.raises(hp.InputError, match="does not tell hosts"):
            catalog.hosts()


def test_a_radius_follows_from_its_mass(tmp_path):
    density = cosmology.LambdaCDM(100, 0.3, 0.7).critical_density(1 / SCALE - 1).to_value("Msun/Mpc**3")
    radii = hp.read_catalog(consistent_trees(tmp_path)).radii["R200"]
    assert_allclose(200 * density * 4 / 3 * np.pi * (SCALE * radii) ** 3, MASSES, rtol=1e-4)


@pytest.mark.parametrize(
    ("write", "lost"), [(rockstar, "halos_3.1.ascii"), (ahf, "run.0000*"), (velociraptor, "halos.properties.1")]
)
def test_a_missing_part_is_refused(tmp_path, write, lost):
    write(tmp_path)
    next(tmp_path.glob(lost)).unlink()
    with pytest.raises(hp.InputError, match=r"part .*is missing"):
        hp.read_catalog(next(tmp_path.iterdir()))


def test_groups_that_claim_more_than_memory_are_refused(tmp_path):
    with h5py.File(tmp_path / "groups.hdf5", "w") as file:
        file.create_group("Header").attrs.update(BoxSize=1.0)
        file.create_dataset("Group/GroupPos", (10**12, 3), "f4", chunks=True)[0] = 1
    with pytest.raises(hp.InputError, match=r"1000000000000 particles need|never written"):
        hp.read_catalog(tmp_path / "groups.hdf5")


def test_a_plain_table_of_centers_takes_the_options_of_any_table(tmp_path):
    path = writers.text(tmp_path / "centers.txt", "".join(rows(IDS, *CENTERS.T)) + "end\n")
    catalog = hp.read_catalog(path, columns="id,x,y,z", footer=1)
    assert_array_equal(np.c_[catalog.ids, catalog.centers], np.c_[IDS, CENTERS])
