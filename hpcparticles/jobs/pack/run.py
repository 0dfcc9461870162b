"""The pack job."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.data.domain import Domain
from hpcparticles.data.types import BackendName, Comm, Flags, Setting, Sizes
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.jobs.pack import statistics
from hpcparticles.jobs.pack.adsorption import PHASES, RECORD
from hpcparticles.jobs.pack.ensemble import Ensemble, Ledger
from hpcparticles.jobs.pack.measurements import Measured
from hpcparticles.jobs.pack.mixture import ShapeLike
from hpcparticles.jobs.pack.pairs import orientation_order
from hpcparticles.jobs.pack.request import PackRequest
from hpcparticles.jobs.pack.result import Packing
from hpcparticles.jobs.pack.sweep import Sweep
from hpcparticles.jobs.pack.voxels import HEADERS
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints

_MOST_MISSING_AREA = 0.1  # past which the disks are another shape than the outline


@collective()
def pack(
    shape: ShapeLike,
    size: Sizes | str | Sequence[float | str],
    *,
    disks: int | str | None = None,
    scales: Sizes | str | Sequence[float | str] | None = None,
    fractions: Sizes | None = None,
    periodic: Flags = True,
    coverage: Sizes | str | Sequence[float | str] | None = None,
    time: float | str | None = None,
    seed: int = 0,
    batch: int | None = None,
    split_threshold: float | None = None,
    max_voxels: int | None = None,
    runs: int = 1,
    sweep: Mapping[str, ArrayLike] | None = None,
    fit_from: float | None = None,
    checkpoint: Checkpoints | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Packing:
    """Adds shapes at random to a box until no more fit.

    This is random sequential adsorption, carried to saturation by the voxel method of Zhang and Torquato, Phys. Rev. E
    88, 053312 (2013), and of Wida, Losowe upakowania układów złożonych z dysków (2019).

    Parameters
    ----------
    shape : str, array_like of shape (n, 3) or (n, 2), or a list of them
        "disk", "dimer", "chain:K", "chain:K:SPACING", "ellipse:ASPECT", "spherocylinder:ASPECT", "polygon:SIDES" or
        "sphere", of unit area or volume. Or rows of x, y and radius, or the x and y of an outline's corners, in the
        unit of `size`. A list makes a mixture.
    size : float or sequence of floats
        The length of the box, or of each of its axes.
    disks : int, optional
        How many disks make an ellipse, a spherocylinder, a polygon or an outline. By default, enough for a coverage
        that is right to about 0.002.
    scales : sequence of floats, optional
        Of the shapes' lengths. Several make a mixture.
    fractions : sequence of floats, optional
        Of the attempts, for each kind of a mixture. By default equal, or what suits a `coverage` for each kind.
    periodic : bool or sequence of bools, default True
        The other axes have hard walls.
    coverage : float or sequence of floats, optional
        The share of the box at which the run ends. With one for each kind, each stops when it has its own.
    time : float, optional
        At which the run ends, in attempts per area of the mean attempted shape.
    seed : int, default 0
        Of the first run.
    batch : int, optional
        About how many candidates a round tries.
    split_threshold : float, optional
        Voxels split when less than this part of the candidates succeed.
    max_voxels : int, optional
        Bounds the memory of a run, at 16 bytes each.
    runs : int, default 1
        They take the seeds from `seed` on. The result is the last one's, with the statistics of all.
    sweep : dict, optional
        One name and its values, as in `{"x": [1, 1.5]}`. All runs are made for each value, which takes the place of
        "{x}" in a shape's name, or of an entry "{x}" of `size`, `disks`, `scales`, `coverage` or `time`.
    fit_from : float, optional
        The runs' exponent is fitted to the arrivals after this time, which by default follows from the data.
    checkpoint : Checkpoint, optional
        Where the job saves its state, and from which it may go on.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.
        Small runs are dealt whole to ranks and threads, unless `blocks` is given.

    Returns
    -------
    Packing
        This rank's share of the last run, with the `curves` of all runs. Of a sweep, those of its last value, and the
        table `sweep`.

    Raises
    ------
    InputError
        If a shape does not fit the box or the job the memory, or if the checkpoint is of other settings.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> disks = hp.pack("disk", 100)
    >>> disks.saturated, bool(0.53 < disks.coverage < 0.56)
    (True, True)
    >>> overlapping, touching = hp.pack("chain:2:{x}", 10, runs=20, sweep={"x": [1, 2]}).sweep["coverage"]
    >>> bool(overlapping > touching)
    True
    """
    with Driver.running(comm, backend, threads, blocks, sample=shape) as driver:
        given: dict[str, Any] = {
            "shape": shape,
            "size": size,
            "disks": disks,
            "scales": scales,
            "fractions": fractions,
            "periodic": periodic,
            "coverage": coverage,
            "time": time,
            "seed": seed,
            "batch": batch,
            "split_threshold": split_threshold,
            "max_voxels": max_voxels,
            "runs": runs,
            "fit_from": fit_from,
        }
        swept = None if sweep is None else Sweep.checked(sweep)
        points = swept.points(given) if swept else [given]
        requests = [PackRequest.checked(**point) for point in points]
        ledger = Ledger(checkpoint or Checkpoints(), swept and [*swept, runs, fit_from], len(requests))
        if ledger.runs >= runs or len(ledger.rows) >= len(requests):
            raise InputError(
                f"the checkpoint is past the end of these {runs * len(requests)} runs; remove it or ask for more"
            )

        for request in requests[len(ledger.rows) :]:
            ensemble = Ensemble(driver, request, ledger)
            last = ensemble.finish()
            measured = statistics.joined(ledger.batches)
            figures = _figures(request, measured)
            where = f"at {swept.name} = {swept.values[len(ledger.rows)]:g}, " if swept else ""
            for message in _shortfalls(ensemble, measured, figures) if driver.comm.rank == 0 else ():
                warnings.warn(where + message, InputWarning, stacklevel=3)
            ledger.rows.append(figures | {"coverage_mean": float(measured["coverage"].mean())})
            ledger.batches.clear()

        mixture, point = request.mixture, points[-1]
        parameters: dict[str, Setting] = {
            **{name: point[name] for name in ("batch", "split_threshold", "max_voxels", "seed", "runs")},
            "periodic": request.box.periodic,
            "stop_coverage": point["coverage"],
            "stop_time": point["time"],
            "shape": _name_of(shape),
        }
        if swept:
            parameters["swept"] = swept.name
        if "cosines" in measured:
            parameters["orientation_order"] = orientation_order(mixture)
        kinds = disk_kinds = None
        if len(mixture.shapes) > 1:
            parameters |= {"fractions": mixture.fractions, "areas": mixture.areas, "counts": last.counts}
            kinds = like_input(last.poses[:, HEADERS.POSE_KIND].astype(np.int32), shape)
            disk_kinds = np.repeat(np.arange(len(mixture.shapes)), np.diff(mixture.starts))
        columns = [*RECORD, *(f"{phase}_seconds" for phase in PHASES)]
        return Packing(
            domain=Domain(request.box),
            poses=like_input(last.poses[:, : HEADERS.POSE_TIME].copy(), shape),
            times=like_input(last.poses[:, HEADERS.POSE_TIME].copy(), shape),
            disks=mixture.disks,
            size=tuple(request.box.size.tolist()),
            area=mixture.area,
            count=int(last.counts.sum()),
            coverage=float(measured["coverage"][-1]),
            saturated=bool(measured["saturated"][-1]),
            history={name: np.array(column) for name, column in zip(columns, zip(*last.history))},
            coverages=measured["coverage"],
            kinds=kinds,
            disk_kinds=disk_kinds,
            curves=statistics.curves_of(measured, ensemble.gauge) if ensemble.gauge else {},
            sweep=swept.table(ledger.rows) if swept else {},
            parameters=parameters | figures,
            ranks=driver.comm.size,
        )


def _name_of(shape: ShapeLike) -> str:
    names = shape if isinstance(shape, list | tuple) and isinstance(shape[0], str) else [shape]
    return ",".join(name if isinstance(name, str) else "disks" for name in names)


def _figures(request: PackRequest, runs: Measured) -> dict[str, float]:
    figures: dict[str, float] = {}
    shapes = request.mixture.shapes
    if gaps := [shape.outline_gap for shape in shapes if shape.outline_gap is not None]:
        figures |= {"outline_gap": max(gaps), "missing_area": max(shape.missing_area for shape in shapes)}
    if len(request.seeds) > 1:
        mean, error = statistics.mean_and_error(runs["coverage"])
        figures |= {"saturated_runs": int(runs["saturated"].sum())}
        figures |= {"coverage_mean": float(mean), "coverage_error": float(error)}
        if runs["saturated"].all():
            figures |= statistics.fitted_exponent(runs["growth"], request.fit_from)
    return figures


def _shortfalls(ensemble: Ensemble, runs: Measured, figures: dict[str, float]) -> Iterator[str]:
    """What the runs could not do as they were asked."""
    request, goal = ensemble.request, ensemble.request.goal
    for ending in sorted(ensemble.endings):
        yield f"the packing is not saturated: {ending}"
    if figures.get("missing_area", 0) > _MOST_MISSING_AREA:
        yield (
            f"the disks lack {figures['missing_area']:.0%} of the outline's area, so the true outlines may overlap; "
            "ask for more `disks`"
        )
    jammed = runs["coverage"][runs["saturated"]].min(initial=math.inf)
    if jammed < goal.coverage < math.inf:
        yield f"a coverage of {goal.coverage:.10g} cannot be reached: the packing saturates at {jammed:.6f}"
    for kind, quota in enumerate(goal.quotas):
        if (fewest := runs["counts"][:, kind].min()) < quota and goal.time == math.inf and not ensemble.endings:
            share = fewest * request.mixture.areas[kind] / ensemble.geometry.volume
            yield (
                f"the coverage of kind {kind} cannot be reached: it has no room past {share:.6f}; "
                "ask for less, or raise its share of fractions"
            )
    if request.fit_from is not None and "exponent" not in figures:
        cause = "too few shapes arrive after it" if runs["saturated"].all() else "not all runs are saturated"
        yield f"fit_from {request.fit_from:g} gives no exponent, since {cause}"
