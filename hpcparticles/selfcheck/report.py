"""Each case on the chosen back end and ranks, against the same case on one CPU thread."""

from __future__ import annotations

import time

from hpcparticles.backend import Array
from hpcparticles.backend.choice import describe_error
from hpcparticles.data.types import Running
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.selfcheck.cases import CASES, Case, halo, relative_difference

_ONE_THREAD = Running(comm=None, backend="cpu", threads=1, blocks=None)
_ROW = "| {:<14} | {:<6} | {:>10} | {:>8} | {:>14} | {:>8} |"
_HEADINGS = ("Job", "Result", "Difference", "Seconds", "One CPU thread", "Speed-up")


def timed(case: Case, how: Running, scale: float) -> tuple[Array, float]:
    halo(how, scale)  # so that drawing the particles is not timed
    start = time.perf_counter()
    return case.run(how, scale), time.perf_counter() - start


def _compared(case: Case, how: Running, scale: float) -> list[str]:
    """The rest of the case's row, on rank 0."""
    comm = Communicator.of(how["comm"])
    if scale > 1:
        case.run(how, 1)  # a GPU compiles its kernels at their first use
    own, seconds = timed(case, how, scale)
    found = comm.gather_rows(own)
    if comm.rank:
        return []
    expected, plain_seconds = timed(case, _ONE_THREAD, scale)
    difference = relative_difference(found, expected)
    verdict = "ok" if difference <= case.tolerance * scale else "FAILED"
    return [verdict, f"{difference:.1e}", f"{seconds:.3f}", f"{plain_seconds:.3f}", f"{plain_seconds / seconds:.2f}"]


def check_jobs(how: Running, scale: float = 1) -> None:
    """Prints a Markdown table, and goes on after a case that fails. `scale` multiplies the size of every case."""
    comm = Communicator.of(how["comm"])
    failed = []
    print("", _ROW.format(*_HEADINGS), _ROW.format(*["---"] * len(_HEADINGS)), sep="\n")
    for name, case in CASES.items():
        try:
            row = _compared(case, how, scale)
        except Exception as error:
            if comm.size > 1:  # the other ranks may be waiting for this one
                raise
            row = ["FAILED", describe_error(error), "", "", ""]
        if comm.rank == 0:
            print(_ROW.format(name, *row), flush=True)
            if row[0] != "ok":
                failed.append(name)
        comm.check()
    if failed:
        raise ArithmeticError(f"these jobs fail, or differ from the CPU: {', '.join(failed)}")
