"""On two ranks: prints the seconds of one collective and one message through our own layer, as JSON."""

from __future__ import annotations

import json
import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from hpcparticles.backend import CpuBackend
from hpcparticles.parallel.communicator import Communicator, Message

comm = Communicator.of(MPI.COMM_WORLD)
backend = CpuBackend()


def seconds_for_each(counter: str, step: Callable[[], object]) -> float:
    times = []
    for _ in range(7):
        before = comm.traffic[counter]
        start = time.perf_counter()
        for _ in range(200):
            step()
        times.append((time.perf_counter() - start) / (comm.traffic[counter] - before))
    return min(times)


letter = [Message(1 - comm.rank, 0, [np.zeros(8)])]
costs = {
    "a short sum, with the error flag": seconds_for_each("collectives", lambda: comm.sum(1)),
    "a message, with its share of the exchange": seconds_for_each("messages", lambda: comm.deliver(backend, letter)),
}
if comm.rank == 0:
    print(json.dumps(costs))
