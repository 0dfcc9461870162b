"""Saturated packings beside a yardstick: cKDTree(p).query(p, 2) on a million uniform points in the plane."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import ONE_THREAD, Row, timed
from scipy.spatial import cKDTree

import hpcparticles as hp


def saturation() -> Iterator[Row]:
    points = np.random.default_rng(0).random((10**6, 2))
    yardstick, _ = timed(lambda: cKDTree(points).query(points, 2), budget=8)
    for shape, area, published in (("disk", 10**6, 0.54707), ("dimer", 10**5, 0.5431), ("dimer", 10**6, 0.5431)):
        seconds, packing = timed(lambda shape=shape, area=area: hp.pack(shape, area**0.5, **ONE_THREAD))
        assert packing.saturated
        assert abs(packing.coverage - published) < 0.002
        against = ("cKDTree yardstick", yardstick) if (shape, area) != ("dimer", 10**6) else ()
        yield Row(f"pack, {shape}s on area {area:,}", seconds, *against)
    yield from small_boxes_and_many_sizes()
    yield from ensembles()
    yield from two_ranks()


def small_boxes_and_many_sizes() -> Iterator[Row]:
    plain, _ = timed(lambda: hp.pack("disk", 200, **ONE_THREAD))
    seconds, packing = timed(lambda: hp.pack("disk", 20, runs=25, **ONE_THREAD))
    assert abs(packing.coverages.mean() - 0.54707) < 0.01
    yield Row("pack, 25 runs of disks on area 400", seconds, "one run on area 40,000", plain)
    seconds, packing = timed(lambda: hp.pack("disk", 100, scales=np.linspace(0.7, 1.3, 30), **ONE_THREAD))
    assert packing.saturated
    yield Row("pack, disks of 30 sizes on area 10,000", seconds, "one size on area 40,000", plain)


def _on_ranks(ranks: int) -> float:
    program = (
        "from mpi4py.MPI import COMM_WORLD as comm; from measure import ONE_THREAD, timed; import hpcparticles as hp\n"
        "seconds, packing = timed(lambda: hp.pack('disk', 20, runs=400, comm=comm, **ONE_THREAD), budget=1e9)\n"
        "assert abs(packing.coverages.mean() - 0.54707) < 0.002\n"
        "comm.rank or print(seconds)"
    )
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-c", program]
    return float(subprocess.check_output(command, cwd=Path(__file__).parent))


def two_ranks() -> Iterator[Row]:
    """Real ranks, which need two idle cores."""
    yield Row("pack, 400 runs of disks on area 400, on two ranks", _on_ranks(2), "on one rank", _on_ranks(1))


def ensembles() -> Iterator[Row]:
    """The runs' time includes all their statistics."""
    for shape, published in (("disk", 0.54707), ("dimer", 0.5431)):
        whole, _ = timed(lambda shape=shape: hp.pack(shape, 400, **ONE_THREAD))
        seconds, packing = timed(lambda shape=shape: hp.pack(shape, 20, runs=400, **ONE_THREAD))
        assert abs(packing.coverages.mean() - published) < 0.002
        yield Row(f"pack, 400 runs of {shape}s on area 400", seconds, "one run on area 160,000", whole)
    dense, _ = timed(lambda: hp.pack("sphere", (10**5 / 0.38413) ** (1 / 3), **ONE_THREAD))
    seconds, packing = timed(lambda: hp.pack("sphere", 10**4, coverage=1e-7, **ONE_THREAD))
    assert packing.count == 10**5
    yield Row("pack, 10⁵ spheres at a coverage of 10⁻⁷", seconds, "as many, saturated", dense)
    for shape, published in (("ellipse:1.84", 0.584), ("polygon:4", 0.528)):
        seconds, packing = timed(lambda shape=shape: hp.pack(shape, 100, **ONE_THREAD))
        assert abs(packing.coverage - published) < 0.005
        yield Row(f"pack, `{shape}` of {len(packing.disks)} disks on area 10,000", seconds)


def spheres() -> Iterator[Row]:
    ours, packing = timed(lambda: hp.pack("sphere", (10**6 / 0.38413) ** (1 / 3), **ONE_THREAD))
    assert packing.saturated
    assert abs(packing.coverage - 0.38413) < 0.0005
    yield Row(
        "pack, 10⁶ spheres",
        ours,
        "10⁶ disks",
        timed(lambda: hp.pack("disk", (10**6 / 0.54707) ** 0.5, **ONE_THREAD))[0],
    )
    seconds, packing = timed(lambda: hp.pack("chain:100", 113, **ONE_THREAD))
    assert packing.saturated
    yield Row(f"pack, {packing.count:,} chains of 100 disks", seconds)
