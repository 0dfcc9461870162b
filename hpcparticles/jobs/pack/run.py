"""The pack job."""

from __future__ import annotations

import math
import warnings
from typing import Any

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
        mixture, seed = Mixture.parse(shape, scales, fractions), seed_number(seed)
        box, goal = mixture.container(size, periodic), checked_goal(coverage, time)
        driver = planned_driver(driver, mixture, box)
        rules = planned_rules(mixture, box, batch, split_threshold, max_voxels)
        if fit_from is not None and positive_number("fit_from", fit_from) and runs == 1:
            raise InputError("fit_from applies to the exponent, which needs several runs")
        checkpoints = checkpoint or Checkpoints()
        finished = checkpoints.finished_runs("pack")
        if len(finished) >= whole_number("runs", runs, 1):
            raise InputError(f"the checkpoint is past {runs} runs; remove it or ask for more")
        geometry = Geometry(driver.backend, mixture, box, is_lone=driver.block_count == 1)
        partition = Partition.even(driver.comm, driver.backend, driver.block_count, box)
        while len(finished) < runs:
            run = _adsorb(driver, geometry, partition, seed + len(finished), rules, goal, checkpoints)
            with driver.phase("sort"):
                poses, counts = _arrivals(run, goal)
                complete = counts.tolist() == [kind.shapes for kind in run.kinds]
                finished.append(
                    [math.fsum(counts * mixture.areas) / float(box.size.prod()), run.saturated and complete]
                )
            if runs > 1:
                with driver.phase("statistics"):
                    finished[-1] += [statistics.growth_of(run, poses), statistics.pair_correlation(run, poses)]
        if finished[-1][0] < goal.coverage < math.inf and finished[-1][1] and driver.comm.rank == 0:
            message = f"a coverage of {coverage} cannot be reached: the packing saturates at {finished[-1][0]:.6f}"
            warnings.warn(message, InputWarning, stacklevel=3)

        several = len(mixture.shapes) > 1
        names = shape if isinstance(shape, list | tuple) and isinstance(shape[0], str) else [shape]
        parameters: dict[str, Setting] = {"batch": batch, "split_threshold": split_threshold, "max_voxels": max_voxels}
        parameters |= {
            "seed": run.seed,
            "runs": runs,
            "periodic": box.periodic,
            "stop_coverage": coverage,
            "stop_time": time,
        }
        parameters["shape"] = ",".join(name if isinstance(name, str) else "disks" for name in names)
        parameters |= {"fractions": mixture.fractions, "areas": mixture.areas, "counts": counts} if several else {}
        figures, curves = _statistics(run, finished, fit_from) if runs > 1 else ({}, {})
        columns = [*RECORD, *(f"{phase}_seconds" for phase in PHASES)]
        return Packing(
            domain=Domain(box),
            poses=like_input(poses[:, : HEADERS.POSE_TIME].copy(), shape),
            times=like_input(poses[:, HEADERS.POSE_TIME].copy(), shape),
            disks=mixture.disks,
            size=tuple(box.size.tolist()),
            area=mixture.area,
            count=int(counts.sum()),
            coverage=finished[-1][0],
            saturated=finished[-1][1],
            history={name: np.array(column) for name, column in zip(columns, zip(*run.history))},
            coverages=np.array([each[0] for each in finished]),
            kinds=like_input(poses[:, HEADERS.POSE_KIND].astype(np.int32), shape) if several else None,
            disk_kinds=np.repeat(np.arange(len(mixture.shapes)), np.diff(mixture.starts)) if several else None,
            curves=curves,
            parameters=parameters | figures,
            ranks=driver.comm.size,
        )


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
        "goal": None if min(goal) == math.inf else str(goal),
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
    comm, backend, poses, counts = (
        run.driver.comm,
        run.backend,
        run.poses(),
        np.array([kind.shapes for kind in run.kinds]),
    )
    bounds = even_bounds(int(counts.sum()), comm.size)
    poses = sorted_rows(run.driver, poses[:, HEADERS.POSE_TIME].copy(), poses[:, HEADERS.POSE_X].copy(), poses, bounds)
    if min(goal) == math.inf:
        return poses, counts
    kinds, covered = poses[:, HEADERS.POSE_KIND].astype(np.int64), backend.xp.zeros(len(poses))
    earlier = np.sum([0 * counts, *comm.allgather(to_host(backend.bincount(kinds, len(counts))))[: comm.rank]], axis=0)
    for kind, area in enumerate(run.mixture.areas.tolist()):
        covered += area * (backend.xp.cumsum(kinds == kind) - (kinds == kind) + int(earlier[kind]))
    count = int(
        ((covered / float(run.box.size.prod()) < goal.coverage) & (poses[:, HEADERS.POSE_TIME] <= goal.time)).sum()
    )
    return poses[:count], comm.sum(to_host(backend.bincount(kinds[:count], len(counts))))


def _statistics(
    run: Adsorption, finished: list[Any], fit_from: float | None
) -> tuple[dict[str, Setting], dict[str, np.ndarray]]:
    coverages, saturated = (np.array([each[column] for each in finished]) for column in range(2))
    growths, correlations = map(
        np.array, zip(*(each[2:] for each in finished if each[2:]))
    )  # a checkpoint may lack them
    figures: dict[str, Setting] = {
        "saturated_runs": int(saturated.sum()),
        "coverage_mean": float(coverages.mean()),
        "coverage_error": float(coverages.std(ddof=1) / len(coverages) ** 0.5),
    }
    figures |= statistics.fitted_exponent(growths, fit_from) if saturated.all() else {}
    return figures, statistics.summarized(growths, correlations, statistics.pair_edges(run.geometry))
