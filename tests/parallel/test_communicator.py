"""The duplicate that stands in for the caller's communicator, and the errors that it shares."""

import sys

import numpy as np
from commands import launcher, run
from simulated import Machine

from hpcparticles import InputError

START = """
import numpy as np, hpcparticles as hp
from mpi4py import MPI
points = np.random.default_rng(MPI.COMM_WORLD.rank).random((100, 2))
"""


def on_two_ranks(program):
    run([*launcher(2), sys.executable, "-m", "mpi4py", "-c", START + program], timeout=120)


def test_a_result_outlives_its_communicator_and_no_duplicate_leaks():
    on_two_ranks("""
from hpcparticles.parallel.communicator import Communicator
comm = MPI.COMM_WORLD.Dup()
stencils = hp.build_stencils(points, 12, operators=["dx"], comm=comm, backend="cpu")
comm.Free()
duplicates = []
for _ in range(20):
    comm = MPI.COMM_WORLD.Dup()
    duplicates.append(Communicator.of(comm).mpi)
    comm.Free()
assert sum(duplicate != MPI.COMM_NULL for duplicate in duplicates) == 1
np.testing.assert_allclose(stencils.apply("dx", 3 * points[:, 0]), 3, rtol=1e-6)""")


def test_threads_with_communicators_of_their_own_make_first_calls_at_once():
    program = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
sys.setswitchinterval(1e-6)
gate, job = threading.Barrier(8), hp.tessellate
def call(comm):
    gate.wait()
    return job(points, box=1, comm=comm, threads=1, backend="cpu").volumes.sum()
with ThreadPoolExecutor(8) as pool:
    np.testing.assert_allclose(list(pool.map(call, [MPI.COMM_WORLD.Dup() for _ in range(8)])), 1)"""
    run([sys.executable, "-c", START + program], timeout=120)


def test_a_thread_that_waits_for_another_rank_holds_up_no_other_thread():
    on_two_ranks("""
import time
from concurrent.futures import ThreadPoolExecutor
from hpcparticles.parallel.communicator import Communicator
comms = [Communicator.of(MPI.COMM_WORLD.Dup()) for _ in range(2)]
first, second = comms[::-1] if MPI.COMM_WORLD.rank else comms
with ThreadPoolExecutor(1) as pool:
    waiting = pool.submit(first.tasks_on_node)
    time.sleep(0.1)
    assert second.tasks_on_node() == waiting.result() == 2""")


def test_an_input_error_reaches_the_other_ranks_whole():
    def job(comm):
        with comm.guard():
            if comm.rank == 1:
                error = InputError("wrong")
                error.option = "columns"
                raise error

    assert [(str(error), error.option) for error in Machine(3).run(job)] == [("wrong", "columns")] * 3


def test_texts_of_different_widths_are_joined():
    joined = Machine(3).run(lambda comm: comm.concatenate(np.array(["a" * comm.rank])).tolist())
    assert joined == [["", "a", "aa"]] * 3
