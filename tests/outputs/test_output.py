import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import writers
from clouds import cloud
from commands import DENSITY, datasets, hpcparticles, run
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.outputs import output
from hpcparticles.parallel.communicator import Communicator

POINTS = cloud("uniform", 60)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def foreign_hdf5(path):
    with h5py.File(path, "w") as file:
        file["Group/GroupPos"] = POINTS


def write_protected(path):
    path.write_text("earlier")
    path.chmod(0o444)


def checkpoint(path):
    hp.pack("disk", 6, checkpoint=hp.Checkpoint(path, interval=0))


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("groups.hdf5", foreign_hdf5, "did not write"),
        ("groups.csv", foreign_hdf5, "did not write"),
        ("snap_000", lambda path: path.write_bytes(bytes(300)), "did not write"),
        ("cells.png", write_protected, "write-protected"),
        ("run.h5", checkpoint, "checkpoint"),
    ],
)
def test_a_file_that_is_no_earlier_output_is_replaced_only_on_request(team, tmp_path, name, make, message):
    path = team.once(lambda: (make(tmp_path / name), tmp_path / name)[1])
    before = contents(path.parent)
    cells = hp.tessellate(team.part(POINTS), **team.options)
    with pytest.raises(hp.InputError, match=f"{message}.*overwrite"):
        hp.save(cells, path, comm=team.comm)
    assert contents(path.parent) == before
    hp.save(cells, path, overwrite=True, comm=team.comm)
    assert path.read_bytes() != before[name]


def test_an_input_is_kept_under_any_of_its_names(folder):
    hp.save(hp.Particles(POINTS), "run.0000.xyz")
    Path("link.xyz").symlink_to("run.0000.xyz")
    before = contents(folder)
    cells = hp.tessellate(hp.read_particles("run.0000.xyz"))
    with pytest.raises(hp.InputError, match="also an input"):
        hp.save(cells, folder / "link.xyz")
    with pytest.raises(hp.InputError, match="also an input"):
        hp.save_frames([cells], "run.xyz")
    assert "also an input" in hpcparticles("tessellate link.xyz --frames all -o run.xyz", status=2).stderr
    assert contents(folder) == before
    hpcparticles("tessellate link.xyz --frames all -o run.xyz --overwrite")
    assert "volume" in Path("run.0000.xyz").read_text()


@pytest.mark.rerun
def test_frames_replace_all_files_or_none(team, tmp_path):
    folder = team.once(lambda: tmp_path)

    def frames(*sizes):
        return (hp.tessellate(team.part(POINTS) * size, box=size, **team.options) for size in sizes)

    hp.save_frames(frames(1, 2), folder / "cells.h5", comm=team.comm)
    before = contents(folder)
    with pytest.raises(hp.InputError):
        hp.save_frames(frames(3, 4, 5, np.nan), folder / "cells.h5", comm=team.comm)
    assert contents(folder) == before


@pytest.mark.parametrize("failing", range(5))
def test_a_failed_rename_restores_the_earlier_files(tmp_path, monkeypatch, failing):
    for number in (0, 2, 3):
        (tmp_path / f"out.000{number}.h5").write_text(f"earlier {number}")
    before = contents(tmp_path)
    calls = iter(range(100))
    replace = Path.replace

    def faulty(source, target):
        if next(calls) == failing:
            raise OSError("the disk has gone")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", faulty)
    with pytest.raises(OSError, match="has gone"):
        hp.save_frames([hp.tessellate(POINTS)] * 4, tmp_path / "out.h5")
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_a_picture_that_fails_leaves_the_other_outputs_as_they_were(folder):
    for name in ("out.h5", "out.json", "out.png"):
        Path(name).write_text("earlier")
    before = contents(folder)
    fault = "import hpcparticles.plots.pack as plots; plots.draw = None"
    hpcparticles("pack --size 6 -o out.h5 --json out.json --png out.png", prelude=fault, status=1)
    assert contents(folder) == before


def test_only_what_a_dead_run_left_is_removed(folder):
    with output.OutputFiles(Communicator()) as files, files.writing(Path("out.h5")) as partial:
        live = partial.name
    ended = subprocess.Popen([sys.executable, "-c", ""])
    ended.wait()
    dead = live.replace(f"-{os.getpid()}-", f"-{ended.pid}-")
    elsewhere, long_ago = (f".out.h5.00000000-{number}-00000000.partial" for number in (1, 2))
    for name in (live, dead, elsewhere, long_ago):
        Path(name).touch()
    os.utime(long_ago, (0, 0))
    hp.save(hp.Particles(POINTS), "out.h5")
    assert {path.name for path in folder.glob(".*")} == {live, elsewhere}


@pytest.mark.parametrize("suffix", ["h5", "fits", "vti", "svg"])
def test_a_result_names_its_input_but_no_folder(folder, suffix):
    (folder / "embargoed").mkdir()
    writers.gadget_hdf5(folder / "embargoed" / "snapshot")
    image = hp.estimate_density(hp.read_particles(folder / "embargoed" / "snapshot"), 4, project="z", method="cic")
    hp.save(image, f"map.{suffix}")
    assert b"embargoed" not in Path(f"map.{suffix}").read_bytes()
    assert image.to_xarray().attrs["input"] == "snapshot"


def test_output_needs_no_fallocate(folder):
    Path("shim.c").write_text(
        "#include <errno.h>\n#include <fcntl.h>\n"
        "int posix_fallocate64(int file, long at, long size) {\n"
        "    return fcntl(file, F_GETFL) & O_APPEND ? EBADF : EOPNOTSUPP;\n}\n"
    )
    run(["cc", "-shared", "-fPIC", "shim.c", "-o", "shim.so"])
    hpcparticles(DENSITY, env={"LD_PRELOAD": str(folder / "shim.so")})
    assert datasets("out.h5")["density"].shape == (8, 8, 8)


def test_a_replaced_result_keeps_its_mode_and_a_live_partial_file_stays(folder):
    result = hp.pack("disk", 9)
    hp.save(result, "out.h5")
    os.chmod("out.h5", 0o640)
    with output.OutputFiles(Communicator()) as files, files.writing(Path("out.h5")) as partial:
        partial.write_text("first")
        hp.save(result, "out.h5")
    assert Path("out.h5").read_text() == "first"
    assert Path("out.h5").stat().st_mode & 0o777 == 0o640


def test_every_rank_flushes_before_the_name_is_taken(team, tmp_path, monkeypatch):
    path, flushed = team.once(lambda: tmp_path / "out.h5"), []
    monkeypatch.setattr(os, "fsync", lambda descriptor: flushed.append(path.exists()))
    hp.save(hp.pack("disk", 9, **team.options), path, comm=team.comm)
    assert flushed[0] is False


NOTING_HINTS = """
from mpi4py import MPI

class NotingFile:
    @staticmethod
    def Open(comm, name, mode, info, real=MPI.File):
        with open("hints.log", "a") as log:
            print("create" if mode & MPI.MODE_CREATE else "write", info.Get("striping_factor"), file=log)
        return real.Open(comm, name, mode, info)

MPI.File = NotingFile
"""


@pytest.mark.slow
def test_hints_reach_mpi(folder):
    hints = {"HPCPARTICLES_MPIIO_HINTS": "striping_factor=4,cb_nodes=1"}
    hpcparticles(DENSITY.replace("out.h5", "out.fits"), 2, NOTING_HINTS, env=hints)
    assert set(Path("hints.log").read_text().splitlines()) == {"create 4", "write 4"}
    hpcparticles(DENSITY, 2, env=hints)
    assert_allclose(datasets("out.h5")["density"], hp.estimate_density(np.load("halo.npy"), 8).values)
    assert "must be pairs" in hpcparticles(DENSITY, 2, status=2, env={"HPCPARTICLES_MPIIO_HINTS": "4"}).stderr
