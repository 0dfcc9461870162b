"""SPH images beside pynbody, swiftsimio and py-sphviewer2, spectra beside abacusutils, and TESS on thin shapes."""

from __future__ import annotations

import sys
import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from halos import clustered
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.density.evaluation import models

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests" / "support"))
from clouds import thin_shape

PIXELS = 512
VIEW = {"method": "sph", "kernel": "cubic", "project": "z", "center": (0, 0, 0), "width": 3, "depth": 4, **ONE_THREAD}


def assert_images_agree(ours: np.ndarray, theirs: np.ndarray, within: float = 0.02) -> None:
    """The peers lose some of the mass of small particles, so typical pixels are compared."""
    filled = ours > np.median(ours)
    assert np.median(abs(theirs[filled] / ours[filled] - 1)) < within


def seven_clumps() -> np.ndarray:
    """Their density falls as 1 / r², and a quarter of the particles lie evenly around them."""
    rng = np.random.default_rng(0)
    ways, centers = rng.normal(size=(150_000, 3)), rng.uniform(-1, 1, (7, 3))
    offsets = ways * (0.4 * rng.random(len(ways)) / np.linalg.norm(ways, axis=1))[:, None]
    return rng.permutation(np.r_[rng.choice(centers, len(ways)) + offsets, rng.uniform(-1.5, 1.5, (50_000, 3))])


def sph_images() -> Iterator[Row]:
    yield from _sph_images(models.sample("cnfw", slice(0, 200_000)), "cnfw")
    yield from _sph_images(seven_clumps(), "in seven clumps")
    yield from large_sph_images()
    yield from several_means()
    yield narrow_sph_stamp()


def large_sph_images() -> Iterator[Row]:
    import sphviewer2

    for count, level in ((10_000, 8), (200_000, 11)):
        points = seven_clumps()[:count]
        lengths = cKDTree(points).query(points, [32])[0][:, 0]
        columns = *np.ascontiguousarray(points.T + 1.5), lengths, np.ones(count)
        peer, (theirs, _) = timed(partial(sphviewer2.render, *columns, 3, periodic=False, r_max=level, num_threads=1))
        for tolerance in (1e-3, 1e-2):
            draw = partial(hp.estimate_density, points, 2**level, smoothing=lengths, tolerance=tolerance, **VIEW)
            ours, image = timed(draw)
            assert_images_agree(image.values, theirs.T, within=0.1)  # its pixels differ by 4 to 7% at the median
            case = f"cubic SPH, {count:,} in seven clumps on {2**level}², to {tolerance:g}"
            yield Row(case, ours, "py-sphviewer2", peer)


def several_means() -> Iterator[Row]:
    for count, pixels, kernel in ((12_000, 64, "gaussian"), (200_000, 512, "cubic")):
        points = np.random.default_rng(0).random((count, 3))
        fields = dict(zip("abcd", np.random.default_rng(1).random((4, count))))
        options = {"box": 1, "method": "sph", "kernel": kernel, "project": "z", **ONE_THREAD}
        draw = partial(hp.estimate_density, points, pixels, **options)
        ours, together = timed(partial(draw, mean=fields))
        singly = [timed(partial(draw, weight=weight)) for weight in (None, *fields.values())]
        assert_allclose(together.fields["d"], singly[-1][1].values / singly[0][1].values)
        case = f"{kernel} SPH with four means, {count:,} on {pixels}²"
        yield Row(case, ours, "five images", sum(seconds for seconds, _ in singly))


def narrow_sph_stamp() -> Row:
    points = np.random.default_rng(0).random((2000, 3))
    stamp = partial(hp.stamps, points, [[0.5, 0.5, 0.5]], 8, box=1, periodic=True, method="sph", **ONE_THREAD)
    ours, narrow = timed(partial(stamp, width=3e-4))
    assert_allclose(narrow.values / 3e-4, 2000, rtol=0.5)
    return Row(
        "an SPH stamp of 8², a 500th of a kernel wide", ours, "one a kernel wide", timed(partial(stamp, width=0.15))[0]
    )


def _sph_images(points: np.ndarray, kind: str) -> Iterator[Row]:
    import pynbody
    from swiftsimio.visualisation.projection_backends.fast import scatter
    from swiftsimio.visualisation.projection_backends.kernels import kernel_gamma

    pynbody.config["number_of_threads"] = 1
    pynbody.config["sph"].update({"smooth-particles": 32, "kernel": "CubicSplineKernel"})

    def render(snapshot: pynbody.snapshot.SimSnap) -> np.ndarray:
        image = pynbody.sph.render_image(snapshot, width=3, resolution=PIXELS, out_units="Msol kpc^-2", threaded=False)
        return np.asarray(image).T

    def fresh_snapshot() -> pynbody.snapshot.SimSnap:
        snapshot = pynbody.new(dm=len(points))
        snapshot["pos"], snapshot["mass"] = points, 1.0
        snapshot["pos"].units, snapshot["mass"].units = "kpc", "Msol"
        return snapshot

    ours, image = timed(lambda: hp.estimate_density(points, PIXELS, **VIEW).values)
    peer, theirs = timed(lambda: render(fresh_snapshot()), budget=8)
    assert_images_agree(image, theirs)
    yield Row(f"cubic SPH, 2 × 10⁵ {kind} on 512², with the search", ours, "pynbody", peer)

    lengths = cKDTree(points).query(points, [32])[0][:, 0]
    x, y = np.ascontiguousarray((points[:, :2].T + 1.5) / 3)
    masses, scaled = np.ones(len(x), np.float32), (lengths / 3 / kernel_gamma).astype(np.float32)
    ours, image = timed(lambda: hp.estimate_density(points, PIXELS, smoothing=lengths, **VIEW).values)
    scatter(x[:9], y[:9], masses[:9], scaled[:9], PIXELS)  # compiles it
    peer, theirs = timed(lambda: scatter(x, y, masses, scaled, PIXELS))
    assert_images_agree(image, theirs / 9)
    yield Row(f"cubic SPH, 2 × 10⁵ {kind} on 512², lengths given", ours, "swiftsimio", peer)
    snapshot = fresh_snapshot()
    render(snapshot)  # finds its lengths, and keeps them
    peer, theirs = timed(lambda: render(snapshot))
    assert_images_agree(image, theirs)
    yield Row(f"cubic SPH, 2 × 10⁵ {kind} on 512², lengths given", ours, "pynbody", peer)


def slices() -> Iterator[Row]:
    """Of 10⁶ particles on 1024², through the middle of the unit box."""
    side = 100
    lattice = (np.indices((side,) * 3).reshape(3, -1).T + 0.5) / side
    uniform = np.random.default_rng(0).random((side**3, 3))
    halos = models.sample("cnfw", slice(0, side**3)) / 3 + 0.5
    for kind, points in (("uniform", uniform), ("cnfw", halos)):
        yield from _sph_slices(points, kind)
    for kind, points in (("uniform", uniform), ("cnfw", halos), ("near a lattice", lattice + (uniform - 0.5) / 500)):
        yield _cell_slice(points, kind)


def _sph_slices(points: np.ndarray, kind: str) -> Iterator[Row]:
    import pynbody
    from swiftsimio.visualisation.slice_backends.sph import kernel_gamma, slice_scatter

    lengths = hp.query_nearest(points, points, 32).distances[:, -1]
    options = {"method": "sph", "smoothing": lengths, "center": (0.5,) * 3, "width": 1, **ONE_THREAD}
    case = f"SPH slice, 10⁶ {kind} on 1024², lengths given"

    snapshot = pynbody.new(dm=len(points))
    for name, values, unit in (("pos", points - 0.5, "kpc"), ("smooth", lengths / 2, "kpc"), ("mass", 1.0, "Msol")):
        snapshot[name] = values
        snapshot[name].units = unit
    snapshot["rho"] = 1.0  # which cancels
    snapshot["rho"].units = "Msol kpc^-3"
    ours, image = timed(lambda: hp.estimate_density(points, 1024, slice="z", kernel="cubic", **options).values)
    render = partial(pynbody.sph.render_image, snapshot, width=1, resolution=1024, threaded=False)
    for name, is_coarse in (("pynbody", True), ("pynbody without its coarse grids", False)):
        peer, theirs = timed(partial(render, kernel="CubicSplineKernel", approximate_fast=is_coarse), budget=2)
        assert_images_agree(image, np.asarray(theirs).T, within=0.05)
        yield Row(f"cubic {case}", ours, name, peer)
    thin, slab = timed(lambda: hp.estimate_density(points, 1024, project="z", depth=1e-5, kernel="cubic", **options))
    assert_images_agree(image, slab.values / 1e-5)
    yield Row(f"cubic SPH, 10⁶ {kind} on 1024², a hundredth of a pixel deep", thin, "our slice", ours)

    ours, image = timed(lambda: hp.estimate_density(points, 1024, slice="z", kernel="wendland2", **options).values)
    columns = *np.ascontiguousarray(points.T), np.ones(len(points), np.float32), np.float32(lengths / kernel_gamma)
    slice_scatter(*(column[:9].copy() for column in columns), 0.5, 1024, 1024)  # compiles it
    peer, theirs = timed(lambda: slice_scatter(*columns, 0.5, 1024, 1024), budget=2)
    assert_images_agree(image, theirs)
    yield Row(f"Wendland {case}", ours, "swiftsimio", peer)


def _cell_slice(points: np.ndarray, kind: str) -> Row:
    from pykdtree.kdtree import KDTree

    pixels = np.column_stack([(np.indices((1024, 1024)).reshape(2, -1).T + 0.5) / 1024, np.full(1024**2, 0.5)])
    ours, image = timed(lambda: hp.estimate_density(points, 1024, box=1, slice="z", **ONE_THREAD), budget=2)
    peer, owners = timed(lambda: KDTree(points).query(pixels, sqr_dists=True)[1], budget=2)
    rows = hp.estimate_density(points, 1024, box=1, slice="z", mean=np.arange(len(points)), **ONE_THREAD)
    assert_allclose(rows.values.ravel(), owners, atol=1e-6)
    assert image.values.min() > 0
    return Row(f"cell slice, 10⁶ {kind} on 1024²", ours, "pykdtree, owners only", peer)


def spectra() -> Iterator[Row]:
    from abacusnbody.analysis.power_spectrum import calc_power

    points = np.random.default_rng(0).random((256**3, 3), np.float32)
    edges = (np.arange(129) + 0.5) * 2 * np.pi
    options = {
        "kbins": edges,
        "mubins": 1,
        "paste": "TSC",
        "nmesh": 256,
        "compensated": True,
        "interlaced": True,
        "nthread": 1,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        calc_power(points[:999].copy(), 1.0, **options)  # compiles it
        peer, table = timed(lambda: calc_power(points, 1.0, **options), budget=8)
    ours, spectrum = timed(lambda: hp.power_spectrum(points, 256, box=1, **ONE_THREAD), budget=8)
    assert_allclose(spectrum.power[:120], np.ravel(table["power"])[:120], rtol=0.01)
    tracemalloc.start()
    hp.power_spectrum(points, 256, box=1, **ONE_THREAD)
    grids = tracemalloc.get_traced_memory()[1] / (8 * 256**3)
    tracemalloc.stop()
    yield Row(f"P(k), 256³ on 256³, in {grids:.1f} grids of memory", ours, "abacusutils", peer)


def tsc() -> Iterator[Row]:
    yield _tsc(np.random.default_rng(0).random((256**3, 3), np.float32), "uniform")
    yield _tsc(clustered(256**3).astype(np.float32) % 1, "clustered")


def _tsc(points: np.ndarray, kind: str) -> Row:
    from abacusnbody.analysis.tsc import tsc_parallel

    # abacusutils has its grid points on cell corners.
    box = (-0.5 / 256, 255.5 / 256)
    ours, result = timed(lambda: hp.estimate_density(points, 256, box=box, periodic=True, method="tsc", **ONE_THREAD))
    trials = [
        timed(lambda slabs=slabs: tsc_parallel(points, 256, 1.0, nthread=1, npartition=slabs)) for slabs in (16, 64)
    ]
    peer, grid = min(trials, key=lambda trial: trial[0])
    assert_allclose(result.values / 256**3, grid, rtol=1e-3, atol=1e-3)
    return Row(f"TSC, 256³ {kind}, shuffled, on 256³", ours, "abacusutils", peer)


def shapes() -> Iterator[Row]:
    def tess(points: np.ndarray, grid: int, **options: object) -> float:
        return timed(lambda: hp.estimate_density(points, grid, project="z", **options, **ONE_THREAD))[0]

    uniform = tess(np.random.default_rng(0).random((65_536, 3)), 256, box=1)
    for kind in ("filament", "helix", "sheet", "shell", "ring", "tilted ring", "line"):
        yield Row(
            f"TESS, 65,536 on a {kind}, on 256³", tess(thin_shape(kind, 65_536), 256, box=1), "uniform points", uniform
        )
    halo, window = 0.5 + np.random.default_rng(0).normal(0, 0.003, (100_000, 3)), (0.5 - 1 / 60, 0.5 + 1 / 60)
    for periodic in (False, True):
        case = f"TESS, zoom on a lone halo in {'a periodic' if periodic else 'an open'} box 30 times as wide"
        yield Row(
            case,
            tess(halo, 128, box=1, window=window, periodic=periodic),
            "a box as small as the window",
            tess(halo, 128, box=window),
        )
    points = np.random.default_rng(0).random((4 * 10**6, 3))
    whole = tess(points, 512, box=1, periodic=True)
    yield Row(
        "TESS, a view of 1/512 of 4 × 10⁶ particles",
        tess(points, 64, box=1, periodic=True, width=1 / 8),
        "the whole box",
        whole,
    )
