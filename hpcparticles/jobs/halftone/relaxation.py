"""The motion of the dots, from their first positions to rest."""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.errors import InputWarning
from hpcparticles.jobs.halftone.canvas import Attraction, Canvas, canvases, mixed, planned_bytes
from hpcparticles.jobs.halftone.fixed_sum import FixedPointSum
from hpcparticles.jobs.halftone.force_sum import DEFAULT_TOLERANCE, Accuracy, ForceSum
from hpcparticles.jobs.halftone.polish import Polish
from hpcparticles.jobs.halftone.request import SCHEMES, HalftoneRequest
from hpcparticles.jobs.halftone.start import first_positions
from hpcparticles.memory.plan import UNBOUNDED_BLOCKS, plan_memory
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.migration import MigratingRows, migrate
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import Checkpoints, State
from hpcparticles.parallel.route import Route, place_rows
from hpcparticles.parallel.summaries import crc32_of

_RELEASED_ITERATIONS = 100  # by which checkpoints know the default
_SHAKE_INTERVAL = 10  # in steps
_SHAKEN_SHARE = 0.6  # of the run, over which the jolts fade
_POLISHED_SHARE = 0.15  # of the run; more gains nothing at σ = 1
_LEAST_POLISHED_RUN = 25  # in steps; a shorter run needs them all to even out the tone
_MEMORY_FOR_EACH_INK = 0.15  # after the first, as a share of what one ink takes
_MOST_SINGLE_CUTOFF = 100  # in least spacings; single precision softens the force at that spacing by 0.3%


class _Step(NamedTuple):
    size: np.ndarray
    charge: float
    time: float
    momentum: float
    least_spacing: float
    shake: float
    jitter: float
    steps_left: int
    seed: int
    number: int
    periodic: bool


def _inks_with_dots(layers: list[np.ndarray], counts: list[int]) -> tuple[list[np.ndarray], np.ndarray, list[int]]:
    """Their layers, the sum of those, and their counts."""
    layers = list(itertools.compress(layers, counts))
    return layers, layers[0] if len(layers) == 1 else np.sum(layers, axis=0), [count for count in counts if count]


def picture_settings(host: Driver, layers: list[np.ndarray], counts: list[int]) -> dict[str, Any]:
    """By which a checkpoint knows a picture, if only some of its dots move."""
    return _canvas_settings(*canvases(host, *_inks_with_dots(layers, counts), False))


def _canvas_settings(inks: list[Canvas], together: Canvas) -> dict[str, Any]:
    comm, is_color = together.host.comm, len(inks) > 1
    return {
        "image": crc32_of(comm, together.darkness),
        "size": together.box.size.tolist(),
        "dots": together.dots,
        "inks": [0, *itertools.accumulate(ink.dots for ink in inks)] if is_color else None,
        "colors": [crc32_of(comm, ink.darkness) for ink in inks] if is_color else None,
    }


class Relaxation:
    """Dots are numbered ink after ink. `dots` has each ink's, for each local block."""

    def __init__(self, driver: Driver, inks: list[Canvas], together: Canvas, request: HalftoneRequest) -> None:
        self.driver, self.backend = driver, driver.backend
        self.inks, self.together = inks, together
        self.request = request
        self.is_color = len(inks) > 1
        self.bounds = [0, *itertools.accumulate(ink.dots for ink in inks)]
        self.ink_sums = [self._force_sum(ink) for ink in inks]
        self.joint_sum = self._force_sum(together) if self.is_color else None

    @classmethod
    def planned(
        cls,
        driver: Driver,
        request: HalftoneRequest,
        layers: list[np.ndarray],
        counts: list[int],
        periodic: bool = False,
    ) -> Relaxation:
        """From this rank's even share of each ink's rows. Inks with no dots take no part."""
        layers, total, counts = _inks_with_dots(layers, counts)
        estimate = planned_bytes(driver.comm, total, sum(counts)) * (1 + _MEMORY_FOR_EACH_INK * (len(layers) - 1))
        what, remedy = f"a halftone of {sum(counts)} dots", "ask for fewer dots or use a smaller image"
        plan = plan_memory(driver, estimate, sum(counts), what, remedy, block_points=UNBOUNDED_BLOCKS)
        driver = plan.applied_to(driver)
        return cls(driver, *canvases(driver.on_host(), layers, total, counts, periodic), request)

    def _force_sum(self, canvas: Canvas) -> ForceSum:
        accuracy = Accuracy.for_even_dots(canvas.dots, DEFAULT_TOLERANCE, self.request.summation)
        force_sum = FixedPointSum(self.driver, canvas.box, canvas.dots, accuracy, canvas.contrast)
        if accuracy.is_single and force_sum.cutoff > _MOST_SINGLE_CUTOFF * math.sqrt(canvas.charge):
            accuracy = accuracy._replace(is_single=False)
            return FixedPointSum(self.driver, canvas.box, canvas.dots, accuracy, canvas.contrast)
        return force_sum

    def run(self, checkpoints: Checkpoints, picture: dict[str, Any] | None = None) -> Array:
        """This rank's even share of the dots, in pixels of the image."""
        driver, iterations = self.driver, self.request.scheme.iterations
        with driver.phase("start"):
            state = self._restored(checkpoints, picture) or self._first_state()
            done = state.notes["iteration"]
            self._distribute(state)
            del state
            attractions = [ink.attraction(driver, self.partition, self.together) for ink in self.inks]
        polished = self._polishing_steps()
        polish = None
        for number in range(done + 1, iterations + 1):
            step = self._step(number)
            if number > iterations - polished:
                polish = polish or Polish(driver, self.together, self.partition)
                polish.move(step, attractions[0], self.dots[0])
            else:
                for dots, pulls, pushes in zip(self.dots, attractions, self._repulsions(number)):
                    with driver.phase("move"):
                        driver.map(functools.partial(self._move, step), pulls, pushes, dots)
            with driver.phase("migrate"):
                for dots in self.dots:
                    migrate(driver, self.partition, dots)
            driver.progress(number / iterations)
            if number < iterations and checkpoints.due():
                checkpoints.save(State({name: self._own(name) for name in self._no_rows}, {"iteration": number}))
        points = self._in_order() * self.backend.asarray(self.together.scale)
        return self.backend.xp.minimum(points, self.backend.asarray(self.together.image_size))

    def _polishing_steps(self) -> int:
        """Jitter has an end of its own, inks must keep off each other, and the plain step stays the paper's."""
        scheme = self.request.scheme
        if self.request.jitter or self.is_color or not scheme.momentum or scheme.iterations < _LEAST_POLISHED_RUN:
            return 0
        return round(_POLISHED_SHARE * scheme.iterations)

    def _restored(self, checkpoints: Checkpoints, picture: dict[str, Any] | None) -> State | None:
        """The settings are all that decides the result. The tone options act through the darkness."""
        comm, request = self.driver.comm, self.request
        is_default = request.scheme == SCHEMES["momentum"]
        settings = (picture or _canvas_settings(self.inks, self.together)) | {
            "seed": request.seed,
            **request.scheme._asdict(),
            "iterations": _RELEASED_ITERATIONS if is_default else request.scheme.iterations,
            "default_steps": is_default,
            "jitter": request.jitter or None,
            "summation": request.summation,
            "moving_dots": self.together.dots,
        }
        state = checkpoints.restore("halftone", settings)
        if state and comm.sum(len(state.rows["ids"])) != self.together.dots:
            if comm.rank == 0:
                message = "the checkpoint is of a release that also moved the dots on black, so the dither starts again"
                warnings.warn(message, InputWarning, stacklevel=2)
            return None
        return state

    def _first_state(self) -> State:
        parts = [first_positions(ink, self.request.seed, number) for number, ink in enumerate(self.inks)]
        ids = np.concatenate([own + start for (own, _), start in zip(parts, self.bounds)])
        points = self.together.host.backend.join([points for _, points in parts])
        return State({"ids": ids, "points": points, "velocities": np.zeros_like(points)}, {"iteration": 0})

    def _distribute(self, state: State) -> None:
        driver, backend = self.driver, self.backend
        rows = {name: backend.asarray(column) for name, column in state.rows.items()}
        self.partition = Partition.balance(
            driver.comm, backend, driver.block_count, rows["points"], work_at=self.together.work_at
        )
        self._no_rows = {name: column[:0].copy() for name, column in rows.items()}
        self.dots: list[list[MigratingRows]] = []
        for start, stop in itertools.pairwise(self.bounds):
            chosen = (rows["ids"] >= start) & (rows["ids"] < stop) if self.is_color else slice(None)
            own = {name: column[chosen] for name, column in rows.items()}
            route = Route.by_position(driver, self.partition, own["points"])
            by_block = zip(*map(route.send, own.values()))
            self.dots.append([MigratingRows(backend, dict(zip(own, columns))) for columns in by_block])

    def _own(self, name: str) -> Array:
        return self.backend.join([block[name] for ink in self.dots for block in ink] or [self._no_rows[name]])

    def _in_order(self) -> Array:
        comm, count = self.driver.comm, self.together.dots
        share = comm.share(count)
        points = self.backend.xp.empty((share.stop - share.start, 2))
        place_rows(self.driver, self._own("ids"), even_bounds(count, comm.size), [(self._own("points"), points)])
        return points

    def _repulsions(self, number: int) -> list[list[Array]]:
        """By ink and block."""

        def forces_of(force_sum: ForceSum, points: list[Array]) -> list[Array]:
            force_sum.shift_mesh(number)
            return force_sum.in_blocks(self.partition, points)

        points = [[block["points"] for block in ink] for ink in self.dots]
        forces = list(map(forces_of, self.ink_sums, points))
        if self.joint_sum is None:
            return forces
        all_inks = [self.backend.join(parts) for parts in zip(*points)]
        for block, joint in enumerate(forces_of(self.joint_sum, all_inks)):
            first = 0
            for ink in forces:
                stop = first + len(ink[block])
                ink[block] = mixed(ink[block], joint[first:stop])
                first = stop
        return forces

    def _move(self, step: _Step, attraction: Attraction, repulsion: Array, dots: MigratingRows) -> None:
        columns = dots["ids"], dots["points"], dots["velocities"]
        self.backend.launch("halftone.move_dots", len(repulsion), step, attraction, repulsion, *columns)
        dots["points"][...] = repulsion

    def _step(self, number: int) -> _Step:
        scheme, canvas = self.request.scheme, self.together
        spacing = math.sqrt(canvas.charge)
        fading = max(1 - number / (_SHAKEN_SHARE * scheme.iterations), 0)
        return _Step(
            size=canvas.box.size,
            charge=canvas.charge,
            time=scheme.time,
            momentum=scheme.momentum,
            least_spacing=spacing,
            shake=scheme.shake * spacing * fading if number % _SHAKE_INTERVAL == 0 else 0,
            jitter=self.request.jitter,
            steps_left=scheme.iterations - number,
            seed=self.request.seed,
            number=number,
            periodic=canvas.box.wraps,
        )
