"""The interpolate job."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags
from hpcparticles.errors import InputError, InputWarning, one_of
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource, read_points
from hpcparticles.jobs.interpolate.evaluation import linear_values, nearest_values
from hpcparticles.jobs.interpolate.flow import flow_fields
from hpcparticles.jobs.interpolate.request import (
    INTERPOLATION_METHODS,
    InterpolationMethod,
    Values,
    grid_points,
    grid_shape,
)
from hpcparticles.jobs.interpolate.result import Interpolation
from hpcparticles.jobs.triangulate.request import planned_driver
from hpcparticles.jobs.triangulate.vertices import Vertices
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box


@collective(own=["at"], rows=["positions", "values"], with_units=["positions", "values", "at", "box"])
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
    periodic: Flags | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Interpolation:
    """Values of shape (N,) or (N, c), or fields by name, at this rank's points `at`, or on a `grid` over the box.

    They are linear within each Delaunay simplex, or those of the `nearest` point, and NaN outside the hull. With
    `flow`, the values are velocities, and the result has their divergence, vorticity and shear.
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        nearest, gradient = one_of("method", method, INTERPOLATION_METHODS) == "nearest", bool(gradient or flow)
        if nearest and gradient:
            raise InputError("the nearest value has no gradient; use the method linear")
        if driver.comm.any((at is None) == (grid is None)):
            raise InputError("give either the points at which to interpolate, or a grid")
        given = ParticleInput.of(driver.comm, positions, [2, 3], box, periodic).with_fields(
            Values.names_in(values) or []
        )
        asked, dims = None if at is None else given.second_set(at, "points of at"), given.dims
        driver = _planned(
            driver, given, asked.count if asked else math.prod(grid_shape(cast(Counts, grid), dims)), values, gradient
        )
        source = ParticleSource(driver, given)
        known, array = Values.of(driver, source.input, values, bool(flow)), source.input.particles.positions
        if flow and known.shape != (dims,):
            raise InputError(f"a flow needs one component of the velocity for each of the {dims} axes")
        targets, shape = _targets(driver, source.box, asked, grid)
        vertices = Vertices(driver, source.box, source.points, source.input_rows(), source.select(known.table))
        if vertices.differing and driver.comm.rank == 0:
            message = (
                f"{vertices.differing} points coincide with others that have different values; each place has the mean"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        with driver.phase("interpolate"):
            placed = vertices.frame.place(source.box.wrap(driver.backend, targets))
            if nearest:
                found = [nearest_values(driver, vertices, placed, known.table.shape[1], grid is not None)]
            else:
                found = linear_values(driver, vertices, placed, known.table.shape[1], grid is not None, gradient)
        gradients = found[1].reshape(*shape, *known.shape, dims) if gradient else None
        fields = flow_fields(gradients) if flow and gradients is not None else {}
        bounds = driver.comm.bounds(shape[0])
        settings = {"method": method, "names": known.names, "length_unit": given.units.length_label}
        return Interpolation(
            like_input(found[0].reshape(*shape, *known.shape), array),
            like_input(gradients, array),
            like_input(targets, array) if grid is None else None,
            (source.box.lo, source.box.hi),
            bounds[driver.comm.rank],
            bounds[-1],
            {name: like_input(each, array) for name, each in fields.items()},
            parameters=known.units | source.parameters | settings,
            ranks=driver.comm.size,
            domain=source.domain,
            base_units=given.units,
        )


def _planned(driver: Driver, given: ParticleInput, targets: int, values: object, gradient: bool) -> Driver:
    names = Values.names_in(values)
    columns = driver.comm.max(len(names) if names else math.prod(getattr(values, "shape", ())[1:]))
    results = columns * (1 + given.dims) if gradient else columns
    further = MemoryEstimate(float(targets) * bytes_of(points=4 * 24, order=24, results=3 * 8 * results))
    what = f"interpolating {given.count} points at {targets}"
    return planned_driver(driver, given, further, what, "use fewer points, a smaller grid or more nodes")


def _targets(
    driver: Driver, box: Box, at: ParticleInput | None, grid: Counts | None
) -> tuple[np.ndarray, tuple[int, ...]]:
    """This rank's points, and the shape in which it holds them."""
    if at is None:
        assert grid is not None
        points, shape = grid_points(driver.comm, box, grid)
        return points, (len(points) // math.prod(shape[1:]), *shape[1:])
    points = read_points(driver, at).points
    return points, (len(points),)
