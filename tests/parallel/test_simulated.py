"""The jobs on many ranks of the simulated machine, and that machine against real MPI."""

import json
import sys

import numpy as np
import pytest
from commands import launcher, run
from numpy.testing import assert_allclose
from simulated import Machine

import hpcparticles as hp
from hpcparticles.cli.self_check import JOBS

ONE_THREAD = {"backend": "cpu", "threads": 1, "blocks": None}


@pytest.mark.parametrize("ranks", [9, pytest.param(50, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", JOBS)
def test_each_job_gives_the_result_of_one_rank(name, ranks):
    job, tolerance = JOBS[name]
    expected = job({"comm": None, **ONE_THREAD}, 1)
    parts = Machine(ranks).run(lambda comm: job({"comm": comm, **ONE_THREAD}, 1))
    assert not [each for each in parts if isinstance(each, Exception)]
    assert_allclose(np.concatenate(parts), expected, rtol=0, atol=tolerance * abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 9])
def test_the_counts_are_those_of_real_mpi(ranks):
    def job(comm):
        JOBS["density tess"][0]({"comm": comm, **ONE_THREAD}, 1)
        return dict(comm.traffic)

    program = f"""
import json
from mpi4py import MPI
from hpcparticles.cli.self_check import JOBS
from hpcparticles.parallel.communicator import Communicator
comm = Communicator.of(MPI.COMM_WORLD)
JOBS["density tess"][0]({{"comm": comm, **{ONE_THREAD}}}, 1)
traffic = MPI.COMM_WORLD.gather(dict(comm.traffic))
if traffic: print(json.dumps(traffic))"""
    real, machine = json.loads(run([*launcher(ranks), sys.executable, "-c", program]).stdout), Machine(ranks)
    assert machine.run(job) == real
    for name in ("messages", "collectives"):
        assert [rank.counts[name] for rank in machine.ranks] == [each[name] for each in real]


@pytest.mark.parametrize(
    ("fault", "message"), [({"grid": 5}, "disagree on grid"), ({"positions": np.full((1, 3), np.nan)}, "finite")]
)
def test_one_rank_in_a_hundred_fails_them_all_and_hangs_none(fault, message):
    def job(comm):
        arguments = {"positions": np.random.default_rng(comm.rank).random((9, 3)), "grid": 4}
        return hp.estimate_density(**arguments | (fault if comm.rank == 77 else {}), comm=comm, **ONE_THREAD)

    for error in Machine(100).run(job):
        assert isinstance(error, hp.InputError) and message in str(error)


def test_the_machine_notices_a_hang():
    with pytest.raises(AssertionError, match="2 ranks hang"):
        Machine(3).run(lambda comm: comm.rank and comm.sum(1))


def test_rows_too_many_for_one_collective_go_as_messages(monkeypatch):
    job = JOBS["stencils"][0]
    expected, machine = job({"comm": None, **ONE_THREAD}, 1), Machine(9)
    monkeypatch.setenv("HPCPARTICLES_MESSAGE_BYTES", "500")
    assert (np.concatenate(machine.run(lambda comm: job({"comm": comm, **ONE_THREAD}, 1))) == expected).all()
    assert machine.most("messages") > 100
