"""Checks, times and profiles every job on this machine's GPU, and writes one Markdown report.

Each step has a share of the time, and what fails or runs out of it is reported as such. The status is 1 if anything
failed. HPCPARTICLES_PTX_DEVICE may name the folder of a package that runs PTX on the host, for a rehearsal.
"""

from __future__ import annotations

import argparse
import contextlib
import importlib.util
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from pathlib import Path
from typing import Any, NamedTuple

import device_timings as timings

from hpcparticles.backend.choice import describe_error
from hpcparticles.backend.declarations import device_subpackages, kernel_source
from hpcparticles.parallel.launcher import usable_cores
from hpcparticles.selfcheck.cases import CASES

ROOT = Path(__file__).resolve().parents[1]
REHEARSAL = Path(os.environ["HPCPARTICLES_PTX_DEVICE"]).resolve() if os.environ.get("HPCPARTICLES_PTX_DEVICE") else None
PYTHON = [sys.executable, *(["-m", REHEARSAL.name] if REHEARSAL else [])]
CHECK = [*PYTHON, "-m", "hpcparticles", "info", "--backend", "gpu", "--check"]
# The share of the whole time by which each step must end. What one leaves goes to the next.
CHECKED_BY, MARKED_BY, TIMED_BY = 0.35, 0.45, 0.78
LONGEST_RACE = 0.07  # of the whole time
MOST_COMPILERS = 8  # side by side; each takes a context on the device
TAIL_LINES = 50
OUT_OF_TIME = "out of time"
# Our kernels' faults alone, and without Python's frames, which would push them out of the log's tail.
SANITIZER = ["compute-sanitizer", "--report-api-errors", "no", "--show-backtrace", "device", "--print-limit", "3"]
SANITIZER_FAULT = re.compile(r"={9} +(Invalid|Error|Stack overflow|.*Race reported)")
TWO_RANKS = ["mpiexec", "-n", "2"]
_running: set[int] = set()  # the steps' process groups, which no signal to ours reaches


class Outcome(NamedTuple):
    verdict: str
    text: str = ""


def table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> str:
    header = list(header)
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])


def end_group(group: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(group, signal.SIGKILL)
    _running.discard(group)


def give_up(number: int, _frame: object) -> None:
    """The report is whole as far as it goes, so nothing need be waited for."""
    for group in list(_running):
        end_group(group)
    for process in multiprocessing.active_children():
        process.kill()
    os._exit(128 + number)


def run(words: list[str], deadline: float, needs: Iterable[str] = (), **variables: str) -> Outcome:
    """`needs` names modules. What the command printed is kept even if it is stopped."""
    missing = [name for name in needs if not importlib.util.find_spec(name)]
    if not shutil.which(words[0]):
        missing.append(words[0])
    if missing:
        return Outcome(f"not run, for want of {' and '.join(missing)}")
    with tempfile.TemporaryFile("w+", errors="replace") as log, tempfile.TemporaryDirectory() as folder:
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        process = subprocess.Popen(words, cwd=folder, env=os.environ | variables, start_new_session=True, **streams)
        _running.add(process.pid)
        try:
            status = process.wait(max(deadline - time.monotonic(), 0))
            verdict = f"FAILED with status {status}" if status else "passed"
        except subprocess.TimeoutExpired:
            verdict = OUT_OF_TIME
        finally:
            end_group(process.pid)
            process.wait()
        log.seek(0)
        lines = log.read().strip().splitlines()
    has_faults = any(map(SANITIZER_FAULT.match, lines))
    if verdict == OUT_OF_TIME and (has_faults or any("FAILED" in line for line in lines)):
        verdict = f"FAILED, and {OUT_OF_TIME}"
    elif verdict == "passed" and has_faults:
        verdict = "FAILED by the sanitizer's report"
    return Outcome(verdict, "\n".join(["```", *lines[-TAIL_LINES:], "```"]))


def install_rehearsal() -> None:
    if REHEARSAL:
        importlib.import_module(REHEARSAL.name).install()


class Worker:
    """A process for the timings. It is replaced after any failure, since CUDA's errors outlast their call."""

    def __init__(self) -> None:
        self._pool: futures.ProcessPoolExecutor | None = None

    def call(self, deadline: float, function: Callable[..., Any], *arguments: object) -> Any:  # noqa: ANN401
        """The function's value, or else a text that says why there is none."""
        if time.monotonic() >= deadline:
            return OUT_OF_TIME
        try:
            if self._pool is None:
                self._pool = futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), install_rehearsal)
            return self._pool.submit(function, *arguments).result(deadline - time.monotonic())
        except Exception as error:
            self.stop()
            return OUT_OF_TIME if isinstance(error, futures.TimeoutError) else f"FAILED: {describe_error(error)}"

    def stop(self) -> None:
        for process in multiprocessing.active_children():
            process.kill()
        if self._pool:
            self._pool.shutdown()
        self._pool = None


class Report:
    """The file is whole after each section, in case the machine is taken away."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self.start = time.monotonic()
        self.sections: dict[str, Outcome] = {}
        self._write()

    def deadline(self, share: float) -> float:
        return self.start + share * self.seconds

    def add(self, title: str, outcome: Outcome) -> None:
        self.sections[title] = outcome
        print(f"{title}: {outcome.verdict}", flush=True)
        self._write()

    def add_table(self, title: str, note: str, header: list[str], rows: list[list[str]]) -> None:
        """A short row ends with the reason why."""
        text = table(header, [row + [""] * (len(header) - len(row)) for row in rows])
        verdict = f"{sum(len(row) == len(header) for row in rows)} of {len(rows)} measured"
        self.add(title, Outcome(f"FAILED; {verdict}" if "FAILED" in text else verdict, f"{note}\n\n{text}"))

    def _write(self) -> None:
        parts = ["# hpcparticles on a GPU", f"{time.strftime('%Y-%m-%d')}, in {time.monotonic() - self.start:.0f} s."]
        if REHEARSAL:
            parts.append("**A rehearsal, with the PTX run on the host. Its times say nothing of a GPU.**")
        parts.append(table(["Step", "Outcome"], [(title, each.verdict) for title, each in self.sections.items()]))
        parts += [f"## {title}\n\n{each.text}" for title, each in self.sections.items() if each.text]
        self.path.write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def compile_kernels(deadline: float) -> Outcome:
    """The jobs would compile one subpackage after another, which takes minutes."""
    names = sorted(device_subpackages(), key=lambda name: -len(kernel_source(name)))
    with futures.ThreadPoolExecutor(min(len(usable_cores()), MOST_COMPILERS)) as pool:
        outcomes = pool.map(lambda name: run([*PYTHON, timings.__file__, name], deadline), names)
    troubles = {name: each for name, each in zip(names, outcomes) if each.verdict != "passed"}
    verdict = "; ".join(f"{name} {each.verdict}" for name, each in troubles.items())
    failures = (each.text for each in troubles.values() if "FAILED" in each.verdict)
    return Outcome(verdict or "passed", next(failures, ""))


def check(report: Report) -> None:
    deadline = report.deadline(CHECKED_BY)
    report.add("The driver", run(["nvidia-smi"], deadline))
    report.add("Compiling", compile_kernels(deadline))
    report.add("Every job against the CPU, on one rank", outcome := run(CHECK, deadline))
    if "FAILED" in outcome.verdict:
        report.add("The same without CUB", run(CHECK, deadline, CUPY_ACCELERATORS=""))


def published_marks(report: Report, worker: Worker, small: int, large: int) -> None:
    marks = [
        (f"{small:,} stencils of 30", timings.stencil_seconds, small, "10⁶ in 0.014 s on an A100"),
        (f"{large:,} Voronoi cells", timings.cell_seconds, large, "10⁷ in 0.3 s on a V100"),
    ]
    rows = []
    for name, function, count, mark in marks:
        found = worker.call(report.deadline(MARKED_BY), function, count)
        rows.append([name, found] if isinstance(found, str) else [name, f"{found:.4f}", mark])
    note = "Whole calls on uniform points in 3D, with input and results on the device."
    report.add_table("Beside the published marks", note, ["Case", "Seconds", "Published"], rows)


def solvers(report: Report, worker: Worker, count: int) -> None:
    rows = []
    for k, degree in ((13, 2), (30, 3)):
        name = f"k = {k}, degree {degree}"
        found = worker.call(report.deadline(MARKED_BY), timings.solver_times, count, k, degree)
        if isinstance(found, str):
            rows.append([name, found])
            continue
        (_, with_seconds), (_, without_seconds) = found
        verdict = "yes" if with_seconds < without_seconds else "no"
        rows.append([name, *(f"{seconds:.4f} s in `{kernel}`" for kernel, seconds in found), verdict])
    note = f"The Laplacian's weights at {count:,} nodes in the plane, in the solving kernel alone."
    report.add_table("Does warp_solver.h win?", note, ["Stencils", "With it", "Without", "It wins"], rows)


def races(report: Report, worker: Worker, items: int, names: list[str]) -> dict[str, timings.Race]:
    rows, finished = [], {}
    for name in names:
        deadline = min(report.deadline(TIMED_BY), time.monotonic() + LONGEST_RACE * report.seconds)
        race = worker.call(deadline, timings.race, name, items)
        if isinstance(race, str):
            rows.append([name, race])
            continue
        finished[name] = race
        in_kernels = sum(each.seconds for each in race.kernels.values())
        times = [f"{seconds:.3f}" for seconds in (race.gpu_seconds, in_kernels, race.cpu_seconds)]
        speed_up = f"{race.cpu_seconds / race.gpu_seconds:.2f}"
        rows.append([name, "ok" if race.agrees else "FAILED", f"{race.difference:.1e}", *times, speed_up])
    header = ["Job", "Result", "Difference", "GPU", "In its kernels", f"{len(usable_cores())} cores", "Speed-up"]
    note = "Seconds, with input and results on the host. Grids, images and packings grow in step with the particles."
    report.add_table(f"Every job at {items:,} particles", note, header, rows)
    return finished


def slowest_kernels(report: Report, finished: dict[str, timings.Race], items: int) -> None:
    found = sorted((each, kernel, job) for job, race in finished.items() for kernel, each in race.kernels.items())
    rows = {kernel: [kernel, job, f"{each.seconds:.4f}", *map(str, each[1:])] for each, kernel, job in found}
    slowest = sorted(rows.values(), key=lambda row: -float(row[2]))[:3]
    header = ["Kernel", "In the job", "Seconds", "Launches", "Registers", "Bytes of stack"]
    report.add_table("The three slowest kernels", f"At {items:,} particles, by CUDA's events.", header, slowest)


def run_step(words: list[str], needs: list[str], deadline: float) -> Outcome:
    if words[: len(TWO_RANKS)] == TWO_RANKS:
        program = "from mpi4py import MPI; assert MPI.COMM_WORLD.size == 2"
        trial = run([*TWO_RANKS, sys.executable, "-c", program], deadline, needs)
        if "FAILED" in trial.verdict:
            return Outcome("not run, for want of an mpiexec that starts two ranks of this mpi4py", trial.text)
    return run(words, deadline, needs, HPCPARTICLES_TEST_BACKEND="gpu")


def further_checks(report: Report) -> None:
    """None of these is timed, so they run side by side."""
    tests = ["-m", "pytest", "-x", "-q", "-p", "no:cacheprovider", "-m", "team and rerun", str(ROOT / "tests")]
    test_extra = ["pytest", "pytest_mpi"]
    steps = {
        "Every job on two ranks": ([*TWO_RANKS, *CHECK], ["mpi4py"]),
        "The tests on one rank": ([*PYTHON, *tests], test_extra),
        "The tests on two ranks": ([*TWO_RANKS, *PYTHON, "-m", "mpi4py", *tests, "--with-mpi"], test_extra),
    }
    for tool in ("memcheck", "racecheck"):
        sanitizer = [*SANITIZER, "--error-exitcode", "1", "--tool", tool]
        steps[f"Every job under {tool}"] = [*sanitizer, *CHECK], []
        steps[f"The tests under {tool}"] = [*sanitizer, *PYTHON, *tests], test_extra
    with futures.ThreadPoolExecutor(len(steps)) as pool:
        for title, outcome in zip(steps, pool.map(lambda step: run_step(*step, report.deadline(1)), steps.values())):
            report.add(title, outcome)


def main() -> int:
    parser = argparse.ArgumentParser(prog="device.sh", description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("device-report.md"), help="default %(default)s")
    parser.add_argument("--sizes", type=int, nargs=2, default=[10**6, 10**7], metavar="N", help="default 10⁶ and 10⁷")
    parser.add_argument("--seconds", type=float, default=465, help="for everything; default %(default)s")
    parser.add_argument("--jobs", nargs="+", choices=CASES, default=list(CASES), metavar="JOB", help="time only these")
    options = parser.parse_args()
    small, large = options.sizes
    # Many systems set it to 1, and the GPU is to meet all the cores.
    os.environ.pop("OMP_NUM_THREADS", None)
    os.environ["PYTHONUNBUFFERED"] = "1"
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/local/cuda/bin"])
    if REHEARSAL:
        sys.path.append(str(REHEARSAL.parent))
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), sys.path[-1]]))

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, give_up)
    report, worker = Report(options.output, options.seconds), Worker()
    try:
        check(report)
        solvers(report, worker, small)
        published_marks(report, worker, small, large)
        finished = races(report, worker, small, options.jobs)
        slowest_kernels(report, finished, small)
        # The quickest first, so that the most get done.
        quickest = sorted(finished, key=lambda name: finished[name].gpu_seconds + finished[name].cpu_seconds)
        races(report, worker, large, quickest + [name for name in options.jobs if name not in finished])
    finally:
        worker.stop()
    further_checks(report)
    print(f"wrote {options.output}")
    return int(any("FAILED" in each.verdict for each in report.sections.values()))


if __name__ == "__main__":
    sys.exit(main())
