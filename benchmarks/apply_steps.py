"""Prints the seconds that one product takes, for a number of nodes, on the ranks that run this."""

import sys
import time

import numpy as np
from measure import ONE_THREAD
from mpi4py import MPI

import hpcparticles as hp

comm = MPI.COMM_WORLD
points = np.random.default_rng(comm.rank).random((int(sys.argv[1]) // comm.size, 2))
found = hp.build_stencils(points, 31, operators=["dx"], order="hilbert", comm=comm, **ONE_THREAD)
values, times = found.points[:, 0].copy(), []
for _ in range(200):
    start = time.perf_counter()
    slopes = found.apply("dx", values)
    times.append(time.perf_counter() - start)
np.testing.assert_allclose(slopes, 1)
if comm.rank == 0:
    print(np.median(times))
