"""What a cluster does to a run: ranks that disagree, its file systems, its launchers and its limits."""

import fcntl
import os
import re
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from clouds import cloud
from commands import ROOT, command_line, datasets, hpcparticles, launcher, run
from numpy.testing import assert_allclose
from peak_memory import CASES

import hpcparticles as hp
from hpcparticles.backend import CpuBackend
from hpcparticles.io import output
from hpcparticles.parallel import driver
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.monitor import Monitor
from hpcparticles.parallel.partition import Partition

DENSITY = "density halo.npy --grid 8 -o out.h5"
POINTS = np.random.default_rng(0).random((200, 3))
DISAGREEMENTS = {
    "box": lambda odd, on: hp.estimate_density(POINTS, 8, box=1 + odd, **on),
    "method": lambda odd, on: hp.estimate_density(POINTS, 8, method="cic" if odd else "tess", **on),
    "grid": lambda odd, on: hp.power_spectrum(POINTS, 8 + odd, box=1, **on),
    "periodic": lambda odd, on: hp.tessellate(POINTS, box=1, periodic=bool(odd), **on),
    "radii": lambda odd, on: hp.tessellate(POINTS, radii=np.zeros(200) if odd else None, **on),
    "k": lambda odd, on: hp.build_stencils(POINTS, 5 + odd, **on),
    "radius": lambda odd, on: hp.query_ball(POINTS, 0.1 + odd, **on),
    "image": lambda odd, on: hp.stipple(np.full((20, 20), odd / 2), **on),
    "seed": lambda odd, on: hp.pack("disk", 9, seed=odd, **on),
    "modes": lambda odd, on: hp.NFFT(POINTS[:, :2], 8 + odd, **on),
    "the function": lambda odd, on: hp.pack("disk", 9, **on) if odd else hp.tessellate(POINTS, **on),
}


@pytest.mark.parametrize("name", DISAGREEMENTS)
def test_ranks_that_disagree_all_name_the_argument(team, name):
    if team.size == 1:
        pytest.skip("needs several ranks")
    with pytest.raises(hp.InputError, match=f"disagree on {name},"):
        DISAGREEMENTS[name](int(team.rank == team.size - 1), team.options)


def test_equal_settings_may_be_spelled_differently(team):
    box, grid = (1.0, np.array([8, 8, 8])) if team.rank else (1, [8, 8, 8])
    assert hp.estimate_density(team.part(POINTS), grid, box=box, **team.options).mass_out == pytest.approx(200)


def test_output_needs_no_fallocate(folder):
    Path("shim.c").write_text(
        "#include <errno.h>\n#include <fcntl.h>\n"
        "int posix_fallocate64(int file, long at, long size) {\n"
        "    return fcntl(file, F_GETFL) & O_APPEND ? EBADF : EOPNOTSUPP;\n}\n"
    )
    run(["cc", "-shared", "-fPIC", "shim.c", "-o", "shim.so"])
    hpcparticles(DENSITY, env={"LD_PRELOAD": str(folder / "shim.so")})
    assert datasets("out.h5")["density"].shape == (8, 8, 8)


def test_input_opens_under_another_lock(folder):
    with h5py.File("in.h5", "w") as file:
        file["positions"] = POINTS
    hp.save(hp.pack("disk", 9), "result.h5")
    with open("in.h5") as first, open("result.h5") as second:
        fcntl.flock(first, fcntl.LOCK_EX)
        fcntl.flock(second, fcntl.LOCK_EX)
        assert hp.read_particles("in.h5").total == 200
        assert hp.load("result.h5").saturated


def test_a_replaced_result_keeps_its_mode_and_a_live_partial_file_stays(folder):
    result = hp.pack("disk", 9)
    hp.save(result, "out.h5")
    os.chmod("out.h5", 0o640)
    with output.replacing(Communicator(), Path("out.h5")) as partial:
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


def test_tasks_of_a_farm_run_alone(folder):
    task = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "1"}
    assert hp.__version__ in run([sys.executable, "-m", "hpcparticles", "--version"], env=task).stdout
    assert "1 rank" in hpcparticles(f"{DENSITY} --alone", env=task).stdout


@pytest.mark.slow
def test_sub_communicators_share_the_node():
    program = (
        "from mpi4py import MPI\nfrom hpcparticles.parallel.communicator import Communicator\n"
        "own = Communicator.of(MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank))\n"
        "found = MPI.COMM_WORLD.gather((own.place_on_node(), own.default_threads()))\nfound and print(found)"
    )
    share = max(len(os.sched_getaffinity(0)) // 2, 1)
    done = run([*launcher(2), sys.executable, "-c", program], env={"OMP_NUM_THREADS": ""})
    assert done.stdout.strip() == str([(0, share), (1, share)])


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_an_address_limit_refuses_early_with_the_size(folder, flag):
    line = subprocess.list2cmdline([sys.executable, "-m", "hpcparticles", *DENSITY.replace("8", "700").split()])
    done = run(["bash", "-c", f"ulimit {flag} 2500000; {line} --backend cpu"], 2)
    assert re.fullmatch(r"hpcparticles: error: .* needs 2\.6 GiB .*ulimit.*\n", done.stderr)


def test_a_file_too_large_for_memory_is_not_called_damaged(folder):
    with h5py.File("huge.h5", "w") as file:
        positions = file.create_dataset("positions", (2 * 10**8, 3), float)
        positions[-1] = 1  # the rest is a hole in the file
    prelude = "import resource; resource.setrlimit(resource.RLIMIT_AS, (3 << 30, 3 << 30))"
    done = run(command_line("density huge.h5 --grid 8 -o out.h5", prelude=prelude), 2)
    assert "memory" in done.stderr
    assert "damaged" not in done.stderr


def test_more_blocks_make_a_job_fit(monkeypatch):
    points, results = cloud("clustered", 30_000), []
    with Monitor().watching() as monitor:
        results.append(hp.estimate_density(points, 100, blocks=2, threads=1, backend="cpu").values)
    monkeypatch.setattr(driver, "address_room", lambda threads: 0.9 * monitor.planned)
    with Monitor().watching() as tight:
        results.append(hp.estimate_density(points, 100, blocks=2, threads=1, backend="cpu").values)
    assert tight.blocks > 2
    assert_allclose(*results)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_plan_is_a_little_above_the_peak(case):
    planned, peak = map(int, run([sys.executable, ROOT / "tests/peak_memory.py", case, 1]).stdout.split())
    assert 1 <= planned / peak <= 1.5


@pytest.mark.parametrize("blocks", [7, 512, 3000])
def test_many_blocks_stay_balanced(blocks):
    points, backend = cloud("clustered", 400_000), CpuBackend()
    partition = Partition.balance(Communicator(), backend, blocks, points)
    counts = np.bincount(partition.locate(points), minlength=blocks)
    assert counts.max() < 1.2 * counts.mean()


def test_hundreds_of_blocks_of_which_many_are_empty(team):
    points = np.concatenate([cloud("clustered", 300) * 0.1, [[-1, -1, -1], [1, 1, 1]]])
    density = hp.estimate_density(team.part(points), 48, blocks=150, **team.options)
    assert_allclose(team.join(density.values), hp.estimate_density(points, 48, backend="cpu").values, atol=1e-6)
