"""Voronoi cells beside CGAL, voro++ and freud, and on thin shapes."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from halos import clustered
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree

import hpcparticles as hp

POINTS = np.random.default_rng(0).random((64**3, 3))


def open_box() -> Iterator[Row]:
    yield from _open_box(POINTS, "cells, 64³ uniform")
    yield next(_open_box(clustered(64**3), "cells, 64³ clustered"))
    yield next(_open_box(np.random.default_rng(0).random((10**6, 3)), "cells, 10⁶ uniform"))
    yield next(_open_box(clustered(10**6), "cells, 10⁶ clustered"))


def _open_box(given: np.ndarray, case: str) -> Iterator[Row]:
    ours, cells = timed(lambda: hp.tessellate(given, box=1, **ONE_THREAD))
    with tempfile.TemporaryDirectory() as folder:
        points, program, found = (Path(folder, name) for name in ("points", "cgal", "volumes"))
        source = Path(__file__).with_name("cgal_volumes.cpp")
        subprocess.run(
            ["g++", "-O3", "-march=native", "-DNDEBUG", source, "-o", program, "-lgmp", "-lmpfr"], check=True
        )
        given.tofile(points)
        peer = min(float(subprocess.check_output([program, points, found])) for _ in range(3))
        inner = np.minimum.reduceat(cells.neighbor_ids, cells.neighbor_offsets[:-1]) >= 0
        assert_allclose(cells.volumes[inner], np.fromfile(found)[inner], rtol=1e-8)
        yield Row(case, ours, "CGAL, inner volumes only", peer)

        np.savetxt(points, np.column_stack([np.arange(len(given)), given]), "%d %.17g %.17g %.17g")
        peer, _ = timed(lambda: subprocess.run(["voro++", "-c", "%i %v", *"010101", points], check=True))
        rows, volumes = np.loadtxt(f"{points}.vol").T
        assert_allclose(cells.volumes[rows.astype(int)], volumes, rtol=1e-5)  # voro++ prints six digits
        yield Row(case, ours, "voro++ command, volumes only", peer)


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
