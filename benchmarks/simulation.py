"""Counts what each rank does as the ranks grow and its own work stays fixed, on the simulated machine.

Arguments are the rank counts; by default 64, 256, 1024 and 8192. Beyond 1024 only `density` runs. It rewrites the
table, the plot and the model in the docs.
"""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measure import publish
from numpy.testing import assert_allclose
from scaling_model import HEADER, predictions
from weak_scaling import COUNTS, JOBS, Job, density, draw, row_of

from hpcparticles.parallel.communicator import Communicator

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "tests" / "support"))
from simulated import Machine  # noqa: E402

MOST_OF_EVERY_JOB = 1024
TOLERANCES = {"density": 1e-11, "stencils": 0, "halftone": 1e-4, "pack": 0}


def counted(make: Callable[[int], Job], ranks: int) -> Counter:
    """The most of any rank, once the result has proven equal to that of one."""
    job = make(ranks)
    counts = Counter()
    expected = job(None)
    tolerance = TOLERANCES[make.__name__] * abs(expected).max()

    def tallied(comm: Communicator) -> np.ndarray:
        result = job(comm)
        counts["partners"] = max(counts["partners"], comm.traffic["partners"])
        return result

    # Tracing the memory slows Python down, so the times come from a run without it.
    passes = [True] if ranks <= MOST_OF_EVERY_JOB else []
    if make is density:
        passes.append(False)
    for measures_memory in passes:
        machine = Machine(ranks, measures_memory)
        assert_allclose(np.concatenate(machine.run(tallied)), expected, rtol=0, atol=tolerance)
        names = [name for name in (*COUNTS, "all-to-alls") if measures_memory or name != "peak"]
        counts |= Counter({name: machine.most(name) for name in names})
        counts["mean seconds"] = np.mean([rank.counts["seconds"] for rank in machine.ranks])
    print(make.__name__, ranks, dict(counts), flush=True)
    return counts


if __name__ == "__main__":
    sizes = list(map(int, sys.argv[1:])) or [64, 256, 1024, 8192]
    runs = [(make, ranks) for make in JOBS for ranks in sizes if ranks <= MOST_OF_EVERY_JOB or make is density]
    found = {run: counted(*run) for run in runs}
    rows = [row_of(make.__name__, ranks, counts.__getitem__) for (make, ranks), counts in found.items()]
    draw(rows, "simulated ranks", ROOT / "docs" / "images" / "simulated.png")
    publish("simulated", ["Job", "Ranks", *COUNTS.values()], rows)
    publish("model", HEADER, predictions({ranks: found[density, ranks] for ranks in sizes}))
