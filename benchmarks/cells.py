"""Voronoi cells beside CGAL, voro++ and freud, and on thin shapes."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from delaunay import cgal_program, clouds
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, Voronoi, cKDTree

import hpcparticles as hp

POINTS = np.random.default_rng(0).random((64**3, 3))


def open_box() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        program = cgal_program(Path(folder))
        for size, count in (("64³", 64**3), ("10⁶", 10**6)):
            for kind, points in clouds(count).items():
                yield from _beside_cgal(program, points, f"{size} {kind}")


def _beside_cgal(program: Path, points: np.ndarray, case: str) -> Iterator[Row]:
    ours, cells = timed(lambda: hp.tessellate(points, box=1, **ONE_THREAD))
    alone, volumes = timed(lambda: hp.tessellate(points, box=1, faces=False, **ONE_THREAD).volumes)
    triangulation, _ = timed(lambda: hp.triangulate(points, **ONE_THREAD))
    given, found = program.with_name("points"), program.with_name("volumes")
    points.tofile(given)
    peer = min(float(subprocess.check_output([program, given, found])) for _ in range(3))
    inner = np.minimum.reduceat(cells.neighbor_ids, cells.neighbor_offsets[:-1]) >= 0
    assert_allclose(cells.volumes[inner], np.fromfile(found)[inner], rtol=1e-8)
    assert_allclose(volumes, cells.volumes, rtol=1e-8)
    for name, seconds in (("cells", ours), ("volumes alone", alone)):
        yield Row(f"{name}, {case}", seconds, "CGAL, inner volumes only", peer)
        yield Row(f"{name}, {case}", seconds, "our `triangulate`", triangulation)


def command() -> Iterator[Row]:
    ours, cells = timed(lambda: hp.tessellate(POINTS, box=1, **ONE_THREAD))
    with tempfile.TemporaryDirectory() as folder:
        points, output = Path(folder, "points.txt"), Path(folder, "cells.csv")
        np.savetxt(points, np.column_stack([np.arange(len(POINTS)), POINTS]), "%d %.17g %.17g %.17g")
        peer, _ = timed(lambda: subprocess.run(["voro++", "-c", "%i %v", *"010101", points], check=True))
        rows, volumes = np.loadtxt(f"{points}.vol").T
        assert_allclose(cells.volumes[rows.astype(int)], volumes, rtol=1e-5)  # voro++ prints six digits
        yield Row("cells, 64³ uniform", ours, "voro++ command, volumes only", peer)

        np.savetxt(points, POINTS, "%.17g")
        arguments = ["hpcparticles", "tessellate", points, "-o", output, "--overwrite", "--box", "1", "--no-faces"]
        arguments += ["--threads", "1", "--backend", "cpu"]
        ours, _ = timed(lambda: subprocess.run(arguments, check=True, capture_output=True))
        assert_allclose(np.loadtxt(output, delimiter=",", skiprows=1)[:, -1], cells.volumes, rtol=1e-8)
        yield Row("volumes alone, 64³ uniform, from text to text", ours, "voro++ command, volumes only", peer)


def large_cell() -> Iterator[Row]:
    """A sphere of points about one at its center, whose cell has a face toward each.

    SciPy's time grows too fast for the larger one, which is put beside ten of the smaller: about 1× is a linear cost.
    """
    times = []
    for count in (4000, 40_000):
        directions = np.random.default_rng(0).normal(size=(count, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        points = np.r_[[[0, 0, 0]], directions]
        ours, cells = timed(lambda points=points: hp.tessellate(points, **ONE_THREAD))
        planes = ConvexHull(directions).equations  # the cell's vertices are their poles
        assert_allclose(
            cells.volumes[0], ConvexHull(planes[:, :3] / (-2 * planes[:, 3:]), qhull_options="QJ").volume, rtol=1e-6
        )
        assert cells.neighbor_offsets[1] == count
        case = f"cells, {count:,} on a sphere and one at its center"
        if times:
            yield Row(case, ours, "ten times ours of 4,000", 10 * times[0])
        else:
            yield Row(case, ours, "SciPy's `Voronoi`", timed(lambda points=points: Voronoi(points))[0])
        times.append(ours)


def periodic_box() -> Iterator[Row]:
    import freud

    freud.parallel.set_num_threads(1)
    case, points = "periodic cells, 64³ uniform", (POINTS - 0.5).astype(np.float32)  # freud's precision
    ours, cells = timed(lambda: hp.tessellate(points, box=(-0.5, 0.5), periodic=True, **ONE_THREAD))
    peer, volumes = timed(lambda: freud.locality.Voronoi().compute((freud.Box.cube(1), points)).volumes)
    assert_allclose(cells.volumes, volumes, rtol=1e-3)
    yield Row(case, ours, "freud", peer)
    yield Row(case, ours, "cKDTree, 16 neighbors only", timed(lambda: cKDTree(POINTS, boxsize=1).query(POINTS, 16))[0])


def thin_shapes() -> Iterator[Row]:
    (u, v, _), directions = POINTS[:4096].T, np.random.default_rng(1).normal(size=(4096, 3))
    shapes = {
        "uniform": POINTS[:4096],
        "shell": 0.5 + 0.4 * directions / np.linalg.norm(directions, axis=1, keepdims=True),
        "tilted sheet": np.column_stack([u, v, 0.2 + 0.3 * u + 0.3 * v]),
        "ring": 0.5 + 0.4 * np.column_stack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u), 0 * u]),
        "tube": np.column_stack([0.5 + 0.2 * np.cos(2 * np.pi * u), 0.5 + 0.2 * np.sin(2 * np.pi * u), v]),
    }
    times = {}
    for name, points in shapes.items():
        times[name], cells = timed(lambda points=points: hp.tessellate(points, box=1, periodic=True, **ONE_THREAD))
        assert_allclose(cells.volumes.sum(), 1, rtol=1e-10)
        if name != "uniform":
            yield Row(f"periodic cells, 4,096 on a {name}", times[name], "ours on uniform points", times["uniform"])
