"""Neighbors of points that need not be nodes, and all nodes within a radius."""

from __future__ import annotations

from numpy.typing import ArrayLike

from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import read_points
from hpcparticles.jobs.neighbors.index import NeighborIndex, with_own_positions
from hpcparticles.jobs.neighbors.nodes import Search
from hpcparticles.jobs.neighbors.request import planned_driver, query_set
from hpcparticles.jobs.neighbors.result import Neighbors
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver


@collective(own=["queries"], rows=["points"], with_units=["points", "queries", "box"])
def query_nearest(
    points: PointsLike,
    queries: PointsLike,
    k: int,
    *,
    vectors: bool = False,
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
    vectors : bool, default False
        Whether to give the vectors from each query to its neighbors too.
    box : float, (lo, hi), or the edges of a tilted box as rows, optional
        In the unit of the positions. By default the input's box, or else the nodes' extent.
    periodic : bool or one for each axis, optional
        By default as the input declares, and else open.
    search : {"tree", "grid", "auto"}
        A k-d tree or a fixed grid. The result is the same.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Neighbors
        With `indices` and `distances` of shape (M, k): input rows by distance, and then by row.

    Raises
    ------
    InputError
        If there are fewer than k nodes, or the result would not fit in memory.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.query_nearest([[0, 0], [1, 0], [0, 3]], [[1, 1]], 2).indices.tolist()
    [[1, 0]]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(points)) as driver:
        particle_input = ParticleInput.of(driver.comm, points, [1, 2, 3], box, periodic)
        at = query_set(driver, particle_input, queries)
        driver = planned_driver(driver, particle_input, at.bounds[-1], k, vectors)
        index = NeighborIndex._for_one_call(driver, particle_input, search)
        return index._nearest(index._read(at), k, vectors)


@collective(own=["queries", "radius"], rows=["points"], with_units=["points", "queries", "radius", "box"])
def query_ball(
    points: PointsLike,
    radius: ArrayLike,
    queries: PointsLike | None = None,
    *,
    vectors: bool | None = None,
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
    radius : float, length or array of shape (M,)
        For all queries or for each. It may be many periods, as long as the lists fit in memory.
    queries : array of shape (M, d), or particles, optional
        This rank's queries. By default they are its nodes.
    vectors : bool, optional
        Whether to find the `vectors` at once, or never. By default one process finds them when they are first read.
    box : float, (lo, hi), or the edges of a tilted box as rows, optional
        In the unit of the positions. By default the input's box, or else the nodes' extent.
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
    Neighbors
        Query i has the `indices`, `distances` and `vectors` from `offsets[i]` up to `offsets[i + 1]`: input rows by
        distance, and then by row. A vector leads from the query to its neighbor's image.

    Raises
    ------
    InputError
        If a radius is negative or not finite, or the lists would not fit in memory.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.query_ball([[0.0], [0.5]], 0.6, box=1, periodic=True).indices.tolist()
    [0, 1, 1, 1, 0, 0]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(points)) as driver:
        particle_input = ParticleInput.of(driver.comm, points, [1, 2, 3], box, periodic)
        query_input = None
        if driver.comm.any(queries is not None):
            query_input = particle_input.second_set(points if queries is None else queries, "queries")
        driver = planned_driver(driver, particle_input, (query_input or particle_input).count)
        particle_input = with_own_positions(particle_input)  # the vectors may be found later
        index = NeighborIndex._for_one_call(driver, particle_input)
        return index._ball(read_points(driver, query_input or particle_input), radius, vectors)
