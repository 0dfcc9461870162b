"""What the user read stays beside the cells, and the indices of a trajectory are counted."""

import csv
from collections import Counter
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from clouds import cloud, lattice
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

BCC = np.r_[lattice(2, offset=0), lattice(2)]
FCC = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2


@pytest.mark.parametrize("suffix", ["h5", "csv", "xyz", "dump", "vtp", "vtu"])
def test_fields_are_in_every_export(folder, suffix):
    energies = np.linspace(-4, -3, 30)
    fields = {"c_pe": energies, "volume": energies + 1, "type": np.ones(30, int), "note": np.array([None] * 30)}
    cells = hp.tessellate(hp.Particles(cloud("uniform", 30), fields=fields, types=fields["type"]), box=1, shapes=True)
    hp.save(cells, f"cells.{suffix}")
    text = Path(f"cells.{suffix}").read_bytes()
    assert b"c_pe" in text
    assert b"type_value" not in text
    if suffix == "h5":
        assert_array_equal(hp.load("cells.h5").fields["volume"], energies + 1)
    else:
        assert b"volume_value" in text
    if suffix in ("csv", "xyz", "dump"):
        assert_allclose(hp.read_particles(f"cells.{suffix}", fields=["c_pe"]).fields["c_pe"], energies)


def test_cells_share_no_memory_with_their_input():
    given = {"masses": np.ones(16), "ids": np.arange(16), "types": np.ones(16, int), "elements": np.array(["W"] * 16)}
    radii, energies = np.full(16, 0.1), np.zeros(16)
    cells = hp.tessellate(hp.Particles(BCC, fields={"energy": energies}, **given), box=1, radii=radii)
    for name, values in (given | {"positions": BCC, "radii": radii}).items():
        assert not np.shares_memory(getattr(cells, name), values)
    assert not np.shares_memory(cells.fields["energy"], energies)


@pytest.mark.parametrize(("dims", "min_face"), [(3, 1 * u.AA**2), (3, "0.01nm**2"), (2, 1 * u.AA), (2, "100pm")])
def test_thresholds_take_units(dims, min_face):
    points = cloud("uniform", 50, dims)
    expected = hp.tessellate(points, box=1, min_face=0.1 ** (dims - 1), min_edge=0.02)
    cells = hp.tessellate(points * u.nm, box=1, min_face=min_face, min_edge=20 * u.pm)
    assert_array_equal(cells.neighbor_ids, expected.neighbor_ids)
    assert_array_equal(cells.index, expected.index)
    with pytest.raises(hp.InputError, match="min_face must be"):
        hp.tessellate(points * u.nm, min_face=1 * u.nm**dims)


@pytest.mark.rerun
def test_indices_are_counted_over_all_ranks(team):
    particles = hp.Particles(team.part(BCC), types=team.part(np.arange(16) // 10))
    counts = hp.tessellate(particles, box=1, periodic=True, **team.options).count_indices("type", comm=team.comm)
    assert counts == Counter({(0, 0, 6, 0, 8, 0, 0, 0, 0): 10, (1, 0, 6, 0, 8, 0, 0, 0, 0): 6})


def test_the_command_counts_the_indices_of_one_type_over_frames(folder):
    with open("run.dump", "w") as file:
        for step, crystal in enumerate([BCC, FCC, BCC]):
            file.write(f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(crystal) + 1}\n")
            file.write("ITEM: BOX BOUNDS pp pp pp\n0 1\n0 1\n0 1\nITEM: ATOMS id type x y z\n99 2 0.1 0.2 0.3\n")
            file.writelines(f"{row + 1} 1 {x} {y} {z}\n" for row, (x, y, z) in enumerate(crystal))
    hpcparticles("tessellate run.dump --frames all --types 1 --count-indices -o counts.csv")
    with open("counts.csv") as file:
        rows = [(row["n4"], row["n6"], row["count"], float(row["share"])) for row in csv.DictReader(file)]
    assert rows == [("6", "8", "32", 32 / 36), ("12", "0", "4", 4 / 36)]


def test_a_packing_has_its_radii():
    packing = hp.pack("disk", 6)
    cells = hp.tessellate(packing, radii="radius")
    assert_allclose(cells.radii, np.pi**-0.5)
    assert_allclose(cells.volumes.sum(), 36)
