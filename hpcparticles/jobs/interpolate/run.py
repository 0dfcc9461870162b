"""The interpolate job."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

from numpy.typing import ArrayLike

from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.saved_results import second_input
from hpcparticles.inputs.source import read_points
from hpcparticles.jobs.interpolate.job import ScatteredPoints
from hpcparticles.jobs.interpolate.request import (
    InterpolationMethod,
    Missing,
    Values,
    check_options,
    check_places,
    grid_shape,
    planned_for,
)
from hpcparticles.jobs.interpolate.result import Interpolation
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver


@collective(own=["at"], rows=["positions", "values"], with_units=["positions", "values", "at", "box", "window"])
def interpolate(
    positions: PointsLike,
    values: ArrayLike | Sequence[str],
    at: PointsLike | None = None,
    *,
    grid: Counts | None = None,
    window: BoxLike | None = None,
    method: InterpolationMethod = "linear",
    missing: Missing = "refuse",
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

    To ask the same points more than once, build an `Interpolator`.

    Parameters
    ----------
    positions : array of shape (N, 3) or (N, 2), Particles, or a path
        This rank's points.
    values : array of shape (N,) or (N, c), or names of fields
        At those points. Points that coincide count as one, with the mean of their values.
    at : array, Particles, or a path, optional
        This rank's places at which to give the values.
    grid : int or one for each axis, optional
        In place of `at`: the centers of the cells of a grid over the box. In a tilted box it follows the edges.
    window : (lo, hi), optional
        The upright part of the box that the grid spans, in the unit of the positions.
    method : {"linear", "nearest"}, default "linear"
        Linear within each Delaunay simplex, or the value of the nearest point.
    missing : {"refuse", "skip"}, default "refuse"
        With "skip", each column is interpolated between the points at which it is neither NaN nor masked.
    gradient : bool, default False
        Whether to give the gradients too. At a point itself, that is the mean over its simplices, by volume.
    flow : bool, default False
        Whether the values are velocities, whose divergence, vorticity and shear are wanted.
    box : float, (lo, hi), or the edges of a tilted box as rows, optional
        In the unit of the positions. By default the input's box, or else the points' extent.
    periodic : bool or one for each axis, optional
        By default as the input declares, and else open.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Interpolation
        With `values`, and if they were asked for, `gradients` and the `fields` of a flow.

    Raises
    ------
    InputError
        If the points enclose nothing, or a value is infinite, or missing and not to be skipped.

    References
    ----------
    Bernardeau and van de Weygaert (1996), MNRAS 279, 693, for velocities on a Delaunay triangulation.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.interpolate([[0, 0], [1, 0], [0, 1]], [0, 2, 4], [[0.25, 0.25], [1, 1]]).values.tolist()
    [1.5, nan]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        check_options(method, missing, gradient or flow)
        check_places(driver.comm, at, grid, window)
        particle_input = ParticleInput.of(driver.comm, positions, [2, 3], box, periodic)
        particle_input = particle_input.with_fields(Values.names_in(values) or [])
        second = None if at is None else particle_input.second_set(at, "points of at")
        shape = (second.count,) if second else grid_shape(cast(Counts, grid), particle_input.dims)
        driver = planned_for(driver, particle_input, math.prod(shape), values, gradient or flow)
        points = ScatteredPoints(driver, particle_input, reused=False)
        places = read_points(driver, second).points if second else shape
        return points.interpolate(values, places, window, method, missing, gradient, flow, second_input(at))
