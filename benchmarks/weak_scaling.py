"""Jobs that give each rank the same work on any number of them, and the plot of what a rank does in each.

Under a launcher, `weak_scaling.py TABLE.csv` adds the counts of those ranks to the table, and draws it to TABLE.png.
"""

from __future__ import annotations

import sys
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import ONE_THREAD

import hpcparticles as hp
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.launcher import world

COUNTS = {
    "messages": "Messages",
    "partners": "Partners",
    "collectives": "Collectives",
    "bytes": "KiB sent",
    "peak": "Peak KiB",
}
PARTICLES, GRID_POINTS_EACH = 2000, 4  # of density, on a rank and for each particle
Job = Callable[..., np.ndarray]


def shuffled_points(ranks: int, each: int) -> Callable[..., np.ndarray]:
    points = np.random.default_rng(0).random((ranks * each, 3))
    return lambda comm: points[comm.share(len(points))] if comm else points


def points_in_place(ranks: int, each: int) -> Callable[..., np.ndarray]:
    """Each rank has one box of a Cartesian grid, as in a simulation."""
    shape = np.ones(3, int)
    rest = ranks
    for axis in range(3):
        shape[axis] = next(size for size in range(round(rest ** (1 / (3 - axis))), 0, -1) if rest % size == 0)
        rest //= shape[axis]
    corners = np.transpose(np.unravel_index(np.arange(ranks), shape)).repeat(each, axis=0)
    points = (corners + np.random.default_rng(0).random((ranks * each, 3))) / shape
    return lambda comm: points[comm.share(len(points))] if comm else points


def _image_of(own: Callable[..., np.ndarray], ranks: int) -> Job:
    grid = round((GRID_POINTS_EACH * PARTICLES * ranks) ** (1 / 3))
    return lambda comm: hp.estimate_density(own(comm), grid, box=1, project="z", comm=comm, **ONE_THREAD).values


def density(ranks: int) -> Job:
    return _image_of(shuffled_points(ranks, PARTICLES), ranks)


def density_in_place(ranks: int) -> Job:
    return _image_of(points_in_place(ranks, PARTICLES), ranks)


def stencils(ranks: int) -> Job:
    own = shuffled_points(ranks, 1000)
    return lambda comm: hp.build_stencils(own(comm), 20, order="hilbert", comm=comm, **ONE_THREAD).indices


def halftone(ranks: int) -> Job:
    side = round(64 * ranks**0.5)
    image = np.tile(np.linspace(50, 200, side).astype(np.uint8), (side, 1))
    return lambda comm: hp.stipple(image, iterations=1, comm=comm, **ONE_THREAD).points


def pack(ranks: int) -> Job:
    return lambda comm: hp.pack("disk", 50 * ranks**0.5, comm=comm, **ONE_THREAD).poses


def halos(ranks: int) -> Job:
    own = shuffled_points(ranks, PARTICLES)
    options = {"linking_length": 0.8 * (PARTICLES * ranks) ** (-1 / 3), "min_members": 200, "box": 1, "periodic": True}
    return lambda comm: hp.find_halos(own(comm), comm=comm, **options, **ONE_THREAD).labels


JOBS = density, density_in_place, halos, stencils, halftone, pack


def row_of(job: str, ranks: int, most: Callable[[str], float]) -> list[str]:
    """A peak that was not measured is left blank."""
    figures = {name: f"{most(name) / (1024 if 'KiB' in title else 1):.0f}" for name, title in COUNTS.items()}
    if not most("peak"):
        figures["peak"] = ""
    return [job, str(ranks), *figures.values()]


def draw(rows: list[list[str]], label: str, path: Path) -> None:
    figure = Figure((13, 3), layout="constrained")
    sizes = sorted({int(row[1]) for row in rows})
    for column, (axes, title) in enumerate(zip(figure.subplots(1, len(COUNTS)), COUNTS.values()), 2):
        for job in JOBS:
            own = [(int(row[1]), float(row[column] or "nan")) for row in rows if row[0] == job.__name__]
            axes.plot(*np.transpose(own), "o-", label=job.__name__)
        axes.set(xscale="log", xlabel=label, title=title, ylim=0)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=90)


def measured(comm: Communicator, make: Callable[[int], Job]) -> list[str]:
    job = make(comm.size)
    job(comm)  # its imports are no part of the peak
    comm.traffic.clear()
    tracemalloc.start()
    job(comm)
    counts = {**comm.traffic, "peak": tracemalloc.get_traced_memory()[1]}
    tracemalloc.stop()
    return row_of(make.__name__, comm.size, lambda name: comm.max(counts.get(name, 0)))


if __name__ == "__main__":
    everyone = Communicator.of(world())
    table = Path(sys.argv[1])
    new = [",".join(measured(everyone, make)) for make in JOBS]
    if everyone.rank == 0:
        lines = table.read_text().splitlines() if table.exists() else [",".join(["Job", "Ranks", *COUNTS.values()])]
        table.write_text("\n".join([*lines, *new, ""]))
        draw([line.split(",") for line in lines[1:] + new], "ranks", table.with_suffix(".png"))
