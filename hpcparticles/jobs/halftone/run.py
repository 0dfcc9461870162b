"""The halftone job."""

from __future__ import annotations

import itertools
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from PIL.Image import Image

from hpcparticles.backend import like_input, to_host
from hpcparticles.data.domain import upright_domain
from hpcparticles.data.types import BackendName, Comm
from hpcparticles.inputs.images import ImageSlab
from hpcparticles.jobs.halftone.canvas import canvases, planned_bytes
from hpcparticles.jobs.halftone.force_sum import Summation
from hpcparticles.jobs.halftone.plotter import Sheet, short_tour, with_overlap
from hpcparticles.jobs.halftone.relaxation import Relaxation
from hpcparticles.jobs.halftone.request import HalftoneRequest, dot_counts
from hpcparticles.jobs.halftone.result import Stipples
from hpcparticles.jobs.halftone.tones import Color, ink_layers
from hpcparticles.memory.plan import UNBOUNDED_BLOCKS, plan_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.parallel.route import place_rows

_SCORED_BLURS = (1, 2, 3)  # σ in pixels
_MEMORY_FOR_EACH_INK = 0.15  # after the first, as a share of what one ink takes


@collective()
def stipple(
    image: ArrayLike | Image,
    *,
    dots: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    step: Literal["momentum", "plain"] = "momentum",
    summation: Summation = "auto",
    jitter: float = 0,
    color: Color | None = None,
    invert: bool = False,
    gamma: float = 1,
    cutoff: float = 0,
    page: str | None = None,
    pen: str | float | None = None,
    margin: str | float | None = None,
    dither: bool = False,
    quality: bool = False,
    checkpoint: Checkpoints | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Stipples:
    """Dots that repel each other and are drawn to the darkness of an image.

    Parameters
    ----------
    image : array of shape (rows, columns), or a Pillow image
        Gray from 0 for black to 1 for white, or unsigned integers that span their type. With `color`, an array has red,
        green and blue last. Every rank passes all of it, which may be a memory map, and keeps only its own strip.
    dots : int, optional
        By default one for each unit of darkness. A white image gets none.
    iterations : int, optional
        By default 100 with momentum, and 200 with the plain step.
    seed : int, default 0
    step : "momentum" or "plain", default "momentum"
        The plain step is the paper's.
    summation : "auto", "fast" or "direct", default "auto"
        Of the forces between the dots.
    jitter : float, default 0
        Up to 1. It breaks up the hexagonal patches of flat tones.
    color : "cmy" or "cmyk", optional
    invert, gamma, cutoff
        In this order: the negative; a power that lightens if it is over 1; and the darkness under which no ink goes.
    page, pen, margin : str, optional
        For a plotter, such as "A4" or "300x200mm", and "0.5mm". They decide the number of dots, which then come in an
        order with short travel. Rank 0 finds that order.
    dither : bool, default False
        Puts the dots on distinct pixels.
    quality : bool, default False
        Measures the PSNR.
    checkpoint : Checkpoint, optional
    comm, backend, threads, blocks
        As for every job.

    Returns
    -------
    Stipples

    Examples
    --------
    >>> hp.stipple(np.full((8, 8), 0.75)).points.shape
    (16, 2)
    """
    with Driver.running(comm, backend, threads, blocks, sample=image) as driver:
        plotted = any(each is not None for each in (page, pen, margin))
        request = HalftoneRequest.of(step, iterations, seed, summation, jitter, dots, dither, quality, plotted)
        tones = {"color": color, "invert": bool(invert), "gamma": gamma, "cutoff": cutoff}
        settings = request.parameters | {"step": step} | tones
        with driver.phase("start"):
            slab = ImageSlab.of(driver.comm, image, color is not None)
            layers = ink_layers(slab, color, invert, gamma, cutoff)
            size = slab.shape[1], slab.shape[0]
            sheet = Sheet.of(page, pen, margin, size) if plotted else None
            if sheet:
                layers = [with_overlap(layer, request.jitter) for layer in layers]
                settings |= sheet._asdict()
            counts, dot_area = dot_counts(driver.comm, layers, request.dots, sheet)
            relaxation = _prepared(driver, request, layers, counts) if any(counts) else None
            if not request.has_finish:
                layers.clear()
        points = driver.backend.xp.empty((0, 2))
        psnr = None
        if relaxation:
            backend_used = relaxation.backend
            points = relaxation.run(checkpoint or Checkpoints()) * backend_used.asarray(relaxation.together.scale)
            points = backend_used.xp.minimum(points, backend_used.asarray(size, float))
            if request.has_finish:
                points, psnr = _finish(driver.on_host(), request, layers, counts, to_host(points))
        return Stipples(
            points=like_input(points, image),
            size=size,
            count=sum(counts),
            dot_area=dot_area,
            iterations=request.scheme.iterations if relaxation else 0,
            psnr=psnr,
            inks=like_input(_inks_of_own_dots(driver, counts), image) if color else None,
            parameters=settings,
            domain=upright_domain((0, 0), size),
            ranks=driver.comm.size,
        )


def sample_density(density: ArrayLike, count: int, *, seed: int = 0, comm: Comm | None = None) -> Stipples:
    """Blue noise: `count` points in proportion to an array of values from 0 up.

    Examples
    --------
    >>> hp.sample_density(np.full((8, 8), 30.0), 16).points.shape
    (16, 2)
    """
    values = np.asarray(density, float)
    return stipple(values / values.max(), dots=count, invert=True, seed=seed, comm=comm)


def _inks_of_own_dots(driver: Driver, counts: list[int]) -> np.ndarray:
    own = driver.comm.share(sum(counts))
    return np.searchsorted(np.cumsum(counts), np.arange(own.start, own.stop), "right").astype(np.uint8)


def _prepared(driver: Driver, request: HalftoneRequest, layers: list[np.ndarray], counts: list[int]) -> Relaxation:
    """Inks with no dots take no part."""
    layers = list(itertools.compress(layers, counts))
    counts = [count for count in counts if count]
    total = layers[0] if len(layers) == 1 else np.sum(layers, axis=0)
    estimate = planned_bytes(driver.comm, total, sum(counts)) * (1 + _MEMORY_FOR_EACH_INK * (len(layers) - 1))
    what, remedy = f"a halftone of {sum(counts)} dots", "ask for fewer dots or use a smaller image"
    driver = plan_memory(driver, estimate, sum(counts), what, remedy, block_points=UNBOUNDED_BLOCKS).applied_to(driver)
    inks, together = canvases(driver.on_host(), layers, total, counts, False)
    return Relaxation(driver, inks, together, request)


def _finish(
    host: Driver, request: HalftoneRequest, layers: list[np.ndarray], counts: list[int], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Dithers the dots or puts them in a plotter's order, in place, and scores them, ink by ink."""
    from hpcparticles.jobs.halftone.dither import onto_pixels
    from hpcparticles.jobs.halftone.quality import psnr_against

    comm = host.comm
    bounds = even_bounds(sum(counts), comm.size)
    firsts = np.cumsum([0, *counts])
    by_ink = np.split(points, np.maximum(firsts[1:-1] - bounds[comm.rank], 0))
    scores = []
    for layer, own, first in itertools.compress(zip(layers, by_ink, firsts), counts):
        if request.dither or request.plotted:
            with host.monitor.phase("dither" if request.dither else "order"):
                own = onto_pixels(host, own, layer) if request.dither else _in_tour(comm.gather_rows(own))
                rows = first + comm.bounds(len(own))[comm.rank] + np.arange(len(own))
                place_rows(host, rows, bounds, [(own, points)])
        if request.quality:
            scores.append([(sigma, psnr_against(host, layer, own, sigma)) for sigma in _SCORED_BLURS])
    return points, np.min(scores, axis=0) if scores else None


def _in_tour(points: np.ndarray) -> np.ndarray:
    return points[short_tour(points)]
