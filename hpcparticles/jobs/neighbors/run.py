"""Neighbors of points that need not be nodes, and all nodes within a radius."""

from __future__ import annotations

from hpcparticles.backend import Array, like_input
from hpcparticles.data.conversion import as_length
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.errors import positive_number
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource, read_points
from hpcparticles.jobs.neighbors.balls import find_balls
from hpcparticles.jobs.neighbors.nearest import find_nearest
from hpcparticles.jobs.neighbors.nodes import Nodes, Search, checked_k
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.jobs.neighbors.request import planned_driver
from hpcparticles.jobs.neighbors.result import Neighbors
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver


@collective(own=["queries"], rows=["points"], with_units=["points", "queries", "box"])
def query_nearest(
    points: PointsLike,
    queries: PointsLike,
    k: int,
    *,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    search: Search = "tree",
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Neighbors:
    """The k nodes nearest to each query. In a periodic box a node counts once, as its nearest image.

    Parameters
    ----------
    points : array of shape (N, 1), (N, 2) or (N, 3), or particles
        This rank's nodes.
    queries : array of shape (M, d), or particles
        This rank's queries, which may lie outside the box.
    k : int
        At most the number of nodes.
    box, periodic : optional
        By default as the input declares, and else the open extent of the nodes.
    search : {"tree", "grid", "auto"}
        A k-d tree or a fixed grid. The result is the same.
    comm, backend, threads, blocks : optional
        Where and how the job runs.

    Returns
    -------
    Neighbors
        With `indices` and `distances` of shape (M, k): input rows by distance, and then by row.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.query_nearest([[0, 0], [1, 0], [0, 3]], [[1, 1]], 2).indices.tolist()
    [[1, 0]]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(points)) as driver:
        particle_input = ParticleInput.of(driver.comm, points, [1, 2, 3], box, periodic)
        query_input = particle_input.second_set(queries, "queries")
        driver = planned_driver(driver, particle_input, query_input, k)
        source = ParticleSource(driver, particle_input)
        k = checked_k(k, source.total)
        nodes = Nodes(source, search)
        arrays = find_nearest(nodes, Queries(nodes, read_points(driver, query_input)), k)
        return _result(source, arrays, k=k)


@collective(own=["queries"], rows=["points"], with_units=["points", "queries", "radius", "box"])
def query_ball(
    points: PointsLike,
    radius: float,
    queries: PointsLike | None = None,
    *,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Neighbors:
    """The nodes at most `radius` from each query. In a periodic box a node counts once for each image in the ball.

    Parameters
    ----------
    points : array of shape (N, 1), (N, 2) or (N, 3), or particles
        This rank's nodes.
    radius : float or length
        It may be many periods, as long as the lists fit in memory.
    queries : array of shape (M, d), or particles, optional
        This rank's queries. By default they are its nodes.
    box, periodic : optional
        By default as the input declares, and else the open extent of the nodes.
    comm, backend, threads, blocks : optional
        Where and how the job runs.

    Returns
    -------
    Neighbors
        Query i has the `indices` and `distances` from `offsets[i]` up to `offsets[i + 1]`: input rows by distance, and
        then by row.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.query_ball([[0.0], [0.5]], 0.6, box=1, periodic=True).indices.tolist()
    [0, 1, 1, 1, 0, 0]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(points)) as driver:
        particle_input = ParticleInput.of(driver.comm, points, [1, 2, 3], box, periodic)
        radius = positive_number("radius", as_length(radius, particle_input.units, "radius"))
        query_input = None
        if driver.comm.any(queries is not None):
            query_input = particle_input.second_set(points if queries is None else queries, "queries")
        driver = planned_driver(driver, particle_input, query_input or particle_input, 1)
        source = ParticleSource(driver, particle_input)
        nodes = Nodes(source)
        arrays = find_balls(nodes, Queries(nodes, read_points(driver, query_input or source.input)), radius)
        return _result(source, arrays, radius=radius)


def _result(source: ParticleSource, arrays: tuple[Array, ...], **parameters: Setting) -> Neighbors:
    return Neighbors(
        *(like_input(array, source.input.particles.positions) for array in arrays),
        parameters=source.parameters | parameters,
        ranks=source.comm.size,
        domain=source.domain,
        base_units=source.input.units,
    )
