"""What pandas, R, Astropy, spreadsheets and simulation codes add to their files."""

import csv

import ase.io
import numpy as np
import pandas as pd
import pytest
import writers
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

ROWS = np.round(100 * np.random.default_rng(1).random((20, 3)), 3)
FRAME = pd.DataFrame(ROWS, columns=list("xyz"))
NAMED = FRAME.rename(index="p{}".format)
LINES = FRAME.to_csv(index=False, header=False)


def read(team, tmp_path, text, name="table", **options):
    return hp.read_particles(team.once(lambda: writers.text(tmp_path / name, text)), comm=team.comm, **options)


def closed(frame, statistics, labels=None, **options):
    summaries = FRAME.agg(statistics).set_axis(labels or statistics)
    return pd.concat([frame, summaries]).to_csv(**options)


@pytest.mark.parametrize(
    ("text", "footer"),
    [
        (pd.concat([FRAME, FRAME.describe()]).to_csv(), 8),
        (pd.concat([NAMED, FRAME.describe()]).to_csv(), 8),
        (pd.concat([FRAME, FRAME.describe()]).to_csv(index=False), 8),
        (closed(NAMED, ["mean", "sem"], ["Mean", "SEM"], float_format="%.3f"), 2),
        (closed(NAMED, ["mean", "var", "max"], ["Durchschnitt", "Varianz", "Max"]), 3),
        (closed(FRAME, ["mean", "std"], index=False), 2),
        (closed(FRAME, ["sum", "mean"], index=False), 2),
    ],
)
def test_a_mean_among_the_closing_rows_is_asked_about(team, tmp_path, text, footer):
    with pytest.raises(hp.InputError, match=f"`footer={footer}`"):
        read(team, tmp_path, text)
    assert_array_equal(team.join(read(team, tmp_path, text, footer=footer).positions), ROWS)


def test_the_middle_of_a_cell_is_no_mean(tmp_path):
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    np.savetxt(tmp_path / "cell", [*corners, [0.5, 0.5, 0.5], [0.5, 0.5, 0], [0, 0.5, 0.5]])
    assert hp.read_particles(tmp_path / "cell").total == 11


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_string(),
        FRAME.to_csv(sep="\t", index_label=False),
        FRAME.to_csv(sep=";", index=False, float_format="%.3f"),
        FRAME.assign(note=["Site 3", "# 3", "a", "b"] * 5).to_csv(sep="\t", index=False),
        FRAME.set_axis(["% a", "# 3", "a", "b"] * 5).to_csv(quoting=csv.QUOTE_NONNUMERIC),
        "x\ty\tz\nN\t8N\tN\n" + LINES.replace(",", "\t"),
        "# x y z\n# a b c\n" + LINES.replace(",", " "),
    ],
)
def test_ordinary_tables(team, tmp_path, text):
    particles = read(team, tmp_path, text)
    assert_array_equal(team.join(particles.positions), ROWS)
    assert particles.units is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n15.355;28.514\n827;22.605\n", "thousands separator"),
        ("x\ty\n15.350\t28.514\n827\t22.605\n", "thousands separator"),
        ("note,x,y\na,1.5,2\n# 3,2.5,3\nb,3.5,4\n", "line 3 may be a comment"),
        ("note,x,y\n# 3,2.5,3\na,1.5,2\nb,3.5,4\n", "line 2 may be a comment"),
        ("x [foo],y [bar]\n1,2\n", "different units"),
        (f"id,x\n-1,0.5\n{2**63},1.5\n", "64 bits"),
        (f"id,x\n1,0.5\n{2**64},1.5\n", "64 bits"),
        ("|     x|     y|\n|double|double|\n|   kpc|   kpc|\n 51.182 95.046\n", "IPAC"),
    ],
)
def test_refusals(team, tmp_path, text, message):
    with pytest.raises(hp.InputError, match=message):
        read(team, tmp_path, text)


@pytest.mark.parametrize("text", ["x;y\n15.35;28.514\n827;22.605\n", "x y\n15.355 28.514\n827 22.605\n"])
def test_a_whole_number_among_decimals(team, tmp_path, text):
    assert team.join(read(team, tmp_path, text).positions)[1].tolist() == [827, 22.605]


@pytest.mark.parametrize(
    ("header", "length", "factor", "mass"),
    [
        ("# x y z mass\n# kpc kpc pc Msun", "kpc", 1e-3, "Msun"),
        ("# x,y,z,mass\n# [kpc],[kpc],[pc],[10^10 Msun]", "kpc", 1e-3, "1e10 Msun"),
        ("x [μm],y [μm],z [μm],mass [M☉]", "um", 1, "M☉"),
        ("x [microns],y [microns],z [Angstroms],mass [amu]", "um", 1e-4, "u"),
        ("x (meters),y (meters),z (inch),mass (lb)", "m", 0.0254, "0.45359237 kg"),
        ("x [nm],y [nm],z [nm],mass [g/mol]", "nm", 1, "u"),
    ],
)
def test_spellings_of_units(team, tmp_path, header, length, factor, mass):
    rows = LINES.replace("\n", ",2\n")
    particles = read(team, tmp_path, header + "\n" + (rows if "," in header else rows.replace(",", " ")))
    assert_allclose(team.join(particles.positions), ROWS * [1, 1, factor])
    assert particles.units == hp.Units(length, mass)


@pytest.mark.parametrize(("suffix", "options"), [("fits", {}), ("hdf5", {"path": "d", "serialize_meta": True})])
def test_units_of_astropy(tmp_path, suffix, options):
    kinds = ["kpc", "kpc", "pc", "1e10 solMass", "K"]
    table = Table([*ROWS.T, *ROWS.T[:2]], names=["x", "y", "z", "mass", "T"], units=kinds)
    table.write(tmp_path / f"table.{suffix}", **options)
    particles = hp.read_particles(tmp_path / f"table.{suffix}", fields=["T"])
    assert_allclose(particles.positions, ROWS * [1, 1, 1e-3])
    assert units.Unit(particles.units.mass) == 1e10 * units.Msun
    assert (particles.units.length, particles.field_units) == ("kpc", {"T": "K"})


@pytest.mark.parametrize("name", ["x", "mass"])
@pytest.mark.parametrize(("suffix", "options"), [("parquet", {}), ("hdf5", {"path": "d", "serialize_meta": True})])
def test_masks_of_astropy(tmp_path, name, suffix, options):
    table = Table([*ROWS.T, ROWS[:, 0]], names=["x", "y", "z", "mass"])
    table[name] = MaskedColumn(table[name], mask=np.arange(20) == 3)
    table.write(tmp_path / f"table.{suffix}", **options)
    with pytest.raises(hp.InputError, match=f"{name} has empty cells"):
        hp.read_particles(tmp_path / f"table.{suffix}")


def test_a_fits_table_in_ascii(team, tmp_path):
    table = fits.TableHDU.from_columns([fits.Column(name, "F10.3", array=FRAME[name]) for name in FRAME])
    path = team.once(lambda: table.writeto(tmp_path / "table.fits") or tmp_path / "table.fits")
    assert_array_equal(team.join(hp.read_particles(path, comm=team.comm).positions), ROWS)


def test_an_even_index_of_pandas(team, tmp_path):
    frame = FRAME.set_axis(pd.RangeIndex(5, 65, 3, name="id"))
    path = team.once(lambda: frame.to_parquet(tmp_path / "table") or tmp_path / "table")
    assert_array_equal(team.join(hp.read_particles(path, comm=team.comm).ids), frame.index)


def test_quotation_marks_in_names(team, tmp_path):
    names = ['é"', '"a"', '5" pipe', "b"] * 5
    particles = read(team, tmp_path, FRAME.assign(note=names).to_csv(index=False), fields=["note"])
    assert team.join(particles.fields["note"]).tolist() == names


@pytest.mark.rerun
def test_ids_that_are_unsigned_only_at_the_end(team, tmp_path):
    ids = [*range(150_000), 2**63, 2**64 - 1]
    particles = read(team, tmp_path, "id,x\n" + "".join(f"{each},0.5\n" for each in ids))
    assert particles.ids.dtype == np.uint64
    assert team.join(particles.ids).tolist() == ids


@pytest.mark.parametrize("suffix", ["csv", "dump", "xyz"])
def test_unsigned_ids_of_our_exports(tmp_path, suffix):
    ids = np.arange(20, dtype=np.uint64) + np.uint64(2**63)
    hp.save(hp.Particles(ROWS, ids=ids), tmp_path / f"saved.{suffix}")
    assert hp.read_particles(tmp_path / f"saved.{suffix}").ids.tolist() == ids.tolist()


def test_ase_reads_a_dump_with_an_unsigned_field(tmp_path):
    hp.save(hp.Particles(ROWS, fields={"key": np.full(20, 2**63, np.uint64)}), tmp_path / "saved.dump")
    assert_array_equal(ase.io.read(tmp_path / "saved.dump", format="lammps-dump-text").arrays["d_key"], 2.0**63)


def test_unsigned_ids_of_ahf(team, tmp_path):
    rows = f"{2**63} 0 9 1 2 3\n{2**63 + 1} {2**63} 9 4 5 6\n"
    text = "#ID(1) hostHalo(2) npart(3) Xc(4) Yc(5) Zc(6)\n" + rows
    catalog = hp.read_catalog(team.once(lambda: writers.text(tmp_path / "a.z1.000.AHF_halos", text)), comm=team.comm)
    assert catalog.hosts().ids.tolist() == catalog.subhalos().parents.tolist() == [2**63]


def test_trees_in_parts(tmp_path):
    for number, place in enumerate(np.ndindex(2, 2, 2)):
        rows = f"1\n#tree {number}\n1.0 {number} 9 1 2 3\n0.5 {number + 8} 9 1 2 3\n" if number != 2 else "0\n"
        name = "tree_{}_{}_{}.dat".format(*place)
        writers.text(tmp_path / name, "#scale(0) id(1) vmax(2) x(3) y(4) z(5)\n" + rows)
    for path in (tmp_path, tmp_path / "tree_1_0_1.dat"):
        assert hp.read_catalog(path).ids.tolist() == [0, 1, 3, 4, 5, 6, 7]
    (tmp_path / "tree_1_1_0.dat").unlink()
    with pytest.raises(hp.InputError, match=r"tree_1_1_0\.dat is missing"):
        hp.read_catalog(tmp_path)


def test_the_atom_style_template(team, tmp_path):
    head = "title\n\n2 atoms\n2 atom types\n0 9 xlo xhi\n0 9 ylo yhi\n0 9 zlo zhi\n\nMasses\n\n1 12\n2 16\n\n"
    particles = read(team, tmp_path, head + "Atoms # template\n\n1 1 1 1 2 1 1 1\n2 1 1 2 1 2 2 2\n")
    assert team.join(particles.masses).tolist() == [16, 12]


@pytest.mark.parametrize(("format", "cut"), [("%g", 4), ("%.6f", 1), ("%.5e", 1)])
def test_a_dump_that_is_cut_in_its_last_number(team, tmp_path, format, cut):
    head = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n4\nITEM: BOX BOUNDS pp pp pp\n0 99\n0 99\n0 99\nITEM: ATOMS x y z"
    heights = [16.7664, 17.9331, 22.9837, 22.5257]
    text = head + "".join(f"\n1 2 {format % height}" for height in heights)
    assert team.join(read(team, tmp_path, text).positions)[:, 2].tolist() == heights
    with pytest.raises(hp.InputError, match="truncated"):
        read(team, tmp_path, text + "\n" + text[:-cut], "cut", frame=-1)
