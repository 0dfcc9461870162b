"""Blue noise for any density."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import CpuBackend, Exports, like_input, to_host
from hpcparticles.data.domain import upright_domain
from hpcparticles.data.types import BackendName, Comm
from hpcparticles.errors import whole_number
from hpcparticles.jobs.halftone.canvas import LEAST_SPACING, least_shrink
from hpcparticles.jobs.halftone.plotter import along_curve
from hpcparticles.jobs.halftone.relaxation import Relaxation
from hpcparticles.jobs.halftone.request import HalftoneRequest, apportioned, relative_density
from hpcparticles.jobs.halftone.result import Stipples
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.parallel.route import place_rows
from hpcparticles.spatial.box import Box

_HEADERS = Exports("halftone")
_LEAST_PEAK_POINTS = 4  # fewer form no pattern that a finer canvas could improve
_MOST_PEAKS = 64  # each costs a relaxation of its own
_CLIFF = 64  # a ratio of densities; the dim side then has few points of its own so near the edge
_ON_EDGE = 0.15  # in spacings of the bright side; they were seen to stray by under 0.1
_WITHIN_PIXEL = 1 - 1e-6  # so that a point stays in its pixel when the pixel's number is added


@collective()
def sample_density(
    density: ArrayLike,
    count: int,
    *,
    periodic: bool = False,
    progressive: bool = False,
    seed: int = 0,
    jitter: float = 0,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Stipples:
    """Blue noise: points that keep evenly apart, in proportion to a density such as an HDR map's brightness.

    Parameters
    ----------
    density : array of shape (rows, columns)
        Finite values from 0 up, in any unit and over any range. No point falls on a 0. Every rank passes all of it.
    count : int
        The number of points.
    periodic : bool, default False
        Makes a tile, whose points also keep apart from those of its copies on all sides.
    progressive : bool, default False
        Orders the points so that the first n are spread evenly, for every n. Rank 0 finds that order.
    seed : int, default 0
    jitter : float, default 0
        Up to 1. It breaks up the hexagonal patches where the density is flat.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Stipples
        Its `points` are x and y in pixels, so one at (x, y) lies on ``density[int(y), int(x)]``.

    Raises
    ------
    InputError
        If a value is negative or not finite, or all are 0.

    References
    ----------
    Gwosdek, Schmaltz, Weickert and Teuber, Fast Electrostatic Halftoning (2011). The order is that of Eldar,
    Lindenbaum, Porat and Zeevi, The Farthest Point Strategy for Progressive Image Sampling (1997).

    Examples
    --------
    >>> sky = np.ones((16, 32))
    >>> sky[4, 20] = 511
    >>> pixels = hp.sample_density(sky, 100).points.astype(int)
    >>> int((pixels == [20, 4]).all(axis=1).sum().round(-1))
    50
    """
    with Driver.running(comm, backend, threads, blocks, sample=density) as driver:
        count, periodic = whole_number("count", count, 0), bool(periodic)
        request = HalftoneRequest.of(seed=seed, jitter=jitter, summation="fast" if periodic else "auto")
        values = relative_density(density)
        domain = upright_domain((0, 0), values.shape[::-1], periodic)
        host, ranks = driver.on_host(), driver.comm
        parts = list(_parts(driver, request, values, count, periodic))
        bounds = even_bounds(count, ranks.size)
        points = np.empty((bounds[ranks.rank + 1] - bounds[ranks.rank], 2))
        first = 0
        for own in parts:
            shares = ranks.bounds(len(own))
            place_rows(host, first + shares[ranks.rank] + np.arange(len(own)), bounds, [(own, points)])
            first += shares[-1]
        if progressive:
            with driver.phase("order"):
                ordered = _in_progressive_order(ranks.gather_rows(points), values, periodic)
                place_rows(host, np.arange(len(ordered)), bounds, [(ordered, points)])
        return Stipples(
            points=like_input(points, density),
            size=(values.shape[1], values.shape[0]),
            count=count,
            dot_area=float(values.sum(dtype=float)) / count if count else 0.0,
            iterations=request.scheme.iterations if count else 0,
            parameters=request.parameters | {"periodic": periodic, "progressive": bool(progressive)},
            domain=domain,
            ranks=ranks.size,
        )


def _parts(
    driver: Driver, request: HalftoneRequest, values: np.ndarray, count: int, periodic: bool
) -> Iterator[np.ndarray]:
    """This rank's share of the points of each peak that needs a finer canvas than the whole can have, then the rest."""
    if not count:
        return
    peaks = _sharp_peaks(values, count)
    if not peaks:
        layer = values[driver.comm.share(len(values))] / values.max()
        relaxation = Relaxation.planned(driver, request, [layer], [count], periodic)
        points = _off_zeros(to_host(relaxation.run(Checkpoints())), values)
        yield _off_cliffs(points, values, count)
        return
    rest = values.copy()
    crops = []
    for place, inside in peaks:
        crops.append(np.where(inside, values[place], 0))
        rest[place][inside] = 0
    *counts, left = apportioned(count, np.array([each.sum(dtype=float) for each in (*crops, rest)]))
    for (place, _), crop, share in zip(peaks, crops, counts):
        for points in _parts(driver, request, crop, share, False):
            yield points + np.array([place[1].start, place[0].start])
    yield from _parts(driver, request, rest, left, periodic)


def _sharp_peaks(values: np.ndarray, count: int) -> list[tuple[tuple[slice, slice], np.ndarray]]:
    """The rectangle around each, and which of its pixels belong to it."""
    shrink = least_shrink(values.size, count)
    per_point = values.sum(dtype=float) / count
    is_sharp = values > per_point / (LEAST_SPACING * shrink) ** 2
    if not is_sharp.any():
        return []
    from scipy import ndimage

    labels, _ = ndimage.label(ndimage.maximum_filter(is_sharp, 2 * math.ceil(shrink) + 1))
    places = ndimage.find_objects(labels)
    points = np.bincount(labels.ravel(), values.ravel())[1:] / per_point
    return [
        (places[peak], labels[places[peak]] == peak + 1)
        for peak in np.argsort(-points, kind="stable")[:_MOST_PEAKS].tolist()
        if points[peak] >= _LEAST_PEAK_POINTS and labels[places[peak]].size <= values.size / 2
    ]


def _off_zeros(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The pull is smooth, so a point may rest just outside the density. It is mirrored into the nearest pixel."""
    pixels = np.minimum(points.astype(int), np.array(values.shape[::-1]) - 1)
    if not values[pixels[:, 1], pixels[:, 0]].all():
        from scipy.ndimage import distance_transform_edt

        nearest = distance_transform_edt(values == 0, return_distances=False, return_indices=True)
        pixels = nearest[::-1, pixels[:, 1], pixels[:, 0]].T
    return pixels + np.minimum(abs((points - pixels + 1) % 2 - 1), _WITHIN_PIXEL)


def _off_cliffs(points: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Some of a bright pixel's points rest on its very edge. Those on the far side of it are mirrored back."""
    per_point = values.sum(dtype=float) / count
    for axis in range(2):
        edges = np.clip(np.rint(points[:, axis]), 1, values.shape[1 - axis] - 1)
        mirrored = points.copy()
        mirrored[:, axis] = np.maximum(2 * edges - points[:, axis], 0)
        here, there = (_values_at(values, each) for each in (points, mirrored))
        is_on_edge = abs(points[:, axis] - edges) * np.sqrt(np.maximum(there / per_point, 1)) < _ON_EDGE
        points = np.where((is_on_edge & (there > _CLIFF * here))[:, None], mirrored, points)
    return points


def _values_at(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    x, y = np.minimum(points.astype(int), np.array(values.shape[::-1]) - 1).T
    return values[y, x].astype(float)


def _in_progressive_order(points: np.ndarray, values: np.ndarray, periodic: bool) -> np.ndarray:
    count = len(points)
    if not count:
        return points
    box = Box(np.zeros(2), np.array(values.shape[::-1], float), (periodic, periodic))
    points = points[along_curve(points)]
    densities = _values_at(values, points)
    # A wall counts as a mirror, or the first points would all go to it.
    gaps = np.full(count, box.diameter) if box.wraps else 2 * np.minimum(points, box.hi - points).min(axis=1)
    leaves = 1 << (count - 1).bit_length()
    scratch, order = np.empty((2 * leaves, _HEADERS.STRETCH_NUMBERS)), np.empty(count, np.int64)
    arguments = points, densities, gaps**2, count, box.periods, leaves, scratch, order
    CpuBackend().launch("halftone.order_by_gaps", 1, *arguments)
    return points[order]
