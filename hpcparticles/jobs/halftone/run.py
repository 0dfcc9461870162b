"""The halftone job."""

from __future__ import annotations

import itertools
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from PIL.Image import Image

from hpcparticles.backend import Array, like_input, to_host
from hpcparticles.data.domain import upright_domain
from hpcparticles.data.types import BackendName, Comm, PathLike
from hpcparticles.inputs.images import ImageSlab
from hpcparticles.jobs.halftone.dot_sizes import DotSizes, values_under
from hpcparticles.jobs.halftone.force_sum import Summation
from hpcparticles.jobs.halftone.inking import Inking
from hpcparticles.jobs.halftone.plotter import Sheet, short_tour, without_crossings
from hpcparticles.jobs.halftone.relaxation import Relaxation, picture_settings
from hpcparticles.jobs.halftone.request import HalftoneRequest
from hpcparticles.jobs.halftone.result import Stipples
from hpcparticles.jobs.halftone.sampling import sample_density
from hpcparticles.jobs.halftone.tones import Color, ink_layers
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.parallel.route import place_rows

__all__ = ["sample_density", "stipple"]

_SCORED_BLURS = (1, 2, 3)  # σ in pixels


@collective()
def stipple(
    image: ArrayLike | Image | PathLike,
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
    dot_size: tuple[float | str, float | str] | None = None,
    tour: bool = False,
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
    image : array of shape (rows, columns), a Pillow image, or a picture's path
        Gray from 0 for black to 1 for white, or unsigned integers that span their type. With `color`, an array has red,
        green and blue last. Every rank passes all of it, which may be a memory map, and keeps only its own strip.
    dots : int, optional
        By default one for each unit of darkness. A white image gets none.
    iterations : int, optional
        By default 90 with momentum, and 200 with the plain step.
    seed : int, default 0
    step : "momentum" or "plain", default "momentum"
        The plain step is the paper's.
    summation : "auto", "fast" or "direct", default "auto"
        Of the forces between the dots.
    jitter : float, default 0
        Up to 1. It breaks up the hexagonal patches of flat tones.
    color : "cmy" or "cmyk", optional
    invert, gamma, cutoff : bool, default False; float, default 1; float, default 0
        In this order: the negative; a power that lightens if it is over 1; and the darkness under which no ink goes.
    page, pen, margin : str, optional
        For a plotter, such as "A4" or "300x200mm", and "0.5mm". They decide the number of dots, which then come in an
        order with short travel. Rank 0 finds that order.
    dot_size : (least, greatest), optional
        The diameters of the dots in white and in black: numbers of pixels, or lengths such as "0.3mm" with a `page`,
        which then needs no `pen`. They decide the number of dots, so that the tone is kept.
    tour : bool, default False
        Orders each ink's dots as one line that never crosses itself. They follow the square of the darkness, which
        gives that line the picture's tone. Rank 0 finds the order.
    dither : bool, default False
        Puts the dots on distinct pixels. Pure black and pure white stay as they are.
    quality : bool, default False
        Measures the PSNR.
    checkpoint : Checkpoint, optional
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Stipples
        This rank's share of the dots, with `radii` if there is a `dot_size`. They do not depend on ranks, blocks or
        threads.

    Raises
    ------
    InputError
        If a value lies outside black and white, or two options decide the same thing.

    References
    ----------
    Gwosdek, Schmaltz, Weickert and Teuber, Fast Electrostatic Halftoning (2011).

    Examples
    --------
    >>> hp.stipple(np.full((8, 8), 0.75)).points.shape
    (16, 2)
    """
    with Driver.running(comm, backend, threads, blocks, sample=image) as driver:
        has_page = any(each is not None for each in (page, pen, margin))
        request = HalftoneRequest.of(
            seed=seed,
            summation=summation,
            jitter=jitter,
            step=step,
            iterations=iterations,
            dots=dots,
            dither=dither,
            quality=quality,
            tour=tour,
            has_page=has_page,
            has_dot_size=dot_size is not None,
        )
        tones = {"color": color, "invert": bool(invert), "gamma": gamma, "cutoff": cutoff}
        settings = request.parameters | {"step": step} | tones
        host = driver.on_host()
        with driver.phase("start"):
            slab = ImageSlab.of(driver.comm, image, color is not None)
            layers = ink_layers(slab, color, invert, gamma, cutoff)
            size = slab.shape[1], slab.shape[0]
            sheet = Sheet.of(page, pen, margin, size, needs_pen=dot_size is None) if has_page else None
            sizes = None if dot_size is None else DotSizes.of(dot_size, sheet, size)
            if sheet:
                settings |= sheet._asdict()
            if sizes:
                settings["dot_size"] = tuple(sizes)
            inking = Inking.of(host, layers, request, sheet, sizes)
            del layers
            free, counts = _without_black(host, inking) if dither else (inking.densities, inking.counts)
            relaxation = Relaxation.planned(driver, request, free, counts) if any(counts) else None
            picture = None
            if checkpoint and relaxation and dither:
                picture = picture_settings(host, inking.densities, inking.counts)
            has_finish = dither or quality or tour or pen is not None or sizes
            if not has_finish:
                free.clear()
        points: Array = driver.backend.xp.empty((0, 2))
        if relaxation:
            points = relaxation.run(checkpoint or Checkpoints(), picture)
        radii, psnr = None, None
        if has_finish:
            by_ink = _by_ink(host, to_host(points), counts)
            points, radii, psnr = _finish(host, request, inking, by_ink, is_plotted=pen is not None)
        return Stipples(
            points=like_input(points, image),
            size=size,
            count=sum(inking.counts),
            dot_area=inking.dot_area,
            iterations=request.scheme.iterations if relaxation else 0,
            psnr=psnr,
            inks=like_input(_inks_of_own_dots(driver, inking.counts), image) if color else None,
            radii=None if radii is None else like_input(radii, image),
            parameters=settings,
            domain=upright_domain((0, 0), size),
            ranks=driver.comm.size,
        )


def _inks_of_own_dots(driver: Driver, counts: list[int]) -> np.ndarray:
    own = driver.comm.share(sum(counts))
    return np.searchsorted(np.cumsum(counts), np.arange(own.start, own.stop), "right").astype(np.uint8)


def _without_black(host: Driver, inking: Inking) -> tuple[list[np.ndarray], list[int]]:
    """In a dither a black pixel holds its dot from the start, and the two exert no force."""
    blacks = host.comm.sum(np.array([np.count_nonzero(layer >= 1) for layer in inking.densities]))
    return [np.where(layer >= 1, 0, layer) for layer in inking.densities], (inking.counts - blacks).tolist()


def _by_ink(host: Driver, points: np.ndarray, counts: list[int]) -> list[np.ndarray]:
    return np.split(points, np.maximum(np.cumsum(counts)[:-1] - host.comm.share(sum(counts)).start, 0))


def _finish(
    host: Driver, request: HalftoneRequest, inking: Inking, by_ink: list[np.ndarray], is_plotted: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Dithers the dots or puts them in a pen's order, and gives them with their radii and their scores."""
    from hpcparticles.jobs.halftone.dither import onto_pixels
    from hpcparticles.jobs.halftone.quality import psnr_against

    comm, counts = host.comm, inking.counts
    bounds = even_bounds(sum(counts), comm.size)
    points = np.empty((bounds[comm.rank + 1] - bounds[comm.rank], 2))
    scores = []
    for layer, own, first in itertools.compress(zip(inking.densities, by_ink, np.cumsum([0, *counts])), counts):
        if request.dither:
            with host.monitor.phase("dither"):
                own = onto_pixels(host, own, layer)
        elif request.tour or is_plotted:
            with host.monitor.phase("order"):
                own = comm.gather_rows(own)
                own = own[short_tour(own)]
                if request.tour:
                    own = without_crossings(own)
        place_rows(host, first + comm.bounds(len(own))[comm.rank] + np.arange(len(own)), bounds, [(own, points)])
        if request.quality:
            scores.append([(sigma, psnr_against(host, layer, own, sigma)) for sigma in _SCORED_BLURS])
    radii = None
    if inking.radii:
        pairs = zip(inking.radii, _by_ink(host, points, counts))
        radii = np.concatenate([values_under(host, rows, own) for rows, own in pairs])
    return points, radii, np.min(scores, axis=0) if scores else None
