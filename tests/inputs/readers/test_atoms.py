"""Trajectories and data files of atoms."""

import gzip

import ase.build
import ase.io
import numpy as np
import pytest
import writers
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp

POINTS = 12 * np.random.default_rng(0).random((150, 3))


def dump(points, step=0, z="-0.1 0.1", names="x y z", above=""):
    head = f"{above}ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(points)}\nITEM: BOX BOUNDS pp pp pp\n"
    return f"{head}0 12\n0 12\n{z}\nITEM: ATOMS {names}\n{writers.lines(points)}"


def read(team, tmp_path, text, **options):
    return hp.read_particles(team.once(lambda: writers.text(tmp_path / "atoms", text)), comm=team.comm, **options)


def test_a_run_in_two_dimensions_gives_polygons(team, tmp_path):
    flat = POINTS * [1, 1, 0]
    cells = hp.tessellate(read(team, tmp_path, dump(flat)), periodic=True, **team.options)
    assert team.join(cells.volumes).sum() == pytest.approx(144)
    assert team.join(np.diff(cells.neighbor_offsets)).mean() == pytest.approx(6)
    rows = "".join(f"{n + 1} 1 {line}\n" for n, line in enumerate(writers.lines(flat).splitlines()))
    data = f"\n\n150 atoms\n1 atom types\n0 12 xlo xhi\n0 12 ylo yhi\n\nAtoms\n\n{rows}"
    for text, columns, dims in [
        (data, None, 2),
        (dump(flat), "x,y,z", 3),
        (dump(flat, z="-10 10"), None, 3),  # a sheet in a vacuum
        (dump(flat, z="-10 10"), "x,y", 2),
        (dump(POINTS / [1, 1, 200]), None, 3),
    ]:
        assert read(team, tmp_path, text, columns=columns).positions.shape[1] == dims


@pytest.mark.parametrize("build", [ase.build.fcc111, ase.build.fcc100])
def test_a_slab_with_no_third_edge_gives_every_atom_a_cell(team, tmp_path, build):
    slab = build("Ag", (3, 3, 4))
    path = team.once(lambda: ase.io.write(tmp_path / "slab.xyz", slab, parallel=False) or tmp_path / "slab.xyz")
    particles = hp.read_particles(path, comm=team.comm)
    volumes = team.join(hp.tessellate(particles, periodic=(True, True, False), **team.options).volumes)
    assert volumes.all() and particles.units.length == "Angstrom"
    assert volumes.sum() == pytest.approx(slab.cell.area(2) * np.ptp(slab.positions[:, 2]), rel=1e-6)


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("format", ["dump", "xyz"])
def test_frames_from_the_end(team, tmp_path, format, compress):
    frames = [POINTS[: 150 - step] + step for step in range(40)]
    if format == "dump":
        text = "ITEM: UNITS\nmetal\n" + "".join(dump(each, 100 * step) for step, each in enumerate(frames))
    else:  # each comment looks like a count
        rows = ("".join(f"Ar {row}\n" for row in writers.lines(each).splitlines()) for each in frames)
        text = "".join(f"{len(each)}\n{len(each) - 1}\n{row}" for each, row in zip(frames, rows))
    path = team.once(lambda: writers.saved(tmp_path / "run", lambda stream: stream.write(compress(text.encode()))))
    for frame in (-1, -2, -17, -40):
        particles = hp.read_particles(path, frame=frame, comm=team.comm)
        assert_array_equal(team.join(particles.positions), frames[frame])
        if format == "dump":
            assert (particles.parameters["timestep"], particles.units) == (
                100 * (40 + frame),
                hp.Units("Angstrom", "u"),
            )
    with pytest.raises(hp.InputError, match=f"line {text.count(chr(10))}, column . is empty|'oops' is not a number"):
        read(team, tmp_path, text.rpartition(" ")[0] + " oops\n", frame=-1)


def test_a_bad_frame_is_named(tmp_path):
    path = writers.text(tmp_path / "run", dump(POINTS) * 7 + dump(POINTS * np.nan))
    with pytest.raises(hp.InputError, match="in frame 7, row 0"):
        list(hp.read_frames(path))


def test_custom_columns_of_a_dump(team, tmp_path):
    rows = np.c_[POINTS, np.arange(150) % 2 + 1, POINTS[:, :2]]
    text = dump(rows, names="x y z i_element d_volume vx", above="ITEM: UNITS\nreal\nITEM: NAMES OF i_element\nA B\n")
    particles = read(team, tmp_path, text, fields=["volume", "vx"])
    assert team.join(particles.elements).tolist() == ["A", "B"] * 75
    assert_array_equal(team.join(particles.fields["volume"]), POINTS[:, 0])
    assert particles.field_units == {"vx": "Angstrom/fs"}


def test_flags_odd_names_and_units_of_extended_xyz(team, tmp_path):
    comment = 'Properties=species:S:1:pos:R:3:fixed:L:1:PM2.5:R:1 length_unit="kpc" timestep=5'
    particles = read(team, tmp_path, f"2\n{comment}\nH 0 0 0 T 7\nH 1 1 1 F 8\n", fields=["fixed", "PM2.5"])
    assert [team.join(each).tolist() for each in particles.fields.values()] == [[True, False], [7, 8]]
    assert (particles.units, particles.parameters["timestep"]) == (hp.Units("kpc"), 5)


def test_atom_styles_and_formats_go_by_their_names(team, tmp_path):
    data = "t\n\n1 atoms\n1 atom types\n0 8 xlo xhi\n0 8 ylo yhi\n0 8 zlo zhi\n\nAtoms # {}\n\n1 1 6.1 1 2 3 0 0 0\n"
    assert_allclose(team.join(read(team, tmp_path, data.format("mdpd")).positions), [[1, 2, 3]])
    box = "   20.000000   20.000000   20.000000   90.000000   90.000000   90.000000\n"
    atoms = "     1  Ar   1.000000   2.000000   3.000000     1\n"
    for text, name in [
        (data.format("smd"), "style smd"),
        (f"1\n{box}{atoms}", "Tinker"),
        (f"1 argon\n{atoms}", "Tinker"),
    ]:
        with pytest.raises(hp.InputError, match=name):
            read(team, tmp_path, text)
