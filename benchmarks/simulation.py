"""Counts what each rank does as the ranks grow and its own work stays fixed, on the simulated machine.

Arguments are the rank counts; by default 64, 256 and 1024. It rewrites the table and the plot in the docs.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import ONE_THREAD, publish
from numpy.testing import assert_allclose

import hpcparticles as hp

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "tests" / "support"))
from simulated import Machine  # noqa: E402

COUNTS = {"messages": "Messages", "collectives": "Collectives", "bytes": "KiB sent", "peak": "Peak KiB"}
Job = Callable[..., np.ndarray]


def shuffled_points(ranks: int, each: int) -> Callable[..., np.ndarray]:
    points = np.random.default_rng(0).random((ranks * each, 3))
    return lambda comm: points[comm.share(len(points))] if comm else points


def density(ranks: int) -> Job:
    own, grid = shuffled_points(ranks, 2000), round(20 * ranks ** (1 / 3))
    return lambda comm: hp.estimate_density(own(comm), grid, box=1, project="z", comm=comm, **ONE_THREAD).values


def stencils(ranks: int) -> Job:
    own = shuffled_points(ranks, 1000)
    return lambda comm: hp.build_stencils(own(comm), 20, order="hilbert", comm=comm, **ONE_THREAD).indices


def halftone(ranks: int) -> Job:
    side = round(20 * ranks**0.5)
    image = np.linspace(0.2, 0.8, side) * np.ones((side, 1))
    return lambda comm: hp.stipple(image, iterations=1, comm=comm, **ONE_THREAD).points


def pack(ranks: int) -> Job:
    return lambda comm: hp.pack("disk", 15 * ranks**0.5, comm=comm, **ONE_THREAD).poses


def counted(job: Job, ranks: int, tolerance: float) -> list[float]:
    """The most of any rank, once the result has proven equal to that of one."""
    expected, machine = job(None), Machine(ranks, measures_memory=True)
    assert_allclose(np.concatenate(machine.run(job)), expected, rtol=0, atol=tolerance * abs(expected).max())
    return [machine.most(name) / (1024 if "KiB" in title else 1) for name, title in COUNTS.items()]


def main(sizes: list[int]) -> None:
    rows, figure = [], Figure((11, 3), layout="constrained")
    panels = figure.subplots(1, len(COUNTS))
    for make, tolerance in ((density, 1e-11), (stencils, 0), (halftone, 1e-4), (pack, 0)):
        found = []
        for ranks in sizes:
            found.append(counted(make(ranks), ranks, tolerance))
            rows.append([make.__name__, f"{ranks:,}", *(f"{value:,.0f}" for value in found[-1])])
            print(*rows[-1], sep="  ", flush=True)
        for axes, values in zip(panels, np.transpose(found)):
            axes.plot(sizes, values, "o-", label=make.__name__)
    for axes, title in zip(panels, COUNTS.values()):
        axes.set(xscale="log", xlabel="simulated ranks", title=title, ylim=0)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    panels[0].legend()
    figure.savefig(ROOT / "docs" / "images" / "simulated.png", dpi=90)
    publish("simulated", ["Job", "Ranks", *COUNTS.values()], rows)


if __name__ == "__main__":
    main(list(map(int, sys.argv[1:])) or [64, 256, 1024])
