"""Saturated packings beside a yardstick: cKDTree(p).query(p, 2) on a million uniform points in the plane."""

from __future__ import annotations

from collections.abc import Iterator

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


def small_boxes_and_many_sizes() -> Iterator[Row]:
    plain, _ = timed(lambda: hp.pack("disk", 200, **ONE_THREAD))
    seconds, packing = timed(lambda: hp.pack("disk", 20, runs=25, **ONE_THREAD))
    assert abs(packing.coverages.mean() - 0.54707) < 0.01
    yield Row("pack, 25 runs of disks on area 400", seconds, "one run on area 40,000", plain)
    seconds, packing = timed(lambda: hp.pack("disk", 100, scales=np.linspace(0.7, 1.3, 30), **ONE_THREAD))
    assert packing.saturated
    yield Row("pack, disks of 30 sizes on area 10,000", seconds, "one size on area 40,000", plain)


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
