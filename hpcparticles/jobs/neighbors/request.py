"""Checks what a search is asked for, and plans its memory."""

from __future__ import annotations

from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array
from hpcparticles.data.conversion import as_length
from hpcparticles.data.particles import PointsLike
from hpcparticles.errors import InputError, positive_number
from hpcparticles.inputs.checks import checked_column, real_array
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import PointSet
from hpcparticles.jobs.neighbors.nodes import checked_k
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.driver import BLOCK_POINTS, Driver
from hpcparticles.spatial.box import LARGEST_COORDINATE, Box

_MOST_PLAIN_QUERIES = 4096  # past them, the usual checks cost little beside the search
_LARGEST_BLOCK = 1 << 30  # its slots have 32 bits


def is_plain(at: object, dims: int, most: int) -> TypeGuard[np.ndarray]:
    """Whether these are up to `most` points that need no conversion. NaN and overflow fail the comparison."""
    if type(at) is not np.ndarray or at.dtype != float or at.shape[1:] != (dims,) or not 0 < len(at) <= most:
        return False
    return bool(np.vdot(at, at) < LARGEST_COORDINATE)


def query_set(driver: Driver, nodes: ParticleInput, at: PointsLike) -> PointSet | ParticleInput:
    """A few plain points are taken at once, since taking any kind of points costs more than their search."""
    if driver.comm.size == 1 and is_plain(at, nodes.dims, _MOST_PLAIN_QUERIES):
        corner = np.array([np.abs(at).max()] * nodes.dims)
        return PointSet(driver.backend.asarray(at), [0, len(at)], Box(-corner, corner))
    return nodes.second_set(at, "queries")


def query_bytes(k: int, vectors: bool) -> float:
    return bytes_of(queries=48, routes=22, neighbors=16 * k, vectors=72 * k if vectors else 0)


def planned_driver(
    driver: Driver, particle_input: ParticleInput, queries: int, k: int = 1, vectors: bool = False, reused: bool = False
) -> Driver:
    """For `k` neighbors of each query. A `reused` tree is not cut into blocks, which each call would have to serve."""
    count = particle_input.count
    size = bytes_of(points=48, ids=16, tree=48) * count + query_bytes(checked_k(k, max(count, 1)), vectors) * queries
    block_points = _LARGEST_BLOCK if reused else BLOCK_POINTS
    plan = plan_memory(driver, size, count, "the search", "use a smaller k or more nodes", block_points=block_points)
    return plan.applied_to(driver)


def checked_radius(driver: Driver, nodes: ParticleInput, radius: ArrayLike, bounds: list[int]) -> float | Array:
    """One number if every rank gives the same, and else one for each of this rank's queries."""
    comm, radius = driver.comm, as_length(radius, nodes.units, "radius")
    is_number = isinstance(radius, float) or np.ndim(radius) == 0
    if is_number:
        radius = positive_number("radius", radius.item() if hasattr(radius, "item") else radius)
        if comm.size == 1:
            return radius
    numbers = comm.max(np.array([radius, -radius, 0.0] if is_number else [0.0, -np.inf, 1.0]))
    if not numbers[2]:
        if numbers[0] != -numbers[1]:
            raise InputError("the ranks disagree on radius, which must be the same on all, or one for each query")
        return float(radius)
    radii, count = real_array(radius, "radius"), bounds[comm.rank + 1] - bounds[comm.rank]
    if radii.ndim and radii.shape != (count,):
        raise InputError(f"radius must be one number, or one for each of the {count} queries, not shape {radii.shape}")
    return checked_column(driver.backend, radii, count, bounds[comm.rank], "radius", False)
