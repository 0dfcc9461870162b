"""Files as their formats' own documents allow them."""

import gzip
import itertools
import shutil
import struct
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import writers
from astropy.table import Table
from clouds import cloud
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

POINTS = cloud("uniform", 40)
KPC, TEN_BILLION_SUNS = 3.085678e21, 1.989e43


def snapshot(path, header, attributes=None, **datasets):
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update({"BoxSize": 1.0, "MassTable": [0, 1.0]} | header)
        for name, values in (datasets or {"Coordinates": POINTS}).items():
            file[f"PartType1/{name}"] = values
            file[f"PartType1/{name}"].attrs.update((attributes or {}).get(name, {}))
    return path


def dump(path, names, rows, bounds="pp pp pp\n1 3\n1 4\n1 5"):
    head = f"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n{len(rows)}\nITEM: BOX BOUNDS {bounds}\nITEM: ATOMS {names}\n"
    return writers.text(path, head + "".join(" ".join(map(str, row)) + "\n" for row in rows))


@pytest.mark.parametrize("tilt", [0, 0.5])
def test_a_dump_may_mix_the_styles_of_its_columns(tmp_path, tilt):
    points = 1 + POINTS @ [[2, 0, 0], [tilt, 3, 0], [tilt, tilt, 4]]
    bounds = f"xy xz yz pp pp pp\n1 {3 + 2 * tilt} {tilt}\n1 {4 + tilt} {tilt}\n1 5 {tilt}"
    for styles in itertools.product(("", "s") if tilt else ("", "u", "s", "su"), repeat=3):
        rows = np.where(["s" in style for style in styles], POINTS, points).tolist()
        path = dump(tmp_path / "a.dump", " ".join(map("".join, zip("xyz", styles))), rows, bounds)
        assert_allclose(hp.read_particles(path).positions, points)
    if tilt:
        with pytest.raises(hp.InputError, match="mixes wrapped and unwrapped"):
            hp.read_particles(dump(tmp_path / "a.dump", "x yu z", rows, bounds))


@pytest.mark.parametrize("name", ["NumFiles", "NumFilesPerSnapshot", "NumberOfFiles"])
def test_parts_under_any_name_and_a_total_that_differs(tmp_path, name):
    for part in range(2):
        snapshot(tmp_path / f"cone.{part}.hdf5", {name: 2, "NumPart_Total": [0, 81]})
    with pytest.raises(hp.InputError, match=r"counts 81 particles of type 1 in all, and 80.* a part is missing"):
        hp.open_particles(tmp_path)
    cut_out = hp.read_particles(snapshot(tmp_path / "cut.hdf5", {name: 1, "NumPart_Total": [0, 81]}))
    assert cut_out.total == 40 and "counts 81" in cut_out.notes[-1]


@pytest.mark.parametrize("dtype", [np.uint32, np.uint64])
def test_integer_coordinates(tmp_path, dtype):
    whole = (POINTS * 2.0 ** np.iinfo(dtype).bits).astype(dtype)
    assert_allclose(
        hp.read_particles(snapshot(tmp_path / "s.hdf5", {"BoxSize": 7.0}, IntCoordinates=whole)).positions,
        7 * POINTS,
        atol=1e-8,
    )


@pytest.mark.parametrize(
    ("header", "scaling", "length", "note"),
    [
        ({"UnitLength_In_CGS": KPC / 0.5, "UnitMass_In_CGS": TEN_BILLION_SUNS / 0.5}, {}, 0.5, None),
        ({}, {"h_scaling": -1, "a_scaling": 1}, 0.5, None),
        ({}, {"h_scaling": 0}, 0.25, "h_scaling 0"),
        ({}, {"a_scaling": 0}, 2, "a_scaling 0"),
        ({}, {"to_cgs": 1000 * KPC}, 500, "Coordinates has Mpc"),
    ],
)
def test_a_datasets_own_units_come_first(tmp_path, recwarn, header, scaling, length, note):
    header = (header or {"UnitLength_in_cm": KPC, "UnitMass_in_g": TEN_BILLION_SUNS}) | {
        "HubbleParam": 0.5,
        "ComovingIntegrationOn": 1,
        "Time": 0.25,
    }
    particles = hp.read_particles(snapshot(tmp_path / "s.hdf5", header, {"Coordinates": scaling}))
    assert not recwarn
    assert [note in each for each in particles.notes[1:]] == ([True] if note else [])
    assert_allclose(hp.estimate_density(particles, 1, units="Msun/kpc**3").spacing, length)


@pytest.mark.parametrize(
    ("style", "row", "section", "mass"),
    [
        ("ellipsoid", "1 1 {} 2.0", "Ellipsoids\n\n1 3 2 1 1 0 0 0", 2 * np.pi),
        ("line", "1 1 1 {} 2.0", "Lines\n\n1 0 0 3 4", 10),
        ("tri", "1 1 1 {} 2.0", "Triangles\n\n1 0 0 0 3 0 0 0 0 4", 12),
        ("peri", "1 1 1.5 2.0", "", 3),
    ],
)
def test_masses_of_finite_particles(tmp_path, style, row, section, mass):
    counts = f"1 {section.split()[0].lower()}\n" if section else ""
    atoms = f"{row.format(1)} 1 1 1\n2{row.format(0)[1:]} 2 2 2"
    text = f"t\n\n2 atoms\n{counts}1 atom types\n2 1 0 avec\n-1 2 0 bvec\n\nAtoms # {style}\n\n{atoms}\n\n{section}\n"
    particles = hp.read_particles(writers.text(tmp_path / "a.data", text))
    assert_allclose([*particles.masses, np.linalg.det(particles.lattice)], [mass, 2 if section else mass, 5])


@pytest.mark.parametrize("other", ["ref-lattice", "super.Lattice", '"old Lattice"', 'note="a \\" Lattice=1" x'])
def test_keys_that_only_end_in_lattice(tmp_path, other):
    text = f'1\nLattice="4 0 0 0 4 0 0 0 4" {other}="9 0 0 0 9 0 0 0 9"\nH 1 1 1\n'
    assert hp.read_particles(writers.text(tmp_path / "a.xyz", text)).box[1][0] == 4


@pytest.mark.parametrize("types", [2, 6, 7])
def test_the_binary_header_of_gadget_4(tmp_path, types):
    counts = [0, 40] + [0] * (types - 2)
    header = struct.pack(f"<{2 * types}q{types + 3}di4x2q", *counts, *counts, 0, 2.5, *counts[2:], 1, 0, 9, 1, 0, 0)
    records = header, *[POINTS.astype("<f4").tobytes()] * 2, np.arange(40, dtype="<u4").tobytes()
    (tmp_path / "snap").write_bytes(
        b"".join(struct.pack(f"<I{len(each)}sI", len(each), each, len(each)) for each in records)
    )
    particles = hp.read_particles(tmp_path / "snap")
    assert_array_equal(particles.positions, POINTS.astype("f4"))
    assert (particles.masses[0], particles.box[1][0]) == (2.5, 9)


def generic_io_part(path, writer):
    names = b"".join(struct.pack("<256s3Q", name, 3 | 4 << axis, 4, 4) for axis, name in enumerate((b"x", b"y", b"z")))
    size = 168 + len(names) + 48
    head = struct.pack(
        "<8s12Q6d2Q", b"HACC01L", size, 40, 2, 1, 1, 3, 280, 168, 1, 48, 168 + len(names), 168, 0, 0, 0, 2, 1, 1, 0, 0
    )
    columns = (axis.astype("<f4").tobytes() + bytes(8) for axis in (POINTS + np.array([writer, 0, 0])).T)
    path.write_bytes(head + names + struct.pack("<7Q", writer, 0, 0, 40, size + 8, writer, 0) + b"".join(columns))
    return path


def test_one_part_of_generic_io_is_not_the_whole(tmp_path):
    with pytest.raises(hp.InputError, match="1 of its 2 writers"):
        hp.read_particles(generic_io_part(tmp_path / "m.499#1", 1))
    assert_allclose(
        hp.read_particles(generic_io_part(tmp_path / "m.499#0", 0)).positions[:, 0] // 1, np.arange(80) // 40
    )


@pytest.mark.parametrize(("place", "what"), [(110, "its header"), (6000, "of writer 0")])
def test_a_flipped_bit_fails_generic_ios_checksum(real_data, tmp_path, place, what):
    data = bytearray((real_data / "m000.full.mpicosmo.50").read_bytes())
    place = place if place < 1000 else struct.unpack_from("<Q", data, 8)[0] + 100
    data[place] ^= 1
    (tmp_path / "m").write_bytes(data)
    with pytest.raises(hp.InputError, match=f"checksum .*{what}"):
        hp.read_particles(tmp_path / "m")


@pytest.mark.parametrize("suffix", [".fits", ".parquet", ".csv", ".xyz", ".dump"])
def test_types_select_in_every_format(team, tmp_path, suffix):
    path, elements = team.once(lambda: tmp_path / f"atoms{suffix}"), np.array(["Cu", "Zr", "Al", "Cu"] * 10)
    frame = pd.DataFrame(
        {"element": elements, "z": POINTS[:, 2], "y": POINTS[:, 1], "x": POINTS[:, 0], "type": 1 + (elements == "Cu")}
    )
    write = {
        ".fits": lambda: Table.from_pandas(frame).write(path),
        ".parquet": lambda: frame.to_parquet(path, row_group_size=7),
        ".csv": lambda: frame.to_csv(path, index=False),
    }
    team.once(
        write.get(suffix, lambda: hp.save(hp.Particles(POINTS, types=frame.type.to_numpy(), elements=elements), path))
    )
    for types in ("Zr,Al", [1]):
        assert_array_equal(
            team.join(hp.read_particles(path, types=types, comm=team.comm).positions), POINTS[elements != "Cu"]
        )
    with pytest.raises(hp.InputError, match="takes 1, 2, Al, Cu, Zr, not Fe"):
        hp.read_particles(path, types="Fe", comm=team.comm)


def test_columns_of_fits_and_parquet(tmp_path, monkeypatch):
    Table({"pos": POINTS, "mass": np.ones(40)}, units={"pos": "kpc", "mass": "solMass"}).write(tmp_path / "a.fits")
    assert hp.read_particles(tmp_path / "a.fits").units == hp.Units("kpc", "solMass")
    pd.DataFrame({"position": list(POINTS), "a": [None, *range(39)], "b": POINTS[:, 0]}).to_parquet(
        tmp_path / "a.parquet"
    )
    assert_array_equal(hp.read_particles(tmp_path / "a.parquet").positions, POINTS)
    with pytest.raises(hp.InputError, match="a has empty cells"):
        hp.read_particles(tmp_path / "a.parquet", columns="a,b")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(hp.InputError, match=r"hpcparticles\[parquet\]"):
        hp.read_particles(tmp_path / "a.parquet")


@pytest.mark.parametrize("start", ["", "1 2 3\n" * 999, "2\ncomment\nH 1 2 3\n"])
@pytest.mark.parametrize(("filler", "message"), [("1", "line is longer"), ("\n", "blank lines")])
def test_endless_text_is_refused(tmp_path, start, filler, message):
    (tmp_path / "a.gz").write_bytes(
        gzip.compress((start + "H 1 2 3\n" * start.count("H") + filler * 30_000_000).encode(), 1)
    )
    with pytest.raises(hp.InputError, match=message):
        hp.read_particles(tmp_path / "a.gz")


@pytest.mark.parametrize("count", [40, 5000, 100_000])
def test_three_long_rows_are_named_as_transposed(tmp_path, count):
    np.savetxt(tmp_path / "t.txt", cloud("uniform", count).T)
    with pytest.raises(hp.InputError, match="transposed"):
        hp.read_particles(tmp_path / "t.txt")


@pytest.mark.parametrize("write", [writers.gadget_binary, writers.gadget_hdf5, writers.tipsy, writers.generic_io])
@pytest.mark.rerun
def test_an_open_file_gives_any_rows(team, tmp_path, write):
    path = team.once(lambda: write(tmp_path / "snapshot"))
    source, whole = hp.open_particles(path, comm=team.comm), hp.read_particles(path)
    assert (source.total, source.units, source.format) == (12, whole.units, whole.format)
    assert_array_equal(
        np.c_[source.read(3, 10).positions, source.read(3, 10).masses], np.c_[whole.positions, whole.masses][3:10]
    )


def test_arepos_cells_have_smoothing_lengths(real_data, tmp_path):
    path = shutil.copy(real_data / "galaxy_interaction.hdf5", tmp_path)
    gas = hp.read_particles(path, types="gas", fields=["smoothing", "Density"])
    assert_allclose(4 / 3 * np.pi * (gas.fields["smoothing"] / 2.5) ** 3 * gas.fields["Density"], gas.masses, rtol=1e-5)
