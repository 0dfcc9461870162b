"""The pack job."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, like_input, to_host
from hpcparticles.data.domain import Domain
from hpcparticles.data.types import BackendName, Comm, Flags, Setting, Sizes
from hpcparticles.errors import InputError, InputWarning, positive_number, seed_number, whole_number
from hpcparticles.jobs.pack import statistics
from hpcparticles.jobs.pack.adsorption import PHASES, RECORD, Adsorption, Rules
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.mixture import Mixture, ShapeLike
from hpcparticles.jobs.pack.request import Goal, checked_goal, planned_driver, planned_rules
from hpcparticles.jobs.pack.result import Packing
from hpcparticles.jobs.pack.voxels import HEADERS
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import even_bounds
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.parallel.sorting import sorted_rows


class FinishedRun(NamedTuple):
    """A checkpoint keeps it as a list. A lone run has no curves."""

    coverage: float
    saturated: bool
    growth: list[float] | None = None
    correlation: list[float] | None = None


_MOST_RUNS = 10**6  # whose statistics every rank keeps


@collective()
def pack(
    shape: ShapeLike,
    size: Sizes,
    *,
    scales: Sizes | None = None,
    fractions: Sizes | None = None,
    periodic: Flags = True,
    coverage: float | None = None,
    time: float | None = None,
    seed: int = 0,
    batch: int | None = None,
    split_threshold: float | None = None,
    max_voxels: int | None = None,
    runs: int = 1,
    fit_from: float | None = None,
    checkpoint: Checkpoints | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Packing:
    """Adds shapes at random to a box until no more fit.

    Parameters
    ----------
    shape : str, array_like or list of them
        "disk", "dimer", "chain:K", "chain:K:SPACING", "sphere", or rows of x, y and radius. A list makes a mixture.
    size : float or sequence of floats
        Of the box, or of each of its axes.
    scales : sequence of floats, optional
        Of the shapes' lengths. Several make a mixture.
    fractions : sequence of floats, optional
        Of the attempts, for each kind of a mixture.
    periodic : bool or sequence of bools, default True
        The other axes have hard walls.
    coverage, time : float, optional
        At which the run ends early.
    seed : int, default 0
    batch : int, optional
        About how many candidates a round tries.
    split_threshold : float, optional
        Voxels split when less than this part of the candidates succeed.
    max_voxels : int, optional
        Bounds the memory, at 16 bytes each.
    runs : int, default 1
        They take the seeds from `seed` on. The result is the last one's, with the statistics of all.
    fit_from : float, optional
        The runs' exponent is fitted to the arrivals after this time, which by default follows from the data.
    checkpoint : Checkpoints, optional
    comm, backend, threads, blocks
        As for every job.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> disks = hp.pack("disk", 100)
    >>> disks.saturated, bool(0.53 < disks.coverage < 0.56)
    (True, True)
    """
    with Driver.running(comm, backend, threads, blocks, sample=shape) as driver:
        mixture = Mixture.parse(shape, scales, fractions)
        seed = seed_number(seed)
        box = mixture.container(size, periodic)
        goal = checked_goal(coverage, time)
        driver = planned_driver(driver, mixture, box)
        rules = planned_rules(mixture, box, batch, split_threshold, max_voxels)
        if fit_from is not None and positive_number("fit_from", fit_from) and runs == 1:
            raise InputError("fit_from applies to the exponent, which needs several runs")
        checkpoints = checkpoint or Checkpoints()
        finished = checkpoints.finished_runs("pack")
        if len(finished) >= whole_number("runs", runs, 1, _MOST_RUNS):
            raise InputError(f"the checkpoint is past {runs} runs; remove it or ask for more")

        geometry = Geometry(driver.backend, mixture, box, is_lone=driver.block_count == 1)
        partition = Partition.even(driver.comm, driver.backend, driver.block_count, box)
        while len(finished) < runs:
            run = _adsorb(driver, geometry, partition, seed + len(finished), rules, goal, checkpoints)
            with driver.phase("sort"):
                poses, counts = _arrivals(run, goal)
            last = _finished(run, poses, counts, with_curves=runs > 1)
            finished.append(list(last))
        if last.saturated and last.coverage < goal.coverage < math.inf and driver.comm.rank == 0:
            message = f"a coverage of {coverage} cannot be reached: the packing saturates at {last.coverage:.6f}"
            warnings.warn(message, InputWarning, stacklevel=3)

        parameters: dict[str, Setting] = {
            "batch": batch,
            "split_threshold": split_threshold,
            "max_voxels": max_voxels,
            "seed": run.seed,
            "runs": runs,
            "periodic": box.periodic,
            "stop_coverage": coverage,
            "stop_time": time,
            "shape": _name_of(shape),
        }
        kinds = disk_kinds = None
        if len(mixture.shapes) > 1:
            parameters |= {"fractions": mixture.fractions, "areas": mixture.areas, "counts": counts}
            kinds = like_input(poses[:, HEADERS.POSE_KIND].astype(np.int32), shape)
            disk_kinds = np.repeat(np.arange(len(mixture.shapes)), np.diff(mixture.starts))
        all_runs = [FinishedRun(*each) for each in finished]
        figures, curves = _statistics(geometry, all_runs, fit_from) if runs > 1 else ({}, {})
        columns = [*RECORD, *(f"{phase}_seconds" for phase in PHASES)]
        return Packing(
            domain=Domain(box),
            poses=like_input(poses[:, : HEADERS.POSE_TIME].copy(), shape),
            times=like_input(poses[:, HEADERS.POSE_TIME].copy(), shape),
            disks=mixture.disks,
            size=tuple(box.size.tolist()),
            area=mixture.area,
            count=int(counts.sum()),
            coverage=last.coverage,
            saturated=last.saturated,
            history={name: np.array(column) for name, column in zip(columns, zip(*run.history))},
            coverages=np.array([each.coverage for each in all_runs]),
            kinds=kinds,
            disk_kinds=disk_kinds,
            curves=curves,
            parameters=parameters | figures,
            ranks=driver.comm.size,
        )


def _name_of(shape: ShapeLike) -> str:
    names = shape if isinstance(shape, list | tuple) and isinstance(shape[0], str) else [shape]
    return ",".join(name if isinstance(name, str) else "disks" for name in names)


def _adsorb(
    driver: Driver,
    geometry: Geometry,
    partition: Partition,
    seed: int,
    rules: Rules,
    goal: Goal,
    checkpoints: Checkpoints,
) -> Adsorption:
    mixture, box = geometry.mixture, geometry.box
    several = len(mixture.shapes) > 1
    settings = {
        "disks": mixture.disks.tolist(),
        "size": box.size.tolist(),
        "seed": seed,
        "batch": rules.batch,
        "threshold": rules.thresholds[0],
        "thresholds": rules.thresholds,
        "max_voxels": rules.limit,
        "mixture": [mixture.starts.tolist(), mixture.fractions] if several else None,
        "walls": None if all(box.periodic) else box.periodic,
        "goal": None if goal.is_saturation else str(goal),
    }
    with driver.phase("start"):
        run = Adsorption(driver, geometry, partition, seed, rules, checkpoints.restore("pack", settings))
    while not run.saturated and run.coverage < goal.coverage and run.time < goal.time:
        if ending := run.advance():
            if driver.comm.rank == 0:
                warnings.warn(f"the packing is not saturated: {ending}", InputWarning, stacklevel=4)
            break
        if not run.saturated and checkpoints.due():
            checkpoints.save(run.state())
        driver.progress(run.progress)
    return run


def _arrivals(run: Adsorption, goal: Goal) -> tuple[Array, np.ndarray]:
    """This rank's share of the poses up to the goal, in order of arrival, and the number of each kind on all ranks."""
    comm, backend, xp = run.driver.comm, run.backend, run.backend.xp
    poses = run.poses()
    counts = np.array([kind.shapes for kind in run.kinds])
    keys = poses[:, HEADERS.POSE_TIME].copy(), poses[:, HEADERS.POSE_X].copy()
    poses = sorted_rows(run.driver, *keys, poses, even_bounds(int(counts.sum()), comm.size))
    if goal.is_saturation:
        return poses, counts
    kinds = poses[:, HEADERS.POSE_KIND].astype(np.int64)
    by_rank = np.array(comm.allgather(to_host(backend.bincount(kinds, len(counts)))))
    on_earlier_ranks = by_rank[: comm.rank].sum(axis=0).tolist()
    covered_before = xp.zeros(len(poses))
    for kind, area in enumerate(run.mixture.areas.tolist()):
        earlier_here = backend.offsets(kinds == kind)[:-1]
        covered_before += area * (earlier_here + on_earlier_ranks[kind])
    is_kept = (covered_before / run.geometry.volume < goal.coverage) & (poses[:, HEADERS.POSE_TIME] <= goal.time)
    count = int(is_kept.sum())
    return poses[:count], comm.sum(to_host(backend.bincount(kinds[:count], len(counts))))


def _finished(run: Adsorption, poses: Array, counts: np.ndarray, with_curves: bool) -> FinishedRun:
    coverage = math.fsum(counts * run.mixture.areas) / run.geometry.volume
    saturated = run.saturated and counts.tolist() == [kind.shapes for kind in run.kinds]
    if not with_curves:
        return FinishedRun(coverage, saturated)
    with run.driver.phase("statistics"):
        return FinishedRun(
            coverage, saturated, statistics.growth_of(run, poses), statistics.pair_correlation(run, poses)
        )


def _statistics(
    geometry: Geometry, runs: list[FinishedRun], fit_from: float | None
) -> tuple[dict[str, Setting], dict[str, np.ndarray]]:
    coverages = np.array([run.coverage for run in runs])
    growths = np.array([run.growth for run in runs if run.growth])  # a checkpoint may lack some
    correlations = np.array([run.correlation for run in runs if run.correlation])
    figures: dict[str, Setting] = {
        "saturated_runs": sum(run.saturated for run in runs),
        "coverage_mean": float(coverages.mean()),
        "coverage_error": float(coverages.std(ddof=1) / len(coverages) ** 0.5),
    }
    if all(run.saturated for run in runs):
        figures |= statistics.fitted_exponent(growths, fit_from)
    return figures, statistics.summarized(growths, correlations, statistics.pair_edges(geometry))
