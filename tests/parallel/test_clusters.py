"""What a cluster does to a run: ranks that disagree, its file systems, its launchers and its limits."""

import fcntl
import os
import sys

import h5py
import numpy as np
import pytest
from clouds import cloud
from commands import DENSITY, hpcparticles, launcher, run
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.backend import CpuBackend
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.launcher import launched_task
from hpcparticles.parallel.partition import Partition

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


def test_input_opens_under_another_lock(folder):
    with h5py.File("in.h5", "w") as file:
        file["positions"] = POINTS
    hp.save(hp.pack("disk", 9), "result.h5")
    with open("in.h5") as first, open("result.h5") as second:
        fcntl.flock(first, fcntl.LOCK_EX)
        fcntl.flock(second, fcntl.LOCK_EX)
        assert hp.read_particles("in.h5").total == 200
        assert hp.load("result.h5").saturated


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


@pytest.mark.parametrize("pmi_size", ["1", "4"])
def test_srun_is_known_although_pmi_has_a_size(monkeypatch, pmi_size):
    for name in ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"):
        monkeypatch.delenv(name, raising=False)
    for name, value in {
        "PMI_SIZE": pmi_size,
        "PMI_RANK": "0",
        "SLURM_STEP_NUM_TASKS": "4",
        "SLURM_PROCID": "2",
    }.items():
        monkeypatch.setenv(name, value)
    assert launched_task() == (2, 4, "srun")


def test_a_colon_in_the_path_names_no_file_system(folder):
    (folder / "12:30").mkdir()
    hpcparticles("density halo.npy --grid 8 -o 12:30/a:b.h5", ranks=2)
    assert hp.load("12:30/a:b.h5").mass_out == pytest.approx(1500)


def test_a_write_that_fails_on_one_rank_hangs_no_one(folder):
    program = """
import resource, signal, numpy as np, hpcparticles as hp
from mpi4py import MPI
comm = MPI.COMM_WORLD
grid = hp.estimate_density(np.random.rand(99, 3), 64, comm=comm, backend="cpu")
if comm.rank:
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
try:
    hp.save(grid, "out.h5", comm=comm)
except Exception:
    print("refused")"""
    assert run([*launcher(2), sys.executable, "-c", program], timeout=120).stdout.count("refused") == 2
    assert not list(folder.glob("*out.h5*"))
