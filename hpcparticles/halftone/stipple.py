"""The halftone job."""

from __future__ import annotations

import functools
import math
import zlib
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.errors import InputError, one_of, seed_number, whole_number
from hpcparticles.halftone.canvas import Attraction, Canvas, darkness_of, planned_bytes
from hpcparticles.halftone.repulsion import DEFAULT_TOLERANCE, SUMMATIONS, ForceSum, Summation
from hpcparticles.hints import BackendName, Comm, Setting
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.migration import Residents, migrate
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import Checkpoints, State
from hpcparticles.parallel.route import Route, fetch_rows, place_rows
from hpcparticles.result import Result

_SHAKE_INTERVAL = 10


class _Scheme(NamedTuple):
    iterations: int
    time: float
    momentum: float
    shake: float  # the first jolts' greatest length, in dot spacings


SCHEMES = {"momentum": _Scheme(100, 0.15, 0.8, 0.5), "plain": _Scheme(200, 0.1, 0.0, 0.3)}


class _Step(NamedTuple):
    size: np.ndarray
    charge: float
    time: float
    momentum: float
    longest: float
    shake: float
    seed: int
    number: int


@dataclass(frozen=True, repr=False)
class Stipples(Result):
    """This rank's share of the `count` dots, as x and y in pixels. Each stands for `dot_area` black pixels.

    `psnr`, if it was measured, has rows of a blur's σ and the PSNR in dB.
    """

    kind = "halftone"
    points: Array
    size: tuple[int, int]
    count: int
    dot_area: float
    iterations: int
    psnr: np.ndarray | None = None

    def _summary(self) -> str:
        return f"{self.count} dots on {self.size[0]} × {self.size[1]} pixels"


@collective
def stipple(
    image: ArrayLike,
    *,
    dots: int | None = None,
    iterations: int | None = None,
    seed: int = 0,
    step: Literal["momentum", "plain"] = "momentum",
    summation: Summation = "auto",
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
    or the paper's "plain". `dither` puts the dots on distinct pixels, and `quality` measures the PSNR; both
    gather the dots on rank 0. Every rank passes the whole image.
    """
    with Driver.running(comm, backend, threads, blocks, sample=image) as driver:
        scheme, seed = SCHEMES[one_of("step", step, SCHEMES)], seed_number(seed)
        one_of("summation", summation, SUMMATIONS)
        if iterations is not None:
            scheme = scheme._replace(iterations=whole_number("iterations", iterations, 0))
        if dither and dots is not None:
            raise InputError("dither makes one dot for each unit of darkness, so it does not go with dots")
        settings: dict[str, Setting] = {"seed": seed, "step": step, "summation": summation, "dither": bool(dither)}
        ranks = driver.comm.size
        with driver.phase("start"):
            darkness = darkness_of(image)
            size, total = (darkness.shape[1], darkness.shape[0]), float(darkness.sum(dtype=float))
            count = round(total) if dots is None else whole_number("dots", dots, 0) * (total > 0)
            if count == 0:
                return Stipples(like_input(np.empty((0, 2)), image), size, 0, 0.0, 0, parameters=settings, ranks=ranks)
            need = planned_bytes(darkness, count, driver.comm.size)
            driver.require_memory(need, f"a halftone of {count} dots", "ask for fewer dots or use a smaller image")
            canvas = Canvas(darkness, count)
            del darkness
        points = _relax(driver, canvas, scheme, seed, summation, checkpoint or Checkpoints()) * driver.backend.asarray(
            canvas.scale
        )
        points = driver.backend.xp.minimum(points, driver.backend.asarray(size, float))
        points, psnr = _finish(driver, image, points, dither, quality)
        return Stipples(
            like_input(points, image),
            size,
            count,
            total / count,
            scheme.iterations,
            psnr,
            parameters=settings,
            ranks=ranks,
        )


def _finish(
    driver: Driver, image: ArrayLike, points: Array, dither: bool, quality: bool
) -> tuple[Array, np.ndarray | None]:
    """The steps that need all the dots in one place."""
    if not (dither or quality):
        return points, None
    from hpcparticles.halftone.dither import onto_pixels
    from hpcparticles.halftone.quality import blurred_psnr

    gathered, psnr = driver.comm.gather_rows(points), None
    if dither:
        with driver.phase("dither"):
            gathered = onto_pixels(gathered, darkness_of(image)) if len(gathered) else gathered
        share, bounds = driver.comm.share(driver.comm.sum(len(gathered))), driver.comm.bounds(len(gathered))
        points = fetch_rows(
            driver, driver.backend.xp.arange(share.start, share.stop), bounds, driver.backend.asarray(gathered)
        )
    if quality and len(gathered):
        psnr = np.array([(sigma, blurred_psnr(image, gathered, sigma)) for sigma in (1, 2, 3)])
    return points, driver.comm.broadcast(psnr)


def _relax(
    driver: Driver, canvas: Canvas, scheme: _Scheme, seed: int, summation: str, checkpoints: Checkpoints
) -> Array:
    with driver.phase("start"):
        forces = ForceSum(driver, canvas.box, canvas.dots, DEFAULT_TOLERANCE, summation, canvas.crowding)
        backend = driver.backend
        settings = {"image": zlib.crc32(canvas.darkness.data), "size": canvas.box.size.tolist()}
        settings |= {"dots": canvas.dots, "seed": seed, **scheme._asdict()}
        state = checkpoints.restore("halftone", settings) or _first_state(driver, canvas, seed)
        rows, first = {name: backend.asarray(column) for name, column in state.rows.items()}, state.notes["iteration"]
        partition = Partition.balance(driver.comm, backend, driver.block_count, rows["points"], work_at=canvas.work_at)
        route = Route.by_position(driver, partition, rows["points"])
        tables = [Residents(backend, dict(zip(rows, parts))) for parts in zip(*map(route.send, rows.values()))]
        nothing = {name: column[:0].copy() for name, column in rows.items()}
        del state, rows, route
        attractions = canvas.attraction(driver, partition)

    def move(step: _Step, attraction: Attraction, repulsion: Array, table: Residents) -> None:
        columns = table["ids"], table["points"], table["velocities"]
        backend.launch("halftone.move_dots", len(repulsion), step, attraction, repulsion, *columns)

    def own(name: str) -> Array:
        return backend.join([table[name] for table in tables] or [nothing[name]])

    for number in range(first + 1, scheme.iterations + 1):
        forces.shift_mesh(number)
        repulsions = forces.in_blocks(partition, [table["points"] for table in tables])
        with driver.phase("move"):
            driver.map(functools.partial(move, _step(canvas, scheme, seed, number)), attractions, repulsions, tables)
        with driver.phase("migrate"):
            migrate(driver, partition, tables)
        driver.progress(number / scheme.iterations)
        if number < scheme.iterations and checkpoints.due():
            checkpoints.save(State({name: own(name) for name in nothing}, {"iteration": number}))

    share = driver.comm.share(canvas.dots)
    points = backend.xp.empty((share.stop - share.start, 2))
    place_rows(driver, own("ids"), even_bounds(canvas.dots, driver.comm.size), [(own("points"), points)])
    return points


def _step(canvas: Canvas, scheme: _Scheme, seed: int, number: int) -> _Step:
    spacing = math.sqrt(canvas.charge)
    fading = max(1 - number / (0.6 * scheme.iterations), 0) * (number % _SHAKE_INTERVAL == 0)
    shake = scheme.shake * spacing * fading
    return _Step(canvas.box.size, canvas.charge, scheme.time, scheme.momentum, spacing, shake, seed, number)


def _first_state(driver: Driver, canvas: Canvas, seed: int) -> State:
    own = driver.comm.share(canvas.dots)
    points = canvas.first_positions(own, seed, driver.backend.threads)
    return State(
        {"ids": np.arange(own.start, own.stop), "points": points, "velocities": np.zeros_like(points)}, {"iteration": 0}
    )
