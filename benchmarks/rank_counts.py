"""rank_counts.py COMMAND...: runs a command of hpcparticles, then prints what each rank counted, as JSON."""

import json
import sys

from hpcparticles.backend.memory import peak_memory
from hpcparticles.cli import main, session
from hpcparticles.parallel.driver import Driver

drivers: list[Driver] = []


def remembered_driver(*options: object) -> Driver:
    drivers.append(Driver(*options))
    return drivers[-1]


session.Driver = remembered_driver
if status := main.main([*sys.argv[1:], "--quiet"]):
    sys.exit(status)
comm = drivers[0].comm
ranks = comm.allgather({**drivers[0].counts, **comm.traffic, "memory": peak_memory()})
if comm.rank == 0:
    print(json.dumps(ranks))
