import os
from pathlib import Path

import numpy as np
import pytest
from commands import DENSITY, datasets, hpcparticles, run
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.outputs import output
from hpcparticles.parallel.communicator import Communicator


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


@pytest.mark.slow
def test_hints_reach_mpi(folder):
    hpcparticles(DENSITY, 2, env={"HPCPARTICLES_MPIIO_HINTS": "striping_factor=4,cb_nodes=1"})
    assert_allclose(datasets("out.h5")["density"], hp.estimate_density(np.load("halo.npy"), 8).values)
    assert "must be pairs" in hpcparticles(DENSITY, 2, status=2, env={"HPCPARTICLES_MPIIO_HINTS": "4"}).stderr
