"""Counts what each rank does as the ranks grow and its own work stays fixed, on the simulated machine.

Arguments are the rank counts; by default 64, 256 and 1024. It rewrites the table and the plot in the docs.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measure import publish
from numpy.testing import assert_allclose
from weak_scaling import COUNTS, JOBS, Job, draw, row_of

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "tests" / "support"))
from simulated import Machine  # noqa: E402

TOLERANCES = {"density": 1e-11, "stencils": 0, "halftone": 1e-4, "pack": 0}


def counted(make: Callable[[int], Job], ranks: int) -> list[str]:
    """The most of any rank, once the result has proven equal to that of one."""
    job, machine = make(ranks), Machine(ranks, measures_memory=True)
    expected = job(None)
    tolerance = TOLERANCES[make.__name__] * abs(expected).max()
    assert_allclose(np.concatenate(machine.run(job)), expected, rtol=0, atol=tolerance)
    print(*(row := row_of(make.__name__, ranks, machine.most)), sep="  ", flush=True)
    return row


if __name__ == "__main__":
    rows = [counted(make, ranks) for make in JOBS for ranks in list(map(int, sys.argv[1:])) or [64, 256, 1024]]
    draw(rows, "simulated ranks", ROOT / "docs" / "images" / "simulated.png")
    publish("simulated", ["Job", "Ranks", *COUNTS.values()], rows)
