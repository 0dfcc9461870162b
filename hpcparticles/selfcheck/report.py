"""Each case on the chosen back end and ranks, against the same case on one CPU thread."""

from __future__ import annotations

import time

from hpcparticles.backend import Array
from hpcparticles.data.types import Running
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.selfcheck.cases import CASES, Case, halo, relative_difference

_ONE_THREAD = Running(comm=None, backend="cpu", threads=1, blocks=None)
_ROW = "| {:<14} | {:<6} | {:>10} | {:>8} | {:>14} | {:>8} |"
_HEADINGS = ("Job", "Result", "Difference", "Seconds", "One CPU thread", "Speed-up")


def _timed(case: Case, how: Running, scale: float) -> tuple[Array, float]:
    halo(how, scale)  # so that drawing the particles is not timed
    start = time.perf_counter()
    return case.run(how, scale), time.perf_counter() - start


def check_jobs(how: Running, scale: float = 1) -> None:
    """Prints a Markdown table. `scale` multiplies the size of every case."""
    comm = Communicator.of(how["comm"])
    failed = []
    print("", _ROW.format(*_HEADINGS), _ROW.format(*["---"] * len(_HEADINGS)), sep="\n")
    for name, case in CASES.items():
        if scale > 1:
            case.run(how, 1)  # a GPU compiles its kernels at their first use
        own, seconds = _timed(case, how, scale)
        found = comm.gather_rows(own)
        if comm.rank == 0:
            expected, plain_seconds = _timed(case, _ONE_THREAD, scale)
            difference = relative_difference(found, expected)
            agrees = difference <= case.tolerance * scale
            if not agrees:
                failed.append(name)
            times = f"{seconds:.3f}", f"{plain_seconds:.3f}", f"{plain_seconds / seconds:.2f}"
            print(_ROW.format(name, "ok" if agrees else "FAILED", f"{difference:.1e}", *times), flush=True)
        comm.check()
    if failed:
        raise ArithmeticError(f"these jobs differ from the CPU: {', '.join(failed)}")
