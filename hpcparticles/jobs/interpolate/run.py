"""The interpolate job."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import cast

from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags
from hpcparticles.errors import InputError, InputWarning, one_of
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.saved_results import second_input
from hpcparticles.inputs.source import ParticleSource, read_points
from hpcparticles.jobs.interpolate.evaluation import Targets, linear_values, nearest_values
from hpcparticles.jobs.interpolate.flow import flow_fields
from hpcparticles.jobs.interpolate.request import (
    INTERPOLATION_METHODS,
    InterpolationMethod,
    Values,
    grid_lines,
    grid_shape,
)
from hpcparticles.jobs.interpolate.result import Interpolation
from hpcparticles.jobs.triangulate.request import planned_driver
from hpcparticles.jobs.triangulate.vertices import Vertices
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver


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
    """Interpolates values between scattered points. Outside their convex hull it gives NaN.

    Parameters
    ----------
    positions : array of shape (N, 3) or (N, 2), Particles, or a path
        This rank's points.
    values : array of shape (N,) or (N, c), or names of fields
        At those points. Points that coincide count as one, with the mean of their values.
    at : array, Particles, or a path, optional
        This rank's places at which to give the values.
    grid : int or one for each axis, optional
        In place of `at`: the centers of the cells of a grid over the box.
    method : {"linear", "nearest"}
        Linear within each Delaunay simplex, or the value of the nearest point.
    gradient : bool, default False
        Whether to give the gradients too.
    flow : bool, default False
        Whether the values are velocities, whose divergence, vorticity and shear are wanted.
    box : float or (lo, hi), optional
        By default the input's box, or else the points' extent.
    periodic : bool or one for each axis, optional
        By default as the input declares, and else open.
    comm, backend, threads, blocks
        Where and how the job runs.

    Returns
    -------
    Interpolation

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.interpolate([[0, 0], [1, 0], [0, 1]], [0, 2, 4], [[0.25, 0.25], [1, 1]]).values.tolist()
    [1.5, nan]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        is_nearest = one_of("method", method, INTERPOLATION_METHODS) == "nearest"
        gradient = bool(gradient or flow)
        if is_nearest and gradient:
            raise InputError("the nearest value has no gradient; use the method linear")
        if driver.comm.any((at is None) == (grid is None)):
            raise InputError("give either the points at which to interpolate, or a grid")
        particle_input = ParticleInput.of(driver.comm, positions, [2, 3], box, periodic)
        particle_input = particle_input.with_fields(Values.names_in(values) or [])
        places = None if at is None else particle_input.second_set(at, "points of at")
        whole_shape = (places.count,) if places else grid_shape(cast(Counts, grid), particle_input.dims)
        driver = _planned(driver, particle_input, math.prod(whole_shape), values, gradient)
        source = ParticleSource(driver, particle_input)
        known = Values.of(driver, source.input, values, bool(flow))
        if flow and known.shape != (particle_input.dims,):
            raise InputError(f"a flow needs one component of the velocity for each of the {particle_input.dims} axes")
        points = read_points(driver, places).points if places else None
        vertices = _vertices_of(driver, source, known)
        with driver.phase("interpolate"):
            if points is None:
                lines = grid_lines(driver.comm, source.box, whole_shape)
                placed = vertices.frame.place_grid(driver.backend, lines)
                targets = Targets(placed, tuple(map(len, lines)), are_ordered=True)
            else:
                placed = vertices.frame.place(source.box.wrap(driver.backend, points))
                targets = Targets(placed, (len(points),), are_ordered=False)
            if is_nearest:
                found, gradients = nearest_values(driver, vertices, targets, known.rows.shape[1]), None
            else:
                found, gradients = linear_values(driver, vertices, targets, known.rows.shape[1], gradient)
        fields = {}
        if gradients is not None:
            gradients = gradients.reshape(*targets.shape, *known.shape, particle_input.dims)
            fields = flow_fields(gradients) if flow else {}
        bounds = driver.comm.bounds(targets.shape[0])
        settings = {"method": method, "names": known.names, "length_unit": particle_input.units.length_label}
        sample = source.input.particles.positions
        return Interpolation(
            values=like_input(found.reshape(*targets.shape, *known.shape), sample),
            gradients=like_input(gradients, sample),
            at=like_input(points, sample),
            box=(source.box.lo, source.box.hi),
            start=bounds[driver.comm.rank],
            total=bounds[-1],
            fields={name: like_input(each, sample) for name, each in fields.items()},
            parameters=known.units | source.parameters | second_input(at) | settings,
            ranks=driver.comm.size,
            domain=source.domain,
            base_units=particle_input.units,
        )


def _planned(driver: Driver, particle_input: ParticleInput, targets: int, values: object, gradient: bool) -> Driver:
    names = Values.names_in(values)
    columns = driver.comm.max(len(names) if names else math.prod(getattr(values, "shape", ())[1:]))
    results = columns * (1 + particle_input.dims) if gradient else columns
    further = MemoryEstimate(float(targets) * bytes_of(points=4 * 24, order=24, results=3 * 8 * results))
    what = f"interpolating {particle_input.count} points at {targets}"
    return planned_driver(driver, particle_input, further, what, "use fewer points, a smaller grid or more nodes")


def _vertices_of(driver: Driver, source: ParticleSource, known: Values) -> Vertices:
    vertices = Vertices(driver, source.box, source.points, source.input_rows(), source.select(known.rows))
    if vertices.differing and driver.comm.rank == 0:
        warnings.warn(
            f"{vertices.differing} points coincide with others that have different values; each place has the mean",
            InputWarning,
            stacklevel=3,
        )
    return vertices
