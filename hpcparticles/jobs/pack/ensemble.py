"""The runs of one request. All ranks share each large one. Small ones are dealt whole to ranks and threads."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.adsorption import Adsorption, Setup
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.measurements import Gauge, Measured
from hpcparticles.jobs.pack.request import PackRequest
from hpcparticles.jobs.pack.voxels import HEADERS
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import Checkpoints, State

_HORIZON_GROWTH = 4  # after a dilute run has fallen short of its goal


class LastRun(NamedTuple):
    poses: Array
    counts: np.ndarray
    history: list[list[float]]


class _Batch(NamedTuple):
    measured: Measured
    endings: set[str]
    last: LastRun | None  # if it has the request's last seed


class Ledger:
    """What is finished, which checkpoints keep: the rows of a sweep, and the runs of its next value."""

    def __init__(self, checkpoints: Checkpoints, sweep: object, values: int) -> None:
        self._checkpoints, self._sweep, self._values = checkpoints, sweep, values
        self._saved = checkpoints.finished_runs("pack")
        self.rows: list[dict[str, float]] = []
        self.batches: list[Measured] = []
        for entry in self._saved:
            if isinstance(entry, list):  # some checkpoints have one for each run, with as much as was measured then
                pairs = zip(("coverage", "saturated", "growth", "g"), entry)
                self.batches.append({name: np.array([values]) for name, values in pairs if values is not None})
            elif "row" in entry:
                self.rows.append(entry["row"])
            else:
                self.batches.append({name: np.array(values) for name, values in entry.items()})

    @property
    def runs(self) -> int:
        return sum(len(batch["coverage"]) for batch in self.batches)

    def progress(self, of_this_value: float) -> float:
        return (len(self.rows) + of_this_value) / self._values

    def restore(self, settings: dict[str, Any]) -> State | None:
        """The run that was under way, if any."""
        state = self._checkpoints.restore("pack", settings | {"sweep": self._sweep})
        return state if state and state.rows else None

    def save_if_due(self, run: Adsorption | None) -> None:
        if self._checkpoints.due():
            self._saved[:] = [{"row": row} for row in self.rows]
            self._saved += [{name: values.tolist() for name, values in batch.items()} for batch in self.batches]
            self._checkpoints.save(run.state() if run else State({}, {}))


class Ensemble:
    def __init__(self, driver: Driver, request: PackRequest, ledger: Ledger) -> None:
        self.request, self.ledger = request, ledger
        self.driver, self._dealing = request.planned(driver)
        is_lone = self._dealing is not None or self.driver.block_count == 1
        self.geometry = Geometry(self.driver.backend, request.mixture, request.box, request.dilution, is_lone)
        self.gauge = Gauge(self.geometry, request.goal, request.shapes) if len(request.seeds) > 1 else None
        self.endings: set[str] = set()  # why some runs could not go on

    def _setup(self, driver: Driver) -> Setup:
        partition = Partition.even(driver.comm, driver.backend, driver.block_count, self.request.box)
        return Setup(driver, self.geometry, partition, self.request.rules, self.request.goal)

    def finish(self) -> LastRun:
        """Enters the remaining runs in the ledger, and returns this rank's share of the last."""
        shared = None if self._dealing else self._setup(self.driver)
        done = self.ledger.runs
        while True:
            seeds = self.request.seeds[done:]
            state = self.ledger.restore(self.request.settings(seeds[0]))
            if shared:
                batches = [self._batch(shared, seeds[:1], state, self.ledger)]
            elif self._dealing:
                self.ledger.save_if_due(None)  # a small run that was under way starts again
                with self.driver.phase("runs"):
                    self.driver.progress(self.ledger.progress(done / len(self.request.seeds)))
                    batches = self._dealt(seeds, *self._dealing)
            for batch in batches:
                self.ledger.batches.append(batch.measured)
                self.endings |= batch.endings
                done += len(batch.measured["coverage"])
            if last := batches[-1].last:
                return last

    def _dealt(self, seeds: range, threads: int, runs_each: int) -> list[_Batch]:
        """As many of the seeds as all threads can take at once."""
        driver, comm = self.driver, self.driver.comm
        turns = math.ceil(len(seeds) / (comm.size * threads * runs_each))
        own = seeds[comm.share(math.ceil(len(seeds) / turns))]
        bounds = even_bounds(len(own), driver.backend.threads)
        parts = [own[start:stop] for start, stop in itertools.pairwise(bounds) if stop > start]

        def alone(part: range) -> _Batch:
            batch = self._batch(self._setup(driver.alone()), part, None, None)
            return batch._replace(last=batch.last and batch.last._replace(poses=to_host(batch.last.poses)))

        batches = list(itertools.chain.from_iterable(comm.allgather(driver.backend.side_by_side(alone, parts))))
        if last := batches[-1].last:
            share = driver.backend.asarray(last.poses[comm.share(len(last.poses))])
            batches[-1] = batches[-1]._replace(last=last._replace(poses=share))
        return batches

    def _adsorb(self, setup: Setup, seeds: range, state: State | None, ledger: Ledger | None) -> Adsorption:
        horizon = self.request.horizon
        while True:
            with setup.driver.phase("start"):
                run = Adsorption(setup, seeds, horizon, state)
            while not (run.is_done or run.is_cut_short):
                run.advance()
                if ledger and not (run.is_done or run.is_cut_short):
                    ledger.save_if_due(run)
                    setup.driver.progress(run.progress)
            if run.is_done:
                return run
            horizon *= _HORIZON_GROWTH

    def _batch(self, setup: Setup, seeds: range, state: State | None, ledger: Ledger | None) -> _Batch:
        run = self._adsorb(setup, seeds, state, ledger)
        with setup.driver.phase("sort"):
            poses, counts = run.arrivals()
        is_whole = (counts == run.pace.shapes).all(axis=1)
        measured = {
            "coverage": np.array([math.fsum(each) for each in (counts * run.mixture.areas).tolist()])
            / run.box.size.prod(),
            "saturated": is_whole & ~run.voxel_counts.any(axis=1),
            "counts": counts,
        }
        if self.gauge:
            with setup.driver.phase("statistics"):
                measured |= self.gauge.measure(run, poses, counts)
        last = None
        if seeds[-1] == self.request.seeds[-1]:
            own = poses if run.runs == 1 else poses[poses[:, HEADERS.POSE_RUN] == run.runs - 1]
            last = LastRun(own, counts[-1], run.history)
        return _Batch(measured, set(run.endings.values()), last)
