"""Times whole commands on more cores and larger inputs, counts their traffic, and rewrites those tables in the docs.

Arguments name the tables to make; by default all. `cores:halos` prints the rows of that command alone, and rewrites
nothing.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import skimage.data
from measure import publish
from PIL import Image

Rows = Iterator[list[str]]
COUNTER = Path(__file__).resolve().with_name("rank_counts.py")


def run(line: str, ranks: int = 1, threads: int = 1, output: str = "out.h5") -> tuple[float, list[Counter[str]]]:
    """The seconds from start to exit, and each rank's counts."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    options = ["-o", output, "--backend", "cpu", "--threads", str(threads)]
    Path(output).unlink(missing_ok=True)
    start = time.perf_counter()
    done = subprocess.run(
        [*launcher, sys.executable, COUNTER, *line.split(), *options], check=True, stdout=subprocess.PIPE
    )
    return time.perf_counter() - start, [Counter(each) for each in json.loads(done.stdout)]


def run_twice(line: str) -> float:
    """The seconds for each of two runs that go at once and share nothing but the machine."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda output: run(line, output=output)[0], ("out.h5", "other.h5"))) / 2


def mebibytes(size: float) -> str:
    return f"{size / 2**20:,.0f}"


def particles(model: str, count: int) -> str:
    name = f"{model}-{count}.h5"
    if not Path(name).exists():
        run(f"sample {model} -n {count}", output=name)
    return name


def clumps(count: int) -> str:
    rng = np.random.default_rng(0)
    centers = rng.permutation(rng.random((100, 3)).repeat(count // 100, axis=0))
    name = f"clumps-{count}.npy"
    np.save(name, centers + 1e-3 * rng.normal(size=(count, 3)))
    return name


def camera(width: int, height: int) -> str:
    name = f"camera-{width}.png"
    Image.fromarray(skimage.data.camera()).resize((width, height)).save(name)
    return name


def table(count: int) -> str:
    name = f"table-{count}.csv"
    np.savetxt(name, np.random.default_rng(0).random((count, 3)), "%.9f", ",")
    return name


def cores(*commands: str) -> Rows:
    yield ["Command", "1 thread (s)", "2 ranks", "2 threads", "2 separate runs", "2 ranks over those"]
    for command, arguments in (
        ("density", lambda: f"{particles('cnfw', 6_000_000)} --grid 1024 --project z"),
        ("density", lambda: f"{clumps(4_000_000)} --grid 1024 --project z"),
        ("density", lambda: f"{particles('uniform', 30_000_000)} --grid 256 --method tsc"),
        ("halos", lambda: f"{particles('web', 256**3)}"),
        ("tessellate", lambda: f"{particles('cnfw', 800_000)}"),
        ("tessellate", lambda: f"{clumps(800_000)}"),
        ("stencils", lambda: f"{particles('cnfw', 800_000)} -k 50 --operator laplacian --degree 3"),
        ("halftone", lambda: f"{camera(1400, 1400)}"),
        ("pack", lambda: "--shape dimer --size 1100"),
    ):
        if commands and command not in commands:
            continue
        line = f"{command} {arguments()}"
        trials = [(run(line)[0], run(line, ranks=2)[0], run(line, threads=2)[0], run_twice(line)) for _ in range(2)]
        one, *two = np.min(trials, axis=0)
        on_ranks, _, separate = two
        yield [f"`{line}`", f"{one:.1f}", *(f"{one / seconds:.2f}×" for seconds in two), f"{separate / on_ranks:.2f}"]


def sizes() -> Rows:
    yield ["Command", "Seconds", "Peak MiB"]
    for line in (
        f"density {particles('uniform', 10)} --grid 8",
        f"density {particles('cnfw', 1_000_000)} --grid 512 --project z",
        f"density {particles('cnfw', 10_000_000)} --grid 1103 --project z",
        f"density {particles('cnfw', 1_000_000)} --grid 2048 --project z",
        *(f"density {table(count)} --grid 8 --method ngp" for count in (10**6, 10**7)),
        *(f"stencils {particles('cnfw', count)} -k 50 --distances" for count in (10**6, 10**7)),
        *(f"halftone {camera(side, side)} --dots {dots}" for side, dots in ((922, 419_430), (2915, 4_194_304))),
        *(f"halftone {camera(*size)} --dots 5000" for size in ((300, 200), (6000, 4000))),
        *(f"pack --shape dimer --size {side}" for side in (316, 1000)),
    ):
        seconds, (counts,) = min((run(line) for _ in range(2)), key=lambda result: result[0])
        yield [f"`{line}`", f"{seconds:.1f}", mebibytes(counts["memory"])]


def ranks() -> Rows:
    yield ["Job", "Ranks", "Work, most / mean", "Ghosts / owned", "MiB sent", "Messages", "Collectives", "Peak MiB"]
    for line in (
        f"density {particles('cnfw', 4_000_000)} --grid 512 --project z",
        f"halos {particles('web', 160**3)}",
        f"stencils {particles('cnfw', 2_000_000)} -k 30 --order hilbert",
        f"halftone {camera(2048, 2048)} --iterations 3",
        "pack --size 1500",
    ):
        for count in (2, 4, 8, 16, 32):
            each = run(line, count)[1]
            work = [own["work"] or own["owned"] for own in each]
            total = sum(each, Counter())
            most = {name: max(own[name] for own in each) for name in ("bytes", "messages", "collectives", "memory")}
            yield [
                *(line.split()[0], str(count), f"{max(work) / np.mean(work):.2f}"),
                *(f"{total['ghosts'] / total['owned']:.3f}", f"{most['bytes'] / 2**20:.1f}"),
                *(str(most["messages"]), str(most["collectives"]), mebibytes(most["memory"])),
            ]


def blocks() -> Rows:
    yield ["Blocks", "Seconds", "Against 16 blocks", "ms a block"]
    line = f"density {particles('cnfw', 1_000_000)} --grid 256"
    first = 0.0
    for count in (16, 128, 512, 2048, 10_000):
        repeats = 3 if count < 1000 else 1
        seconds = min(run(f"{line} --blocks {count}")[1][0]["job_ms"] for _ in range(repeats)) / 1000
        first = first or seconds
        yield [f"{count:,}", f"{seconds:.2f}", f"{seconds / first:.2f}×", f"{1000 * seconds / count:.1f}"]


def latency() -> Rows:
    yield ["On two ranks of one node", "µs"]
    done = subprocess.run(
        ["mpiexec", "-n", "2", sys.executable, COUNTER.with_name("latency.py")], check=True, stdout=subprocess.PIPE
    )
    yield from ([name, f"{1e6 * seconds:.0f}"] for name, seconds in json.loads(done.stdout).items())


TABLES = {each.__name__: each for each in (cores, sizes, blocks, latency, ranks)}
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    for argument in sys.argv[1:] or TABLES:
        name, *commands = argument.split(":")
        rows = []
        for row in TABLES[name](*commands):
            rows.append(row)
            print(*row, sep="  ", flush=True)
        if not commands:
            publish(name, rows[0], rows[1:])
