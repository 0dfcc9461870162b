import ase.build
import numpy as np
import pandas as pd
import pytest
import unyt
from astropy import units
from astropy.table import QTable, Table
from clouds import cloud
from numpy.testing import assert_allclose

import hpcparticles as hp

POINTS, MASSES = cloud("uniform", 100), np.linspace(1, 2, 100)


def test_atoms_bring_their_cell_and_periodicity():
    atoms = ase.build.bulk("Cu").repeat(3)
    assert_allclose(hp.tessellate(atoms).volumes, atoms.get_volume() / 27)
    cube = ase.build.bulk("Cu", cubic=True).repeat(2)
    assert_allclose(hp.build_stencils(cube, 13).distances[:, 1:], 3.61 / 2**0.5)
    assert_allclose(hp.estimate_density(cube, 2, units="g/cm**3").values, 8.97, rtol=1e-3)


@pytest.mark.parametrize("kind", [pd.DataFrame, Table])
def test_tables_are_read_by_the_names_of_their_columns(kind):
    table = kind(
        {"id": np.arange(100), "z": POINTS[:, 2], "Mass": MASSES, "x": POINTS[:, 0], "y": POINTS[:, 1], "heat": -MASSES}
    )
    expected = hp.estimate_density(POINTS, 4, masses=MASSES, mean=-MASSES)
    assert_allclose(hp.estimate_density(table, 4, mean="heat").values, expected.values)


@pytest.mark.parametrize("module", [units, unyt])
def test_units_are_honored(module):
    expected = hp.estimate_density(1000 * POINTS, 4, masses=MASSES, box=2000, project="z").values
    found = hp.estimate_density(
        POINTS * module.kpc, 4, masses=MASSES * module.Msun, box=2000 * module.pc, project="z", units="Msun/pc**2"
    )
    assert_allclose(found.values, expected, rtol=1e-5)
    nearest = hp.query_nearest(POINTS * module.kpc, 1000 * POINTS[:3] * module.pc, 1)
    assert (nearest.indices.ravel().tolist(), nearest.parameters["input_unit"]) == ([0, 1, 2], "kpc")


def test_columns_in_different_units():
    table = QTable({"x": POINTS[:, 0] * units.m, "y": 100 * POINTS[:, 1] * units.cm, "z": POINTS[:, 2] * units.m})
    assert_allclose(hp.tessellate(table).volumes, hp.tessellate(POINTS).volumes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hp.tessellate(POINTS, box=1 * units.m), "the positions have no unit"),
        (lambda: hp.tessellate(POINTS * units.deg), "must be lengths"),
        (lambda: hp.tessellate(POINTS * units.m, box=1 * units.kg), "must be a length"),
        (lambda: hp.pack("disk", 10 * units.m), "plain numbers"),
        (lambda: hp.tessellate(pd.DataFrame(np.ones((5, 4)))), "no columns x, y and z"),
    ],
)
def test_what_cannot_be_honored_is_refused(call, message):
    with pytest.raises(hp.InputError, match=message):
        call()


def test_a_unit_in_a_title_is_a_unit():
    x, y, z = POINTS.T
    frame = pd.DataFrame({"x [km]": x, "y [km]": y, "z [m]": 1000 * z, "M/H": -MASSES, "mass (kg)": MASSES})
    image = hp.estimate_density(frame, 4)
    assert_allclose(image.values, hp.estimate_density(POINTS, 4, masses=MASSES).values)
    assert image.units == "kg/km**3"


def test_open_walls_win_over_the_atoms_own_period():
    crystal = ase.build.bulk("Cu", cubic=True).repeat(2)
    assert np.ptp(hp.tessellate(crystal).volumes) < 1e-9 < 1 < np.ptp(hp.tessellate(crystal, periodic=False).volumes)


def test_a_slab_with_no_third_edge_gives_every_atom_a_cell():
    volumes = hp.tessellate(ase.build.fcc111("Cu", (3, 3, 4))).volumes
    assert volumes.min() > 0
    assert_allclose(np.sort(volumes)[-18:], 3.61**3 / 4)


def test_a_masked_column_is_refused_only_where_it_is_used():
    table = Table({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": POINTS[:, 2], "heat": np.ma.masked_less(MASSES, 1.5)})
    assert hp.estimate_density(table, 2).mass_in == 100
    with pytest.raises(hp.InputError, match="masked"):
        hp.estimate_density(table, 2, mean="heat")
