"""The interpolate job."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags
from hpcparticles.errors import InputError, InputWarning, one_of
from hpcparticles.jobs.interpolate.evaluation import linear_values, nearest_values
from hpcparticles.jobs.interpolate.flow import flow_fields
from hpcparticles.jobs.interpolate.request import INTERPOLATION_METHODS, InterpolationMethod, Values, grid_points
from hpcparticles.jobs.interpolate.result import Interpolation
from hpcparticles.jobs.triangulate.request import planned_intake
from hpcparticles.jobs.triangulate.vertices import Vertices
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import checked_points
from hpcparticles.parallel.source import loaded, positions_of
from hpcparticles.spatial.box import Box


@collective(own=["at"], rows=["positions", "values"])
def interpolate(
    positions: PointsLike,
    values: ArrayLike | Sequence[str],
    at: PointsLike | None = None,
    *,
    grid: Counts | None = None,
    method: InterpolationMethod = "linear",
    gradient: bool = False,
    flow: bool = False,
    box: BoxLike | None = None,
    periodic: Flags = False,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Interpolation:
    """Values of shape (N,) or (N, c), or fields by name, at this rank's points `at`, or on a `grid` over the box.

    They are linear within each Delaunay simplex, or those of the `nearest` point, and NaN outside the hull. With
    `flow`, the values are velocities, and the result has their divergence, vorticity and shear.
    """
    given = positions_of(positions)
    with Driver.running(comm, backend, threads, blocks, sample=given) as driver:
        nearest, gradient = one_of("method", method, INTERPOLATION_METHODS) == "nearest", bool(gradient or flow)
        if nearest and gradient:
            raise InputError("the nearest value has no gradient; use the method linear")
        if driver.comm.any((at is None) == (grid is None)):
            raise InputError("give either the points at which to interpolate, or a grid")
        source, intake = planned_intake(driver, positions, box, periodic, MemoryEstimate(0), "interpolating")
        known, dims = Values.of(driver, source.particles, values, intake.given_rows(driver)), len(intake.box.lo)
        if flow and known.shape != (dims,):
            raise InputError(f"a flow needs one component of the velocity for each of the {dims} axes")
        targets, shape = _targets(driver, intake.box, at, grid, known.table.shape[1] * (1 + dims * gradient))
        vertices = Vertices(driver, intake.box, intake.points, intake.ids(driver), intake.select(known.table))
        if vertices.differing and driver.comm.rank == 0:
            message = (
                f"{vertices.differing} points coincide with others that have different values; each place has the mean"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        with driver.phase("interpolate"):
            placed = vertices.frame.place(intake.box.wrap(driver.backend, targets))
            if nearest:
                found = [nearest_values(driver, vertices, placed, known.table.shape[1], grid is not None)]
            else:
                found = linear_values(driver, vertices, placed, known.table.shape[1], grid is not None, gradient)
        gradients, units = found[1].reshape(*shape, *known.shape, dims) if gradient else None, source.particles.units
        fields = flow_fields(gradients) if flow and gradients is not None else {}
        bounds, length_unit = driver.comm.bounds(shape[0]), units.length_label if units and not units.is_guess else None
        return Interpolation(
            like_input(found[0].reshape(*shape, *known.shape), given),
            like_input(gradients, given),
            like_input(targets, given) if grid is None else None,
            (intake.box.lo, intake.box.hi),
            bounds[driver.comm.rank],
            bounds[-1],
            {name: like_input(each, given) for name, each in fields.items()},
            parameters=source.parameters(intake) | {"method": method, "names": known.names, "length_unit": length_unit},
            ranks=driver.comm.size,
        )


def _targets(
    driver: Driver, box: Box, at: PointsLike | None, grid: Counts | None, columns: int
) -> tuple[np.ndarray, tuple[int, ...]]:
    """This rank's points, and the shape in which it holds them."""
    each = bytes_of(points=4 * 24, order=24, results=3 * 8 * columns)
    if at is None:
        assert grid is not None
        count = math.prod(np.resize(np.asarray(grid, float), len(box.lo)).tolist())
        driver.require_memory(each * count, f"a grid of {count:.0f} points", "use a smaller grid or more nodes")
        points, shape = grid_points(driver.comm, box, grid)
        return points, (len(points) // math.prod(shape[1:]), *shape[1:])
    points, bounds, _ = checked_points(driver, positions_of(loaded(driver.comm, at)), [len(box.lo)], "points of at")
    driver.require_memory(each * bounds[-1], f"interpolating at {bounds[-1]} points", "use fewer or more nodes")
    return points, (len(points),)
