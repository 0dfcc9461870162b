"""Files that could be taken for something else: each is read rightly, or the ambiguity is named."""

import bz2
import gzip
import lzma
import struct

import ase.io
import gsd.hoomd
import h5py
import numpy as np
import pytest
import writers
from commands import datasets, hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from writers import FORMATS, IDS, MASSES, POSITIONS

import hpcparticles as hp

PLANE = POSITIONS[:, :2]


def table(head, row, tail=""):
    return (
        head
        + "".join(
            row.format(*point, i=number + 1, id=IDS[number]) + "\n" for number, point in enumerate(PLANE.tolist())
        )
        + tail
    )


def read(team, tmp_path, content, **options):
    return hp.read_particles(team.once(lambda: writers.text(tmp_path / "data", content)), comm=team.comm, **options)


@pytest.mark.parametrize(
    "content",
    [
        table(",0,1\n", "{i},{0},{1}"),
        table("node,xc,yc\n", "{i},{0},{1}"),
        table("Points:1,Points:0\n", "{1},{0}"),
        table('"","V1","V2"\n', '"{i}",{0},{1}'),
        table('"V1" "V2"\n', '"{i}" {0} {1}'),
        table("x y\n", "p{i} {0} {1}"),
        table("12 2 0 1\n", "{i} {0} {1} 0"),
        table("2\n12\n", "{0} {1}"),
        table("id,x,y\n", "{i},{0},{1}", "Total,1.5,2.5\nMean,0.5,0.5\n"),
        table("x;y;note\n", "{0};{1};a", "\n{:.3f};{:.3f};Average\n".format(*PLANE.mean(axis=0))),
        table("#TODO!\nx y\n#REF! 2 rows were lost\n", "{0} {1}", "#FIXME! 3\n"),
    ],
)
def test_tables_as_programs_write_them(team, tmp_path, content):
    assert_array_equal(team.join(read(team, tmp_path, content).positions), PLANE)


@pytest.mark.parametrize(
    ("content", "message", "options"),
    [
        (table("0,1\n", "{0},{1}"), "`header", {"header": True}),
        (table("0,1\n", "{0},{1}"), "`columns", {"columns": "0,1"}),
        (table("", "{i} {0} {1}"), "ids.*`columns", {"columns": "2,3"}),
        (table("a,b,c\n", "{id},{0},{1}"), "ids.*`columns", {"columns": "b,c"}),
        (table("", "{i}.0 {0} {1}"), "counts the rows.*`columns", {"columns": "2,3"}),
        (table("x,y\n", "{0},{1}", "{},{}\n".format(*PLANE.sum(axis=0))), "total.*`footer", {"footer": 1}),
    ],
)
def test_a_refusal_names_the_flag_that_settles_it(team, tmp_path, content, message, options):
    with pytest.raises(hp.InputError, match=message):
        read(team, tmp_path, content)
    assert_array_equal(team.join(read(team, tmp_path, content, **options).positions), PLANE)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_a_long_table_keeps_its_ids_and_loses_its_total(team, tmp_path, compress):
    rows = np.random.default_rng(0).random(50_000)
    content = "id,x\n" + "".join(f"{2**60 + number},{x!r}\n" for number, x in enumerate(rows.tolist())) + "Sum,9\n"
    path = team.once(lambda: writers.saved(tmp_path / "long", lambda stream: stream.write(compress(content.encode()))))
    particles = hp.read_particles(path, comm=team.comm)
    assert_array_equal(team.join(particles.positions)[:, 0], rows)
    assert_array_equal(team.join(particles.ids) - 2**60, np.arange(len(rows)))


@pytest.mark.parametrize("format", ["lammps data", "extended xyz", "ply text", "obj", "triangle"])
def test_every_text_format_may_be_packed_and_a_cut_shows(tmp_path, format):
    path = writers.packed(FORMATS[format], lzma.compress)(tmp_path / "data")
    assert_array_equal(hp.read_particles(path).positions, POSITIONS)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(hp.InputError, match="truncated"):
        hp.read_particles(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("images", [False, True])
@pytest.mark.parametrize("comment", [False, True])
@pytest.mark.parametrize("style", writers.DATA_COLUMNS)
def test_lammps_data_in_every_style(team, tmp_path, style, comment, images):
    path = team.once(lambda: writers.lammps_data(tmp_path / "data", style, comment, images, masses_last=images))
    if style in ("molecular", "sphere") and not comment:
        with pytest.raises(hp.InputError, match=f"fit the atom styles .*{style}"):
            hp.read_particles(path, comm=team.comm)
        return
    particles = hp.read_particles(path, comm=team.comm)
    assert_array_equal(team.join(particles.positions), POSITIONS)
    assert_allclose(team.join(particles.masses), MASSES)
    assert_array_equal(team.join(particles.ids), IDS)
    assert_array_equal(particles.box, [[-8] * 3, [8] * 3])


@pytest.mark.parametrize("format", ["lammps-data", "extxyz"])
def test_tilted_boxes_equal_ase_and_are_refused_where_they_do_not_fit(team, tmp_path, format):
    atoms = ase.Atoms("Cu6Zr6", POSITIONS, cell=[[9, 0, 0], [-2, 8, 0], [1, 3, 10]], pbc=[True, True, False])
    options = {"masses": True, "atom_style": "full"} if format == "lammps-data" else {}
    path = team.once(
        lambda: ase.io.write(tmp_path / "data", atoms, format, parallel=False, **options) or tmp_path / "data"
    )
    particles = hp.read_particles(path, comm=team.comm)
    assert_allclose(team.join(particles.positions), POSITIONS, atol=1e-7)
    assert_allclose(particles.lattice, atoms.cell[:], atol=1e-7)
    with pytest.raises(hp.InputError, match="tilted"):
        hp.find_halos(particles, linking_length=1, periodic=(True, True, False), **team.options)


def test_a_tilted_dump_equals_ase(tmp_path):
    path = writers.lammps(tmp_path / "data", "s", tilt=-1.5)
    particles, atoms = hp.read_particles(path), ase.io.read(path, 0, "lammps-dump-text")
    assert_allclose(particles.lattice, atoms.cell[:])
    assert_allclose(particles.positions - particles.origin, atoms.get_scaled_positions(wrap=False) @ atoms.cell[:])


@pytest.mark.rerun
def test_frames_equal_gsd(team, tmp_path):
    path = team.once(lambda: writers.hoomd(tmp_path / "data", (16, 17, 18, 0.5, 0, -0.25)))
    with gsd.hoomd.open(path) as file:
        for particles, frame in zip(
            hp.read_frames(path, slice(1, None), fields=["type", "radius"], comm=team.comm), file[1:], strict=True
        ):
            assert_array_equal(team.join(particles.positions), frame.particles.position)
            assert_array_equal(team.join(particles.fields["radius"]), frame.particles.diameter / 2)
            assert_array_equal(
                team.join(particles.fields["type"]), np.array(frame.particles.types)[frame.particles.typeid]
            )
            assert_allclose(particles.lattice, [[16, 0, 0], [8.5, 17, 0], [0, -4.5, 18]])


def test_hacc(team, real_data):
    particles = hp.read_particles(real_data / "m000.full.mpicosmo.50", fields=["vx"], comm=team.comm)
    assert team.join(particles.positions)[:, 0].mean(dtype=float) == pytest.approx(127.53125, abs=1e-4)
    assert len(np.unique(team.join(particles.ids))) == len(team.join(particles.fields["vx"])) == 32_768


@pytest.mark.parametrize(
    "content",
    [
        "radius,cx,cy\n0.5,1,2\n",
        "# Diameter (mm) y x\n1 2 1\n",
        "id;a;b;d\n7;1;2;1\n",
        "V1,V2,V3\n1,2,0.5\n",
        "1 2 0.5\n",
    ],
)
def test_a_shape_files_header_counts(tmp_path, content):
    assert hp.read_shape(writers.text(tmp_path / "shape", content)).tolist() == [[1, 2, 0.5]]
    with pytest.raises(hp.InputError, match="radius or diameter"):
        hp.read_shape(writers.text(tmp_path / "shape", "x,y,size\n1,2,1\n"))


def test_a_dump_declares_each_axis(tmp_path):
    path = writers.lammps(tmp_path / "data")
    assert hp.read_particles(path).periodic == (True, True, True)
    writers.text(path, path.read_text().replace("pp pp pp", "pp pp fs"))
    assert hp.read_particles(path).periodic == (True, True, False)


def test_results_carry_the_ids(folder):
    writers.generic_io(folder / "data")
    hpcparticles("tessellate data --periodic -o cells.h5", 3)
    hpcparticles("stencils data --periodic -k 3 --order hilbert -o stencils.h5", 3)
    assert_array_equal(datasets("cells.h5")["ids"], IDS)
    assert_array_equal(datasets("stencils.h5")["ids"], IDS[datasets("stencils.h5")["permutation"]])


def record(data):
    return struct.pack("<I", len(data)) + data + struct.pack("<I", len(data))


def gadget_header(counts):
    return struct.pack("<6I8d2i6I2id", *counts, 1, 1, *[0] * 6, 0, 0, *counts, 0, 1, 8).ljust(256, b"\0")


def test_a_gas_block_in_double_precision(tmp_path):
    blocks = {
        b"HEAD": gadget_header([6, 6, 0, 0, 0, 0]),
        b"POS ": POSITIONS.tobytes(),
        b"VEL ": POSITIONS.tobytes(),
        b"ABCD": MASSES[:6].tobytes(),
    }
    (tmp_path / "data").write_bytes(b"".join(record(label + bytes(4)) + record(data) for label, data in blocks.items()))
    assert_array_equal(hp.read_particles(tmp_path / "data", types="gas", fields=["abcd"]).fields["abcd"], MASSES[:6])
    with pytest.raises(hp.InputError, match="type 1"):
        hp.read_particles(tmp_path / "data", fields=["abcd"])


@pytest.mark.parametrize("count", [2**30, 400_000_000])
def test_blocks_over_4_gib(tmp_path, count):
    with (tmp_path / "sparse").open("wb") as stream:
        stream.write(record(gadget_header([count - 12, 12, 0, 0, 0, 0])))
        for last_rows in (POSITIONS.astype("f4"), -POSITIONS.astype("f4")):
            stream.write(guard := struct.pack("<I", 12 * count % 2**32))
            stream.seek(12 * (count - 12), 1)
            stream.write(last_rows.tobytes() + guard)
    particles = hp.read_particles(tmp_path / "sparse", types="dark", fields=["vx"])
    assert_array_equal(np.c_[particles.positions, particles.fields["vx"]], np.c_[POSITIONS, -POSITIONS[:, 0]])


def test_dialects_of_gadget_hdf5(tmp_path):
    path = writers.gadget_hdf5(tmp_path / "data")
    with h5py.File(path, "r+") as file:
        file.create_group("Config").attrs.update(LONG_X=4.0, LONG_Z=np.bytes_("0.5"))
        file.move("PartType0/Masses", "PartType0/Mass")
        del file["PartType4/Masses"]
    particles = hp.read_particles(path, types="gas")
    assert (particles.box[1].tolist(), particles.masses.tolist()) == ([32, 8, 4], [1, 2, 3, 4])
    with pytest.raises(hp.InputError, match="PartType4 has no Masses"):
        hp.read_particles(path)
    assert hp.read_particles(path, types="stars").masses.tolist() == [1, 1, 1]


@pytest.mark.parametrize("form", ["{!r}", "{:.18e}", "{:.6f}", "{:+.25g}"])
def test_numbers_are_rounded_as_python_rounds_them(tmp_path, form):
    rng = np.random.default_rng(0)
    cells = [form.format(value) for value in (rng.normal(size=30_000) * 10.0 ** rng.integers(-30, 30, 30_000)).tolist()]
    cells += [
        "9007199254740993",
        "1.00000000000000011102230246251565404236316680908203126",
        "-0.0",
        ".5",
        "18446744073709551616.5",
    ]
    found = hp.read_particles(writers.text(tmp_path / "data", "x\n" + "\n".join(cells))).positions[:, 0]
    assert found.tobytes() == np.array(list(map(float, cells))).tobytes()


def test_a_comment_may_mention_a_lattice(tmp_path):
    path = writers.xyz(tmp_path / "data")
    writers.text(path, path.read_text().replace("two frames", "fcc, lattice = 3.61 A, properties=soft"))
    assert_array_equal(hp.read_particles(path).positions, POSITIONS)
