"""Counts what each rank does as the ranks grow and its own work stays fixed, on the simulated machine.

Arguments are the rank counts; by default 64, 256, 1024 and 8192. Beyond 1024 only the densities run. It rewrites the
table, the plot and the model in the docs.
"""

from __future__ import annotations

import gc
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measure import publish
from numpy.testing import assert_allclose
from scaling_model import HEADER, predictions
from weak_scaling import COUNTS, JOBS, Job, density, density_in_place, draw, row_of

from hpcparticles.parallel.communicator import Communicator

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "tests" / "support"))
from simulated import Machine  # noqa: E402

MOST_OF_EVERY_JOB = 1024
MODELED = (density, density_in_place)
TOLERANCES = {"density": 1e-11, "density_in_place": 1e-11, "halos": 0, "stencils": 0, "halftone": 0, "pack": 0}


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
    if make in MODELED:
        passes.append(False)
    for measures_memory in passes:
        gc.collect()
        machine = Machine(ranks, measures_memory)
        assert_allclose(np.concatenate(machine.run(tallied)), expected, rtol=0, atol=tolerance)
        names = [name for name in (*COUNTS, "all-to-alls", "gathered") if measures_memory or name != "peak"]
        counts |= Counter({name: machine.most(name) for name in names})
        counts["mean seconds"] = np.mean([rank.counts["seconds"] for rank in machine.ranks])
    print(make.__name__, ranks, dict(counts), flush=True)
    return counts


if __name__ == "__main__":
    gc.disable()  # a collection walks the objects of all ranks, and one rank would be charged for it
    sizes = list(map(int, sys.argv[1:])) or [64, 256, 1024, 8192]
    runs = [(make, ranks) for make in JOBS for ranks in sizes if ranks <= MOST_OF_EVERY_JOB or make in MODELED]
    found = {run: counted(*run) for run in runs}
    rows = [row_of(make.__name__, ranks, counts.__getitem__) for (make, ranks), counts in found.items()]
    draw(rows, "simulated ranks", ROOT / "docs" / "images" / "simulated.png")
    publish("simulated", ["Job", "Ranks", *COUNTS.values()], rows)
    models = [predictions({ranks: found[make, ranks] for ranks in sizes}, make is density_in_place) for make in MODELED]
    publish("model", HEADER, [row for model in models for row in model])
