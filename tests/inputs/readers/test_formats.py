import contextlib
import re
import tracemalloc

import ase.io
import numpy as np
import pytest
import writers
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from writers import FORMATS, MASSES, POSITIONS, TYPES, WITH_MASSES

import hpcparticles as hp

CSV = "x,y,z,mass\n" + writers.lines(POSITIONS, MASSES, separator=",")
TABLES = {
    "mark and CRLF": "\ufeff" + CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "aligned by tabs": CSV.replace(",", "\t\t"),
    "decimal commas": "sep=;\n" + CSV.replace(",", ";").replace(".", ","),
    "decimal commas in spaces": CSV.replace(",", "  ").replace(".", ","),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CSV),
    "quoted decimal commas": re.sub(r"[^,\n]+", lambda match: f'"{match[0].replace(".", ",")}"', CSV),
    "comments": "# made in 2020\n# " + CSV.replace(",", " ").replace("0.5\n", "0.5 # light\n% note\n"),
    "title and units": "Run 7, with 12 points\n\n"
    + CSV.replace("x,y,z,mass\n", "X [kpc], Y [kpc], Z [kpc], Mass (kg)\n"),
    "empty rows": CSV.replace("\n", ",\n,,,,\n\n"),
    "Fortran": "x y z m\n"
    + "".join(" ".join(f"{value:.17E}".replace("E", "D") for value in row) + "\n" for row in np.c_[POSITIONS, MASSES]),
    "labels": "".join(f'"row, {number}",{line}\n' for number, line in enumerate(CSV.splitlines())),
}


@pytest.mark.parametrize(
    ("name", "count", "mass"),
    [
        ("galaxy_interaction.hdf5", 34_935, 190.507502),
        ("lcdm_gas_littleendian.dat", 65_536, 1_040_812.372),
        ("cube300.tbin", 110_592, 0.3000029),
        ("cluster.dump", 8192, 785_940.48),
        ("md04096.mat", 4096, None),
        ("m000.full.mpicosmo.50", 32_768, None),
        ("gadget4_halo.hdf5", 10_001, 17.9999645),
        ("LJsampletraj.gsd", 1000, None),
    ],
)
def test_real_files(team, real_data, name, count, mass):
    particles = hp.read_particles(real_data / name, comm=team.comm)
    assert team.join(particles.positions).shape == (count, 3)
    assert (
        particles.masses is None
        if mass is None
        else team.join(particles.masses).sum(dtype=float) == pytest.approx(mass, rel=1e-7)
    )


@pytest.mark.parametrize("format", FORMATS)
def test_each_format_is_told_from_its_content(team, tmp_path, format):
    particles = hp.read_particles(team.once(lambda: FORMATS[format](tmp_path / "data")), comm=team.comm)
    assert_array_equal(team.join(particles.positions), POSITIONS)
    assert_array_equal(
        team.join(particles.masses) if format in WITH_MASSES else particles.masses,
        MASSES if format in WITH_MASSES else None,
    )


def test_a_long_table_is_shared_among_ranks(team, tmp_path):
    rows = np.random.default_rng(0).random((90_000, 3))
    particles = hp.read_particles(
        team.once(lambda: writers.text(tmp_path / "long", writers.lines(rows))), comm=team.comm
    )
    assert_array_equal(team.join(particles.positions), rows)
    assert len(particles.positions) < len(rows) or team.size == 1


@pytest.mark.parametrize(
    ("format", "peer_format"), [("lammps", "lammps-dump-text"), ("extended xyz", "extxyz"), ("xyz", "xyz")]
)
def test_frames_equal_ase(tmp_path, format, peer_format):
    path = FORMATS[format](tmp_path / "data")
    for frame in (0, 1, -1):
        assert_allclose(hp.read_particles(path, frame=frame).positions, ase.io.read(path, frame, peer_format).positions)


@pytest.mark.parametrize("format", ["gadget 1", "gadget 2", "tipsy"])
def test_snapshots_equal_pynbody(tmp_path, format):
    pynbody = pytest.importorskip("pynbody")
    path = FORMATS[format](tmp_path / "data")
    with pytest.warns() if format == "tipsy" else contextlib.nullcontext():
        snapshot = pynbody.load(str(path))
    assert_allclose(hp.read_particles(path).positions, snapshot["pos"])
    assert_allclose(hp.read_particles(path).masses, snapshot["mass"])


@pytest.mark.parametrize(
    ("format", "field"), [("gadget 2 big parts", "vy"), ("swift parts", "velocities:1"), ("tipsy", "vy")]
)
def test_types_and_fields(tmp_path, format, field):
    path = FORMATS[format](tmp_path / "data")
    particles = hp.read_particles(tmp_path if "parts" in format else path, types="gas,stars", fields=[field])
    assert_array_equal(particles.masses, MASSES[TYPES != 1])
    assert_array_equal(particles.fields[field], -POSITIONS[TYPES != 1, 1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("variant", TABLES)
def test_tables_as_people_save_them(tmp_path, variant, encoding):
    particles = hp.read_particles(writers.text(tmp_path / "table.npy", TABLES[variant], encoding))
    assert_array_equal(np.c_[particles.positions, particles.masses], np.c_[POSITIONS, MASSES])


def test_columns_by_number_and_by_name(tmp_path):
    path = writers.text(tmp_path / "table", writers.lines(MASSES, POSITIONS))
    with pytest.raises(hp.InputError, match="columns 1 to 4 are; choose with `columns`"):
        hp.read_particles(path)
    assert hp.read_particles(path, columns="2,3,4").notes == ["ignored the columns 1"]
    for columns in ("2,3,4,1", "mass,x,y,z"):
        particles = hp.read_particles(path, columns=columns)
        assert_array_equal(np.c_[particles.positions, particles.masses], np.c_[POSITIONS, MASSES])
    assert hp.read_shape(writers.text(path, "My shape\r\nR;X;Y\r\n0,5;1;2\r\n", "utf-16")).tolist() == [[1, 2, 0.5]]


def by_ase(format):
    def write(path):
        ase.io.write(path, ase.Atoms("H12", POSITIONS, cell=[8] * 3, pbc=True), format, parallel=False)
        return path

    return write


def without_first_part(path):
    last = FORMATS["swift parts"](path)
    path.with_name("data.0.hdf5").unlink()
    return last


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (lambda path: path, {}, "no such file"),
        (b"", {}, "empty"),
        (b"\x1f\x8b\x08", {}, "gzip"),
        (bytes(range(256)), {}, "not in a format"),
        (b"\x78\0\0\0" + bytes(120) + b"\x78\0\0\0", {}, "Gadget-4"),
        (b"just words\n", {}, "no rows of numbers"),
        (b"1 2 3\n4 5\n6 7 8\n", {}, "line 2 has 2 fields"),
        (b"1 x 3\n4 5 6\n6 7 8\n", {}, "line 1, column 2"),
        (b"x,y,z\n1,2,3\n1,,3\n1,2,3\n", {}, "line 3, column 2"),
        (b"1 2 3\n4 nan 6\n", {}, "row 1 of the positions is NaN"),
        (b"x,y,z\n1,5,2,5,3,5\n", {}, "decimal commas"),
        (b"x;y;z\n1.234,5;2,5;3,5\n1,5;2,5;3,5\n", {}, "thousands separator"),
        (b"x,y,z\n#N/A,2,3\n1,2,3\n1,2,3\n", {}, "line 2, column 1: '#N/A'"),
        (b"1 2 3\n#DIV/0! 2 3\n1 2 3\n", {}, "line 2, column 1"),
        (b"1;2;3\n#####;2;3\n1;2;3\n", {}, "line 2, column 1"),
        (b"id a b c\n1 2 3 4\n", {}, "`columns"),
        (b"1 2 3\n", {"frame": 1}, "`frame` does not apply"),
        (b"99999999999\n\nH 0 0 0\n", {}, "truncated"),
        (without_first_part, {}, "data.0.hdf5 is missing"),
        (lambda path: writers.generic_io(path, filter=b"BLOSC"), {}, r"compressed blocks .BLOSC"),
        (lambda path: writers.hdf5(path, **{"h5md/version": [1], "cloud": POSITIONS}), {}, "H5MD"),
        (lambda path: writers.hdf5(path, velocities=POSITIONS), {}, "`dataset"),
        (b"#ASDF 1.0.0\n1 2 3\n", {}, "ASDF"),
        (b"PAR1\x15\x04", {}, "Parquet"),
        (b"ncpu        =          8\nndim        =          3\n", {}, "RAMSES"),
        (b"\4\0\0\0\x08\0\0\0\4\0\0\0\4\0\0\0\3\0\0\0\4\0\0\0", {}, "RAMSES"),
        *(
            (by_ase(format), {}, name)
            for format, name in [("gromacs", "GRO"), ("proteindatabank", "PDB"), ("vasp", "POSCAR"), ("cif", "CIF")]
        ),
        (b"my format\n2 things\n1.5 2.5 3.5\n2.5 2.5 3.5\n", {}, "header of its own.*`columns"),
        (b"5\n1.5 2.5\n2.5 3.5\n0.5 0.5\n", {}, "count of 5"),
        (writers.lammps, {"frame": 2}, "no frame 2; the file has 2"),
        (writers.tipsy, {"fields": ["temp"]}, "type 1 .* no value named 'temp'"),
        (writers.gadget_hdf5, {"types": [3]}, "no particles of those types"),
        (lambda path: writers.hdf5(path, a=POSITIONS, b=POSITIONS), {}, "`dataset`: a, b"),
        (lambda path: writers.hdf5(path, a=POSITIONS.T), {}, r"has a \(3, 12\)"),
    ],
)
def test_bad_files_are_refused_by_cause(team, tmp_path, write, options, message):
    def make():
        return (
            write(tmp_path / "data")
            if callable(write)
            else writers.saved(tmp_path / "data", lambda stream: stream.write(write))
        )

    with pytest.raises(hp.InputError, match=message):
        hp.read_particles(team.once(make), comm=team.comm, **options)


OWN_PARSERS = [
    name for name in FORMATS if name not in ("gadget hdf5", "swift parts", "hdf5", "matlab", "gsd", "hdf5 columns")
]
seeded = settings(
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def read_within_bounds(path):
    tracemalloc.start()
    try:
        return hp.read_particles(path)
    except hp.InputError as error:
        assert "\n" not in str(error)
        return None
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1 << 25


@pytest.mark.parametrize("format", OWN_PARSERS)
@seeded
@given(share=st.floats(0, 1))
def test_a_truncated_file_is_refused_or_right_as_far_as_it_goes(tmp_path, format, share):
    path = FORMATS[format](tmp_path / "data")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    particles = read_within_bounds(path)
    if particles is not None:
        # Text cannot show that its last number, or a table that its last row, was cut short.
        assert particles.total == 12 or format in ("csv", "obj", "bare table") or particles.total == 1
        assert_array_equal(particles.positions[:-1], POSITIONS[: particles.total - 1, : particles.positions.shape[1]])


@pytest.mark.parametrize("format", OWN_PARSERS)
@seeded
@given(edits=st.lists(st.tuples(st.floats(0, 0.999), st.binary(min_size=1, max_size=4)), min_size=1, max_size=3))
def test_a_corrupted_file_gives_finite_particles_or_a_clear_error(tmp_path, format, edits):
    path = FORMATS[format](tmp_path / "data")
    data = bytearray(path.read_bytes())
    for share, noise in edits:
        start = int(share**2 * len(data))  # mostly in the header
        data[start : start + len(noise)] = noise
    path.write_bytes(data)
    particles = read_within_bounds(path)
    assert particles is None or (np.isfinite(particles.positions).all() and particles.total <= 24)
