"""The density job."""

from __future__ import annotations

import math
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.density.estimators.adaptive import AdaptiveEstimator
from hpcparticles.density.estimators.base import Estimator, Weights
from hpcparticles.density.estimators.exact import ExactEstimator
from hpcparticles.density.estimators.splines import SPLINE_WIDTHS, SplineEstimator
from hpcparticles.density.estimators.tess.estimator import GRID_POINTS_PER_PARTICLE, TessEstimator
from hpcparticles.density.result import Density
from hpcparticles.density.views.view import Sight, View, parse_grid, parse_projection
from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.hints import BackendName, BoxLike, Comm, Counts, Flags
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import Intake, checked_values, take_in, total_rows
from hpcparticles.parallel.source import Source, positions_of
from hpcparticles.particles import PointsLike

Method = Literal["tess", "ngp", "cic", "tsc", "sph", "acic", "exact"]
METHODS = get_args(Method)
DEFAULT_NEIGHBORS = 32
_BYTES_PER_PARTICLE = 80
_MOST_GRID_POINTS = 2.0**62


def estimate_density(
    positions: PointsLike,
    grid: Counts,
    *,
    masses: ArrayLike | None = None,
    method: Method = "tess",
    box: BoxLike | None = None,
    periodic: Flags = False,
    project: Sight | None = None,
    window: BoxLike | None = None,
    neighbors: int | None = None,
    weight: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Density:
    """The density of particles at (N, 3) `positions`, on a grid of one or three sizes.

    `project` is "x", "y", "z" or any direction. `window` is a part of the box, (lo, hi), for the grid to span.
    `neighbors` sizes the windows of "sph" and "acic". `weight` is a value of either sign to deposit in place of the
    masses; `mean` is one whose mass-weighted mean to give, which is NaN where there is no mass.
    """
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(positions)) as driver:
        source = Source.of(driver.comm, positions, box, periodic)
        positions, masses = source.positions, source.masses(masses)
        shape = check_request(driver, grid, method, project, neighbors, weight is not None, mean is not None)
        _plan(driver, total_rows(driver, positions), shape, method, project)
        with driver.phase("check"):
            intake = take_in(driver, positions, [3], source.box, source.periodic, masses)
            weights = _weights(driver, intake, masses, weight, mean)
            view = View.create(intake.box, shape, project, window)
        estimator = _prepare(driver, view, intake, weights, method, neighbors or DEFAULT_NEIGHBORS)
        with driver.phase("deposit"):
            values = estimator.deposit("mass")
            mass_in = intake.total if weights["mass"] is None else driver.comm.sum(float(weights["mass"].sum()))
            mass_out = driver.comm.sum(float(values.sum()))
            axes = view.kept_axes
            if "moment" in weights:
                values[values == 0] = np.nan
                values = estimator.deposit("moment") / values
            else:
                values /= math.prod(view.lattice.spacing[axes].tolist())
        return Density(
            values=like_input(values, positions),
            origin=(view.lattice.origin + view.window_start * view.lattice.spacing)[axes],
            spacing=view.lattice.spacing[axes],
            shape=tuple(shape[axes].tolist()),
            start=driver.comm.share(int(shape[axes[0]])).start,
            axes=view.turn[axes],
            box=(intake.box.lo, intake.box.hi),
            mass_in=float(mass_in),
            mass_out=mass_out,
            parameters=source.parameters(intake)
            | {"method": method, "project": project, "window": window, "neighbors": neighbors, "grid": shape},
            ranks=driver.comm.size,
        )


def result_bytes(grid: np.ndarray, project: Sight | None) -> int:
    projected = parse_projection(project)[0]
    return 8 * math.prod(size for axis, size in enumerate(grid.tolist()) if axis != projected)


def check_request(
    driver: Driver,
    grid: Counts,
    method: str,
    project: Sight | None,
    neighbors: int | None,
    weighted: bool,
    averaged: bool,
) -> np.ndarray:
    """Refuses what is wrong whatever the particles are. Returns the grid's shape."""
    shape = parse_grid(grid)
    one_of("method", method, METHODS)
    if neighbors is not None:
        whole_number("neighbors", neighbors, 1, 1 << 20)
        if method not in ("sph", "acic"):
            raise InputError(f"neighbors applies to the methods sph and acic, not to {method}")
    if weighted and averaged:
        raise InputError("give weight or mean, not both")
    # Beside the slabs there are the blocks' patches, and a mean has two grids and their ratio.
    copies = (1 if driver.comm.size == 1 else 2) + 2 * averaged
    remedy = f"use a smaller grid, a {'projection' if project is None else 'window'} or more nodes"
    driver.require_memory(copies * result_bytes(shape, project), f"a grid of {' × '.join(map(str, shape))}", remedy)
    if np.prod(shape, dtype=float) > _MOST_GRID_POINTS:
        raise InputError("the grid has too many points to count in 64 bits")
    return shape


def _plan(driver: Driver, count: int, shape: np.ndarray, method: str, project: Sight | None) -> None:
    size = count * _BYTES_PER_PARTICLE + result_bytes(shape, project)
    driver.require_memory(size, f"a grid with {count} particles", "use more nodes")
    if method in SPLINE_WIDTHS:
        driver.plan_blocks(0, size)
        return
    # Threads share a block's tiles more evenly than they share blocks, which wins where the grid is most of the work.
    mostly_grid = method == "tess" and np.prod(shape, dtype=float) > 4 * GRID_POINTS_PER_PARTICLE * count
    driver.plan_blocks(count, 2 * size, per_thread=not mostly_grid)


def _weights(
    driver: Driver, intake: Intake, masses: ArrayLike | None, weight: ArrayLike | None, mean: ArrayLike | None
) -> Weights:
    count = intake.bounds[driver.comm.rank + 1] - intake.bounds[driver.comm.rank]
    masses, weight, mean = (
        intake.select(checked_values(driver, values, count, name, signed=name != "masses"))
        for name, values in (("masses", masses), ("weight", weight), ("mean", mean))
    )
    if mean is not None:
        return {"mass": masses, "moment": mean if masses is None else masses * mean}
    return {"mass": masses if weight is None else weight}


def _prepare(driver: Driver, view: View, intake: Intake, weights: Weights, method: str, neighbors: int) -> Estimator:
    moved_walls = not np.array_equal(view.box.lo, intake.box.lo)
    points = view.turned(driver.backend, view.box.wrap(driver.backend, intake.points) if moved_walls else intake.points)
    if method == "tess":
        return TessEstimator(driver, view, points, weights)
    if method == "exact":
        return ExactEstimator(driver, view, points, intake.ids(driver), weights)
    if method in SPLINE_WIDTHS:
        return SplineEstimator(driver, view, points, weights, method)
    return AdaptiveEstimator(
        driver, view, points, intake.ids(driver), weights, method == "acic", min(neighbors, intake.total)
    )
