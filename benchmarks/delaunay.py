"""Triangulation, interpolation and exact images beside CGAL, SciPy, vortrace and pydtfe."""

from __future__ import annotations

import functools
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from halos import clustered
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import Delaunay

import hpcparticles as hp


def clouds(count: int) -> dict[str, np.ndarray]:
    return {"uniform": np.random.default_rng(0).random((count, 3)), "clustered": clustered(count)}


def cgal_program(folder: Path) -> Path:
    program, source = folder / "cgal", Path(__file__).with_name("cgal_volumes.cpp")
    subprocess.run(["g++", "-O3", "-march=native", "-DNDEBUG", source, "-o", program, "-lgmp", "-lmpfr"], check=True)
    return program


def triangulation() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        file, program = Path(folder, "points"), cgal_program(Path(folder))
        for size, count in (("64³", 64**3), ("10⁶", 10**6)):
            for kind, points in clouds(count).items():
                ours, found = timed(lambda points=points: hp.triangulate(points, **ONE_THREAD))
                points.tofile(file)
                peer, cells = min(tuple(map(float, subprocess.check_output([program, file]).split())) for _ in range(3))
                assert cells == len(found.simplices)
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


def interpolator() -> Iterator[Row]:
    """Both are built already. The peer has also made the barycentric transforms that it keeps."""
    count, rng = 200_000, np.random.default_rng(1)
    cases = {"uniform in the plane": rng.random((count, 2))} | clouds(count)
    for kind, points in cases.items():
        values = np.sin(5 * points).sum(axis=1)
        batches = points[rng.integers(count, size=(40, 2000))] + 1e-3 * rng.normal(size=(40, 2000, points.shape[1]))
        field, theirs = hp.Interpolator(points, **ONE_THREAD), LinearNDInterpolator(points, values)
        theirs(points[:1])
        for case, queries in (("40 batches of 2,000", batches), ("1,000 single queries", batches[0, :1000, None])):
            ask = functools.partial(field, values)
            ours, found = timed(lambda given=(ask, queries): [each.values for each in map(*given)])
            peer, expected = timed(lambda given=(theirs, queries): list(map(*given)))
            assert_allclose(found, expected, atol=1e-6)  # Qhull merges what it cannot resolve
            yield Row(f"`Interpolator`, {case} among 2 × 10⁵ {kind}", ours, "SciPy's `LinearNDInterpolator`", peer)


def interpolation_to_a_grid() -> Iterator[Row]:
    for count, side in ((100, 100), (1000, 1000)):
        points, line = np.random.default_rng(0).random((count, 2)), (np.arange(side) + 0.5) / side
        pair = points, np.sin(5 * points).sum(axis=1)
        ours, found = timed(lambda pair=pair, side=side: hp.interpolate(*pair, grid=side, box=1, **ONE_THREAD).values)
        peer, theirs = timed(lambda pair=pair, line=line: LinearNDInterpolator(*pair)(line[:, None], line))
        assert_allclose(found, theirs, atol=1e-10)
        yield Row(f"interpolation of {count:,} in the plane to {side}²", ours, "SciPy's `LinearNDInterpolator`", peer)


def nearest_values() -> Iterator[Row]:
    for count in (10_000, 10**6):
        rng = np.random.default_rng(0)
        points, values, at = rng.random((count, 3)), rng.random(count), 0.05 + 0.9 * rng.random((count // 20, 3))
        ours, found = timed(lambda given=(points, values, at): hp.interpolate(*given, method="nearest", **ONE_THREAD))
        peer, theirs = timed(lambda pair=(points, values), at=at: NearestNDInterpolator(*pair)(at))
        assert_array_equal(found.values, theirs)
        yield Row(f"nearest of {count:,} values at {len(at):,} points", ours, "SciPy's `NearestNDInterpolator`", peer)


def dtfe_means() -> Iterator[Row]:
    for count, side in ((16**3, 64), (64**3, 256)):
        rng = np.random.default_rng(0)
        points, fields = rng.random((count, 3)), dict(zip("abcd", rng.random((4, count))))
        image = functools.partial(hp.estimate_density, points, side, box=1, project="z", method="dtfe", **ONE_THREAD)
        ours, together = timed(functools.partial(image, mean=fields))
        peer, singly = timed(
            lambda image=image, fields=fields: [image(weight=each) for each in (None, *fields.values())]
        )
        assert_allclose(together.fields["d"], singly[-1].values / singly[0].values, rtol=1e-9)
        yield Row(f"`dtfe` with four means, {count:,} on {side}² pixels", ours, "our five images, one by one", peer)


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
