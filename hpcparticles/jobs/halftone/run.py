"""The halftone job."""

from __future__ import annotations

import itertools
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input, to_host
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


@collective()
def stipple(
    image: ArrayLike,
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
    """Dots that repel each other and are drawn to the darkness of a gray image, in which 0 is black and 1 white.

    There is one for each unit of darkness unless `dots` is given, and none on a white image. `step` is "momentum"
    or the paper's "plain". `jitter`, up to 1, breaks up the hexagonal patches of flat tones. With `color`, "cmy" or
    "cmyk", the image has red, green and blue last. `invert` takes its negative, a `gamma` over 1 lightens it, and
    darkness under `cutoff` is left blank.

    For a plotter, a `page` such as "A4" or "300x200mm" and a `pen` such as "0.5mm" decide the number of dots, which
    then come in an order with short travel. `dither` puts the dots on distinct pixels, and `quality` measures the
    PSNR. Every rank passes the whole image, which may be a memory map, and keeps only its own strip. A plotter's dots
    are put in order on rank 0.
    """
    with Driver.running(comm, backend, threads, blocks, sample=image) as driver:
        plotted = (page, pen, margin) != (None,) * 3
        request = HalftoneRequest.of(step, iterations, seed, summation, jitter, dots, dither, quality, plotted)
        settings = request.parameters | {
            "step": step,
            "color": color,
            "invert": bool(invert),
            "gamma": gamma,
            "cutoff": cutoff,
        }
        with driver.phase("start"):
            slab = ImageSlab.of(driver.comm, image, color is not None)
            layers = ink_layers(slab, color, invert, gamma, cutoff)
            size = slab.shape[1], slab.shape[0]
            sheet = Sheet.of(page, pen, margin, size) if plotted else None
            layers = [with_overlap(layer, request.jitter) for layer in layers] if sheet else layers
            settings |= sheet._asdict() if sheet else {}
            counts, dot_area = dot_counts(driver.comm, layers, request.dots, sheet)
            own = driver.comm.share(count := sum(counts))
            inks = (
                np.searchsorted(np.cumsum(counts), np.arange(own.start, own.stop), "right").astype(np.uint8)
                if color
                else None
            )
            relaxation = _prepared(driver, request, layers, counts) if count else None
            layers = layers if dither or quality or plotted else []
        points, psnr = driver.backend.xp.empty((0, 2)), None
        if relaxation:
            points = relaxation.run(checkpoint or Checkpoints()) * driver.backend.asarray(relaxation.together.scale)
            points = driver.backend.xp.minimum(points, driver.backend.asarray(size, float))
            if dither or quality or plotted:
                points, psnr = _finish(driver, request, layers, counts, points)
        figures = count, dot_area, request.scheme.iterations * bool(count), psnr
        return Stipples(
            like_input(points, image),
            size,
            *figures,
            like_input(inks, image),
            parameters=settings,
            domain=upright_domain((0, 0), size),
            ranks=driver.comm.size,
        )


def _prepared(driver: Driver, request: HalftoneRequest, layers: list[np.ndarray], counts: list[int]) -> Relaxation:
    layers, counts = [layer for layer, count in zip(layers, counts) if count], list(filter(None, counts))
    total = layers[0] if len(layers) == 1 else np.sum(layers, axis=0)
    need = planned_bytes(driver.comm, total, sum(counts)) * (1 + 0.15 * (len(layers) - 1))
    what, remedy = f"a halftone of {sum(counts)} dots", "ask for fewer dots or use a smaller image"
    driver = plan_memory(driver, need, sum(counts), what, remedy, block_points=UNBOUNDED_BLOCKS).applied_to(driver)
    return Relaxation(
        driver,
        *canvases(driver.on_host(), layers, total, counts),
        request.scheme,
        request.jitter,
        request.seed,
        request.summation,
    )


def _finish(
    driver: Driver,
    request: HalftoneRequest,
    layers: list[np.ndarray],
    counts: list[int],
    points: Array,
) -> tuple[Array, np.ndarray | None]:
    """Dithers the dots or puts them in a plotter's order, and scores them, ink by ink."""
    from hpcparticles.jobs.halftone.dither import onto_pixels
    from hpcparticles.jobs.halftone.quality import psnr_against

    host, comm, scores = driver.on_host(), driver.comm, []
    finished, bounds, firsts = to_host(points), even_bounds(sum(counts), comm.size), np.cumsum([0, *counts])
    by_ink = np.split(finished, np.maximum(firsts[1:-1] - bounds[comm.rank], 0))
    for layer, own, first in itertools.compress(zip(layers, by_ink, firsts), counts):
        if request.dither or request.plotted:
            with driver.monitor.phase("dither" if request.dither else "order"):
                own = onto_pixels(host, own, layer) if request.dither else _in_tour(comm.gather_rows(own))
                rows = first + comm.bounds(len(own))[comm.rank] + np.arange(len(own))
                place_rows(host, rows, bounds, [(own, finished)])
        if request.quality:
            scores.append([(sigma, psnr_against(host, layer, own, sigma)) for sigma in (1, 2, 3)])
    return driver.backend.asarray(finished), np.min(scores, axis=0) if scores else None


def _in_tour(points: np.ndarray) -> np.ndarray:
    return points[short_tour(points)]
