"""rank_counts.py COMMAND...: runs a command of hpcparticles, then prints what each rank counted, as JSON."""

from __future__ import annotations

import json
import sys

from hpcparticles.backend.memory import peak_memory
from hpcparticles.cli import main
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.launcher import world
from hpcparticles.parallel.monitor import Monitor

with Monitor().watching() as monitor:
    if status := main.main([*sys.argv[1:], "--quiet"]):
        sys.exit(status)
comm = Communicator.of(world())
job = sum(seconds for phase, seconds in monitor.seconds.items() if phase not in ("read", "write"))
ranks = comm.allgather({**monitor.counts, **comm.traffic, "memory": peak_memory(), "job_ms": 1000 * job})
if comm.rank == 0:
    print(json.dumps(ranks))
