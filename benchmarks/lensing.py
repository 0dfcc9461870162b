"""Stamps beside loops of views and of cuts. As a script, it prints the time of the TESS stamps on its ranks."""

from __future__ import annotations

import functools
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np
from halos import clustered, halo_centers
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose

import hpcparticles as hp

COUNT, LOOPED, WIDTH = 1000, slice(0, None, 50), 0.03  # a loop is timed on every fiftieth halo
OPTIONS = {"width": WIDTH, "project": "z", "box": 1, "periodic": True, **ONE_THREAD}


def _cut(points: np.ndarray, center: np.ndarray, periodic: bool = True) -> np.ndarray:
    """The particles in a stamp's cube."""
    offsets = points - center
    if periodic:
        offsets -= np.rint(offsets)
    return points[(np.abs(offsets) < WIDTH / 2).all(axis=1)]


def tess_stamps() -> Iterator[Row]:
    points, centers = clustered(4_000_000), halo_centers(COUNT)
    ours, stamps = timed(lambda: hp.stamps(points, centers, 64, **OPTIONS))
    loop, views = timed(
        lambda: [hp.estimate_density(points, 64, center=each, **OPTIONS).values for each in centers[LOOPED]]
    )
    assert_allclose(stamps.values[LOOPED], views, rtol=1e-9)
    yield Row(
        "1,000 TESS stamps of 64², from 4 × 10⁶ clustered", ours, "a loop of our single views", loop * LOOPED.step
    )
    cuts, inside = timed(lambda: [_cut(points, each) for each in centers[LOOPED]])
    assert abs(np.median(stamps.mass_out[LOOPED] / [len(each) for each in inside]) - 1) < 0.02
    yield Row("the same", ours, "NumPy's cuts alone", cuts * LOOPED.step)
    shared, mass = map(float, subprocess.check_output(["mpiexec", "-n", "2", sys.executable, __file__]).split())
    assert_allclose(mass, stamps.values.sum(), rtol=1e-9)
    yield Row("the same on two ranks", shared, "ours on one", ours)


def tess_stamps_in_an_open_box() -> Iterator[Row]:
    points, centers, options = clustered(4_000_000), halo_centers(COUNT), OPTIONS | {"periodic": False}
    ours, stamps = timed(lambda: hp.stamps(points, centers, 64, **options))
    views = [hp.estimate_density(points, 64, center=each, **options).values for each in centers[LOOPED]]
    assert_allclose(stamps.values[LOOPED], views, rtol=1e-9)
    cuts, _ = timed(lambda: [_cut(points, each, periodic=False) for each in centers[LOOPED]])
    yield Row("1,000 TESS stamps of 64² in an open box", ours, "NumPy's cuts alone", cuts * LOOPED.step)


def narrow_stamps() -> Iterator[Row]:
    for count in (2000, 200_000):
        yield from _narrow_stamps(count)


def _narrow_stamps(count: int) -> Iterator[Row]:
    """One within a single cell has that cell's density."""
    points, spacing = np.random.default_rng(0).random((count, 3)), count ** (-1 / 3)
    density = 1 / hp.tessellate(points, box=1, periodic=True).volumes[0]

    def stamp(spacings: float) -> hp.Stamps:
        return hp.stamps(points, points[:1], 64, **OPTIONS | {"width": spacings * spacing})

    plain, _ = timed(lambda: stamp(3))
    for spacings in (2e-2, 1e-4):
        ours, narrow = timed(functools.partial(stamp, spacings))
        assert_allclose(narrow.values, density * spacings * spacing, rtol=1e-4)
        yield Row(
            f"a TESS stamp {spacings:g} spacings wide, from {count:,} uniform", ours, "one 3 spacings wide", plain
        )


def stamps_beside_a_halo() -> Iterator[Row]:
    yield from map(_beside_a_halo, (30_000, 1_000_000))


def _beside_a_halo(count: int) -> Row:
    rng = np.random.default_rng(0)
    ways = rng.normal(size=(count, 3))
    points = 0.5 + ways * (0.45 * rng.random(count) ** 1.5 / np.linalg.norm(ways, axis=1))[:, None]
    centers, options = 0.05 * rng.random((10, 3)), OPTIONS | {"width": 3 * count ** (-1 / 3)}
    ours, stamps = timed(lambda: hp.stamps(points, centers, 16, **options))
    loop, views = timed(lambda: [hp.estimate_density(points, 16, center=each, **options).values for each in centers])
    assert_allclose(stamps.values, views, rtol=1e-9)
    return Row(f"10 TESS stamps in the void beside a halo of {count:,}", ours, "a loop of our single views", loop)


def sph_stamps() -> Iterator[Row]:
    import pynbody

    points, centers = clustered(4_000_000), halo_centers(COUNT)
    ours, stamps = timed(lambda: hp.stamps(points, centers, 64, method="sph", kernel="cubic", **OPTIONS))
    pynbody.config["number_of_threads"] = 1
    pynbody.config["sph"].update({"smooth-particles": 32, "kernel": "CubicSplineKernel"})
    snapshot, start = pynbody.new(dm=len(points)), time.perf_counter()
    snapshot["pos"], snapshot["mass"] = points, 1.0
    snapshot["pos"].units, snapshot["mass"].units = "kpc", "Msol"
    snapshot["rho"], snapshot["smooth"]  # found once for all images
    search, start, ratios = time.perf_counter() - start, time.perf_counter(), []
    for center, stamp in zip(centers[LOOPED], stamps.values[LOOPED]):
        with snapshot.translate(-center):
            around = snapshot[pynbody.filt.Cuboid(-WIDTH, -WIDTH, -WIDTH / 2, WIDTH, WIDTH, WIDTH / 2)]
            image = pynbody.sph.render_image(
                around, width=WIDTH, resolution=64, out_units="Msol kpc^-2", threaded=False
            )
        ratios.append(float(image.sum()) / stamp.sum())
    assert abs(np.median(ratios) - 1) < 0.1
    yield Row(
        "1,000 cubic SPH stamps of 64², with the search",
        ours,
        "a loop in pynbody",
        search + (time.perf_counter() - start) * LOOPED.step,
    )


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD as comm

    own = np.array_split(clustered(4_000_000), comm.size)[comm.rank]
    comm.barrier()
    began = time.perf_counter()
    total = comm.allreduce(hp.stamps(own, halo_centers(COUNT), 64, comm=comm, **OPTIONS).values.sum())
    if comm.rank == 0:
        print(time.perf_counter() - began, total)
