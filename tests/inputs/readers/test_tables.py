"""The rule for text tables, as docs/formats.md states it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import writers
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

ROWS = np.round(100 * np.random.default_rng(0).random((30, 3)), 3)


def content(header, row="{xyz}", tail="", labels=("a",)):
    lines = [row.format(xyz=",".join(map(str, each)), label=labels[n % len(labels)]) for n, each in enumerate(ROWS)]
    return "\n".join([header, *lines, tail])


def read(team, tmp_path, text, encoding="utf-8", **options):
    path = team.once(lambda: writers.text(tmp_path / "table", text, encoding))
    return hp.read_particles(path, comm=team.comm, **options)


@pytest.mark.parametrize(
    "text",
    [
        content("x,y,z,state", "{xyz},{label}", labels=["CA"] * 22 + ["SD", "all", "Mean", "max"] * 2),
        content("name,x,y,z,speed", "p,{xyz},{label}", labels=["", ""] + ["1.5"] * 28),
        content("color,x,y,z", "{label},{xyz}", labels=['"#ff0000"', "#00ff00", "red", "%"]),
        content("id,x,y,z", "1,{xyz}", "#2,0,0,0\n"),
        content("pos_x,pos_y,pos_z,z", "{xyz},0.5"),
        content("x,y,z,note", "{xyz},{label}", labels=['"a, ""b"""', "it's", "nul\0", "#1"]),
        content("".join(f"setting: {n}\n" for n in range(40)) + "x,y,z").replace(",", " "),
        content("# positions along x").replace(",", " "),
        content("Z,x,y,z", "0.02,{xyz}"),
        content("X,Y,Z,z", "{xyz},0.5"),
        content("x,y,z\n---,---,---"),
        content("|x|y|z|\n|---|---|---|", "|{xyz}|").replace(",", "|"),
    ],
)
def test_a_row_with_numbers_at_the_coordinates_is_data(team, tmp_path, text):
    assert_array_equal(team.join(read(team, tmp_path, text).positions), ROWS)


def test_summaries_are_left_out_where_they_are_proven(team, tmp_path):
    summaries = pd.DataFrame(ROWS).agg(["sum", "mean", "median", "min", "max", "std", "count"])
    text = content("name,x,y,z", "{label},{xyz}", summaries.to_csv(header=False, float_format="%.2f"), ["a", "SD"])
    particles = read(team, tmp_path, text.replace("\nmedian", "\n\nmedian"))
    assert_array_equal(team.join(particles.positions), ROWS)
    assert "lines 32, 33, 35, 36, 37, 38, 39" in particles.notes[-1]
    assert read(team, tmp_path, text, footer=0).total == 37


def test_an_unlabelled_mean_is_asked_about_unless_it_is_the_middle_of_a_pattern(team, tmp_path):
    with pytest.raises(hp.InputError, match=r"line 32 is the mean.*`footer="):
        read(team, tmp_path, content("x,y,z", tail=",".join(map(str, ROWS.mean(axis=0)))))
    assert read(team, tmp_path, "x,y\n0,0\n1,0\n0,1\n1,1\n0.5,0.5\n").total == 5


@pytest.mark.parametrize("title", ["M/H", "M/L", "M (mag)", "M_g", "mass_error"])
def test_only_a_mass_is_the_mass(team, tmp_path, title):
    assert read(team, tmp_path, content(f"x,y,z,{title}", "{xyz},0.25")).masses is None


@pytest.mark.parametrize(
    ("header", "length", "mass", "encoding"),
    [
        ("x [km],y [km],z [m],mass [kg],v [km/s]", "km", "kg", "utf-8"),
        ("X (µm),Y (µm),Z (nm),Mass (g),v (km/s)", "um", "g", "cp1252"),
        ("x/Mpc,y/Mpc,z/kpc,M/Msun,v [km/s]", "Mpc", "Msun", "utf-16-le"),
        ("x_m,y_m,z_mm,mass_kg,v [km/s]", "m", "kg", "utf-8"),
        ("x,y,z,mass,v\nMpc/h,Mpc/h,kpc/h,1e10 Msun/h,km/s", "Mpc/h", "1e10 Msun/h", "utf-8"),
    ],
)
def test_a_unit_in_a_header_is_a_unit(team, tmp_path, header, length, mass, encoding):
    particles = read(team, tmp_path, content(header, "{xyz},2,3"), encoding, fields=["v"])
    assert_allclose(team.join(particles.positions), ROWS * [1, 1, 1e-3])
    assert (particles.units.length, particles.units.mass, particles.field_units) == (length, mass, {"v": "km/s"})


@pytest.mark.parametrize("suffix", ["fits", "parquet", "ecsv"])
def test_units_of_columns_as_astropy_writes_them(tmp_path, suffix):
    table = Table([*ROWS.T, ROWS[:, 0], ROWS[:, 1]], names=["x", "y", "z", "mass", "v"])
    for name, unit in zip(table.colnames, ["km", "km", "m", "kg", "K"]):
        table[name].unit = unit
    table["id"] = 2**31 + np.arange(30, dtype=np.uint32)  # which FITS stores with an offset
    table.write(tmp_path / f"table.{suffix}")
    particles = hp.read_particles(tmp_path / f"table.{suffix}", fields=["v"])
    assert_allclose(particles.positions, ROWS * [1, 1, 1e-3])
    assert_array_equal(particles.ids, table["id"])
    assert (particles.units, particles.field_units) == (hp.Units("km", "kg"), {"v": "K"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y\n"1,234",567\n890,"2,345"\n', "thousands separator"),
        ("x;y\n1,234;567\n890;2,345\n", "thousands separator"),
        ("0,1,2\n100,120,130\n140,150,111\n", "`header"),
        ("x [km],y [s]\n1,2\n", "different units: km, s"),
        ("x,y,mass [log]\n1,2,3\n", "no unit of mass"),
        ("x,y,Z,Z\n1,2,3,4\n", "cannot tell the coordinates"),
        ("pos_x,pos_y,z\n1,2,3\n", "cannot tell the coordinates"),
        ("x,y,v\n1,2,3\n1,2,\n1,2,3\n", "line 3, column 3 is empty"),
        ('x,y,v\n1,2,3\n1,2,"3\n4"\n', "line 3 has a quotation mark"),
    ],
)
def test_what_is_ambiguous_is_named(team, tmp_path, text, message):
    with pytest.raises(hp.InputError, match=message):
        read(team, tmp_path, text, fields=["v"] if ",v" in text else [])


def test_long_names_arrive_whole_on_every_rank(team, tmp_path):
    names = ["a"] * 50_000 + ["polyethylene-glycol-400-head", "polyethylene-glycol-400-tail", "Cα"]
    particles = read(
        team, tmp_path, "x,y,element\n" + "".join(f"{n}.25,0.125,{name}\n" for n, name in enumerate(names))
    )
    assert particles.elements.dtype == "U28"
    assert team.join(particles.elements).tolist() == names


def test_text_is_read_within_the_memory_that_it_is_given(tmp_path):
    path = writers.text(tmp_path / "table", "x,y,z\n" + "0.5,1.5,2.5\n" * 2_000_000)
    with pytest.raises(hp.InputError, match=r"`memory` leaves 8\.0 MiB"):
        hp.read_particles(path, memory="8MiB")
    tracemalloc.start()
    positions = hp.read_particles(path, memory="50MiB").positions
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * positions.nbytes


@pytest.mark.parametrize(("key", "value"), [("NAXIS2", -120), ("TFIELDS", 999_999_999), ("NAXIS2", 10**15)])
def test_absurd_fits_headers(tmp_path, key, value):
    Table(ROWS, names=list("xyz")).write(tmp_path / "table.fits")
    data = (tmp_path / "table.fits").read_bytes()
    place = data.rindex(f"{key:8}=".encode())
    (tmp_path / "table.fits").write_bytes(
        data[:place] + f"{key:8}= {value:>20}".ljust(80).encode() + data[place + 80 :]
    )
    with pytest.raises(hp.InputError, match=f"{key} is {value}|header claims"):
        hp.read_particles(tmp_path / "table.fits")


def test_a_parquet_footer_makes_up_no_rows(tmp_path):
    pd.DataFrame(np.random.default_rng(0).random((2000, 3)), columns=list("xyz")).to_parquet(tmp_path / "table")
    data = (tmp_path / "table").read_bytes()
    start = len(data) - 8 - int.from_bytes(data[-8:-4], "little")
    (tmp_path / "table").write_bytes(data[:start] + data[start:].replace(b"\x16\xa0\x1f", b"\x16\xf0\x2e"))  # 3000
    with pytest.raises(hp.InputError, match="damaged"):
        hp.read_particles(tmp_path / "table")
