"""Triangulation, interpolation and exact images beside CGAL, SciPy, vortrace and pydtfe."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from halos import clustered
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

import hpcparticles as hp


def clouds(count: int) -> dict[str, np.ndarray]:
    return {"uniform": np.random.default_rng(0).random((count, 3)), "clustered": clustered(count)}


def triangulation() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        file, program, source = (
            Path(folder, "points"),
            Path(folder, "cgal"),
            Path(__file__).with_name("cgal_volumes.cpp"),
        )
        subprocess.run(
            ["g++", "-O3", "-march=native", "-DNDEBUG", source, "-o", program, "-lgmp", "-lmpfr"], check=True
        )
        for size, count in (("64³", 64**3), ("10⁶", 10**6)):
            for kind, points in clouds(count).items():
                ours, mesh = timed(lambda points=points: hp.triangulate(points, **ONE_THREAD))
                points.tofile(file)
                peer, cells = min(tuple(map(float, subprocess.check_output([program, file]).split())) for _ in range(3))
                assert cells == len(mesh.simplices)
                yield Row(f"triangulation, {size} {kind}", ours, "CGAL", peer)
                if count < 10**6:
                    peer, theirs = timed(lambda points=points: Delaunay(points))
                    assert abs(len(theirs.simplices) / cells - 1) < 1e-3  # Qhull merges what it cannot resolve
                    yield Row(f"triangulation, {size} {kind}", ours, "SciPy's `Delaunay`", peer)


def interpolation() -> Iterator[Row]:
    at = np.random.default_rng(1).random((10**6, 3))
    for kind, points in clouds(10**5).items():
        values = np.sin(5 * points).sum(axis=1)
        ours, found = timed(lambda pair=(points, values): hp.interpolate(*pair, at, **ONE_THREAD).values)
        peer, theirs = timed(lambda pair=(points, values): LinearNDInterpolator(*pair)(at))
        assert_allclose(found, theirs, atol=1e-10)
        yield Row(f"interpolation of 10⁵ {kind} at 10⁶ points", ours, "SciPy's `LinearNDInterpolator`", peer)


def _image(points: np.ndarray, method: str) -> tuple[float, np.ndarray]:
    options = {"box": 1, "project": "z", "method": method, **ONE_THREAD}
    seconds, image = timed(lambda: hp.estimate_density(points, 256, **options))
    assert_allclose(image.mass_out, len(points), rtol=1e-12)
    return seconds, image.values


def exact() -> Iterator[Row]:
    import vortrace

    for kind, points in clouds(64**3).items():
        case, (ours, image) = f"`exact`, 64³ {kind} on 256² pixels", _image(points, "exact")
        yield Row(case, ours, "our `tess`", _image(points, "tess")[0])
        densities = 1 / hp.tessellate(points, box=1).volumes

        def traced(points: np.ndarray = points, densities: np.ndarray = densities) -> np.ndarray:
            cloud = vortrace.ProjectionCloud(points, densities, [0, 1] * 3, vol=1 / densities)
            return cloud.grid_projection([0, 1], 256, [0, 1], None)

        peer, theirs = timed(traced)
        assert np.median(abs(theirs / image - 1)) < 0.03  # it takes one ray for a pixel
        yield Row(case, ours, "vortrace, given the densities", peer)


def dtfe() -> Iterator[Row]:
    from pydtfe import Pydtfe

    for kind, points in clouds(64**3).items():
        case, (ours, image) = f"`dtfe`, 64³ {kind} on 256² pixels", _image(points, "dtfe")
        yield Row(case, ours, "our `tess`", _image(points, "tess")[0])
        if kind == "uniform":  # pydtfe samples the field of the points' shadows, which is like ours only for those
            peer, theirs = timed(lambda points=points: Pydtfe(*points.T[:2], 0, 1, 0, 1, 256, 256).grid.T)
            assert abs(np.nanmedian(theirs / image) - 1) < 0.2
            yield Row(case, ours, "pydtfe, in the plane", peer)
