"""The motion of the dots, from their first positions to rest."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.halftone.canvas import Attraction, Canvas, mixed
from hpcparticles.jobs.halftone.force_sum import DEFAULT_TOLERANCE, Accuracy, ForceSum
from hpcparticles.jobs.halftone.start import first_positions
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.migration import MigratingRows, migrate
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import Checkpoints, State
from hpcparticles.parallel.route import Route, place_rows
from hpcparticles.parallel.summaries import crc32_of

_SHAKE_INTERVAL = 10


class Scheme(NamedTuple):
    iterations: int
    time: float
    momentum: float
    shake: float  # the first jolts' greatest length, in dot spacings


SCHEMES = {"momentum": Scheme(100, 0.15, 0.8, 0.5), "plain": Scheme(200, 0.1, 0.0, 0.3)}


class _Step(NamedTuple):
    size: np.ndarray
    charge: float
    time: float
    momentum: float
    longest: float
    shake: float
    jitter: float
    steps_left: int
    seed: int
    number: int


class Relaxation:
    """Dots are numbered ink after ink. `tables` has each ink's, for each local block."""

    def __init__(
        self,
        driver: Driver,
        inks: list[Canvas],
        together: Canvas,
        scheme: Scheme,
        jitter: float,
        seed: int,
        summation: str,
    ) -> None:
        self.driver, self.inks, self.together = driver, inks, together
        self.scheme, self.jitter, self.seed = scheme, jitter, seed
        self.bounds = [0, *itertools.accumulate(ink.dots for ink in inks)]
        self.sums = [
            ForceSum(
                driver,
                each.box,
                each.dots,
                Accuracy.for_even_dots(each.dots, DEFAULT_TOLERANCE, summation),
                each.crowding,
            )
            for each in inks + [together] * (len(inks) > 1)
        ]
        self.backend = driver.backend  # which the plans have chosen

    def run(self, checkpoints: Checkpoints) -> Array:
        """This rank's even share of the dots, in the canvas."""
        driver, together, iterations = self.driver, self.together, self.scheme.iterations
        with driver.phase("start"):
            settings = {"image": crc32_of(driver.comm, together.darkness), "size": together.box.size.tolist()}
            settings |= {
                "dots": together.dots,
                "seed": self.seed,
                **self.scheme._asdict(),
                "jitter": self.jitter or None,
            }
            settings["inks"] = self.bounds if len(self.inks) > 1 else None
            first = self._start(checkpoints.restore("halftone", settings) or self._first_state())
            attractions = [ink.attraction(driver, self.partition, together) for ink in self.inks]
        for number in range(first + 1, iterations + 1):
            move = functools.partial(self._move, self._step(number))
            for tables, pulls, pushes in zip(self.tables, attractions, self._repulsions(number)):
                with driver.phase("move"):
                    driver.map(move, pulls, pushes, tables)
                with driver.phase("migrate"):
                    migrate(driver, self.partition, tables)
            driver.progress(number / iterations)
            if number < iterations and checkpoints.due():
                checkpoints.save(State({name: self._own(name) for name in self._nothing}, {"iteration": number}))

        share = driver.comm.share(together.dots)
        points = self.backend.xp.empty((share.stop - share.start, 2))
        place_rows(
            driver, self._own("ids"), even_bounds(together.dots, driver.comm.size), [(self._own("points"), points)]
        )
        return points

    def _first_state(self) -> State:
        parts = [first_positions(ink, self.seed, number) for number, ink in enumerate(self.inks)]
        ids = np.concatenate([own + start for (own, _), start in zip(parts, self.bounds)])
        points = self.together.host.backend.join([points for _, points in parts])
        return State({"ids": ids, "points": points, "velocities": np.zeros_like(points)}, {"iteration": 0})

    def _start(self, state: State) -> int:
        driver, backend = self.driver, self.backend
        rows = {name: backend.asarray(column) for name, column in state.rows.items()}
        self.partition = Partition.balance(
            driver.comm, backend, driver.block_count, rows["points"], work_at=self.together.work_at
        )
        self._nothing, self.tables = {name: column[:0].copy() for name, column in rows.items()}, []
        for start, stop in itertools.pairwise(self.bounds):
            chosen = slice(None) if len(self.inks) == 1 else (rows["ids"] >= start) & (rows["ids"] < stop)
            own = {name: column[chosen] for name, column in rows.items()}
            route = Route.by_position(driver, self.partition, own["points"])
            self.tables.append(
                [MigratingRows(backend, dict(zip(own, parts))) for parts in zip(*map(route.send, own.values()))]
            )
        return state.notes["iteration"]

    def _own(self, name: str) -> Array:
        return self.backend.join([table[name] for tables in self.tables for table in tables] or [self._nothing[name]])

    def _repulsions(self, number: int) -> list[list[Array]]:
        points = [[table["points"] for table in tables] for tables in self.tables]
        points += [[self.backend.join(parts) for parts in zip(*points)]] if len(self.inks) > 1 else []
        forces = []
        for force_sum, own in zip(self.sums, points):
            force_sum.shift_mesh(number)
            forces.append(force_sum.in_blocks(self.partition, own))
        for block, shared in enumerate(forces.pop() if len(self.inks) > 1 else []):
            for own in forces:
                own[block], shared = mixed(own[block], shared[: len(own[block])]), shared[len(own[block]) :]
        return forces

    def _move(self, step: _Step, attraction: Attraction, repulsion: Array, table: MigratingRows) -> None:
        columns = table["ids"], table["points"], table["velocities"]
        self.backend.launch("halftone.move_dots", len(repulsion), step, attraction, repulsion, *columns)

    def _step(self, number: int) -> _Step:
        scheme, canvas = self.scheme, self.together
        spacing = math.sqrt(canvas.charge)
        fading = max(1 - number / (0.6 * scheme.iterations), 0) * (number % _SHAKE_INTERVAL == 0)
        motion = scheme.time, scheme.momentum, spacing, scheme.shake * spacing * fading
        return _Step(
            canvas.box.size, canvas.charge, *motion, self.jitter, scheme.iterations - number, self.seed, number
        )
