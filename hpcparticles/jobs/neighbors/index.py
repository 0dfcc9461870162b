"""Points that are sorted into a tree once, and asked for neighbors many times."""

from __future__ import annotations

import copy
import dataclasses
import functools
from contextlib import AbstractContextManager
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource, PointSet, read_points
from hpcparticles.jobs.neighbors.balls import find_balls
from hpcparticles.jobs.neighbors.nearest import find_nearest, needs_ghosts
from hpcparticles.jobs.neighbors.nodes import NodeBlock, Nodes, checked_k
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.jobs.neighbors.request import checked_radius, is_plain, planned_driver, query_bytes, query_set
from hpcparticles.jobs.neighbors.result import Neighbors
from hpcparticles.memory.plan import require_memory
from hpcparticles.parallel.agreement import collective, require_agreement
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.balls import FewBalls
from hpcparticles.spatial.neighbors import FewNearest

_FEW_PAIRS = 1 << 20  # of a query and a node: even if all nodes coincide, measuring them takes milliseconds
_FEW_QUERIES, _FEW_NEIGHBORS = 16, 1024  # whose arrays are kept from call to call
_UNCHECKED_BYTES = 1 << 24
_KEPT_SEARCHES = 4  # kinds, each of which may have a tree of its own


def _keep(kept: dict[Any, Any], key: object, value: object) -> None:
    if len(kept) == _KEPT_SEARCHES:
        del kept[next(iter(kept))]
    kept[key] = value


def with_own_positions(particle_input: ParticleInput) -> ParticleInput:
    """The caller may then change its array."""
    loaded = particle_input.loaded()
    particles = dataclasses.replace(loaded.particles, positions=loaded.particles.positions.copy())
    return dataclasses.replace(loaded, particles=particles)


class NeighborIndex:
    """Sorts points into a tree once, to find their neighbors of any places.

    `index.nearest(at, k)` gives what `query_nearest(positions, at, k)` does, and `index.ball(at, radius)` what
    `query_ball(positions, radius, at)` does. On several ranks, all of them make each call, with their own places. In
    one process it can be pickled. Threads must take turns to use it.

    Parameters
    ----------
    positions : array of shape (N, 1), (N, 2) or (N, 3), Particles, or a path
        This rank's points. They are copied.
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

    Raises
    ------
    InputError
        If there is no point, one is not finite, or they do not fit in memory.

    References
    ----------
    Friedman, Bentley and Finkel (1977), ACM Transactions on Mathematical Software 3, 209.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> index = hp.NeighborIndex([[0, 0], [1, 0], [0, 3]])
    >>> index.nearest([[1, 1]], 2).indices.tolist()
    [[1, 0]]
    >>> index.ball([[1, 1], [0, 5]], [1.2, 2]).vectors.tolist()
    [[0.0, -1.0], [0.0, -2.0]]
    """

    @collective(rows=["positions"], with_units=["positions", "box"])
    def __init__(
        self,
        positions: PointsLike,
        *,
        box: BoxLike | None = None,
        periodic: Flags | None = None,
        comm: Comm | None = None,
        backend: BackendName = "auto",
        threads: int | None = None,
        blocks: int | None = None,
    ) -> None:
        self._running = backend, threads, blocks
        with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
            self._build(driver, ParticleInput.of(driver.comm, positions, [1, 2, 3], box, periodic))

    def _build(self, driver: Driver, particle_input: ParticleInput) -> None:
        driver = planned_driver(driver, particle_input, 0, reused=True)
        self._open(driver, with_own_positions(particle_input), "tree", reused=True)
        self._is_alone = driver.block_count == driver.comm.size == 1 and driver.backend.tuning.team_size == 1
        self._kept_nearest: dict[tuple[int, int], FewNearest] = {}
        self._kept_balls: dict[tuple[int, bool], FewBalls] = {}
        driver.map(NodeBlock.tree, [block for block in self._nodes.blocks if block.size])

    @classmethod
    def _for_one_call(
        cls, driver: Driver, particle_input: ParticleInput, search: str = "tree", reused: bool = False
    ) -> NeighborIndex:
        """Unless it is `reused`, it serves only one kind of search, which may change its blocks."""
        index = object.__new__(cls)
        index._open(driver, particle_input, search, reused)
        return index

    def _open(self, driver: Driver, particle_input: ParticleInput, search: str, reused: bool) -> None:
        self._driver, self._reused = driver, reused
        self._source = ParticleSource(driver, particle_input, takes_tilted=True)
        self._parameters = self._source.parameters
        self._nodes = Nodes(self._source, search)
        self._by_search: dict[tuple[int, bool], Nodes] = {}

    def __repr__(self) -> str:
        return f"<NeighborIndex: {self._source.total} points>"

    def nearest(self, at: PointsLike, k: int = 1, *, vectors: bool = False) -> Neighbors:
        """The k points nearest to each place. In a periodic box a point counts once, as its nearest image.

        Parameters
        ----------
        at : array of shape (M, d), Particles, or a path
            This rank's places, which may lie outside the box.
        k : int, default 1
            At most the number of points.
        vectors : bool, default False
            Whether to give the vectors from each place to its neighbors too.

        Returns
        -------
        Neighbors
            With `indices` and `distances` of shape (M, k): input rows by distance, and then by row.
        """
        if not vectors and self._are_few(at) and type(k) is int and 0 < k <= min(self._source.total, _FEW_NEIGHBORS):
            places = self._nodes.images.wrap_few(self._driver.backend, at)
            return self._result(self._few_nearest(len(at), k).find(places), None, k=k)
        with self._working("nearest", k=k, vectors=vectors):
            return self._nearest(self._read(query_set(self._driver, self._source.input, at)), k, vectors)

    def ball(self, at: PointsLike, radius: ArrayLike, *, vectors: bool | None = None) -> Neighbors:
        """The points at most `radius` from each place. In a periodic box a point counts once for each image.

        Parameters
        ----------
        at : array of shape (M, d), Particles, or a path
            This rank's places, which may lie outside the box.
        radius : float, length or array of shape (M,)
            For all places or for each, in the unit of the positions.
        vectors : bool, optional
            Whether to find the `vectors` at once, or never. By default one process finds them when they are first read.

        Returns
        -------
        Neighbors
            Place i has the entries from `offsets[i]` up to `offsets[i + 1]`, by distance and then by input row.
        """
        if self._are_few(at):
            reach = checked_radius(self._driver, self._source.input, radius, [0, len(at)])
            is_number = isinstance(reach, float)
            if (reach if is_number else np.max(reach)) < self._nodes.images.least_period:
                places = self._nodes.images.wrap_few(self._driver.backend, at)
                if found := self._few_balls(len(at), vectors is None or bool(vectors)).find(places, reach):
                    return self._result(found[1], found[0], radius=reach if is_number else None)
        with self._working("ball", vectors=vectors):
            return self._ball(self._read(query_set(self._driver, self._source.input, at)), radius, vectors)

    def _working(self, name: str, **settings: object) -> AbstractContextManager[None]:
        comm = self._driver.comm
        if comm.size > 1:
            with comm.guard():
                require_agreement(comm, {"the function": f"NeighborIndex.{name}", **settings})
        return self._driver.working()

    def _read(self, at: PointSet | ParticleInput) -> PointSet:
        return at if isinstance(at, PointSet) else read_points(self._driver, at)

    def _are_few(self, at: object) -> TypeGuard[np.ndarray]:
        """Then the steps of a distributed search would cost several times what the search does."""
        return self._is_alone and is_plain(at, self._nodes.dims, _FEW_QUERIES)

    def _few_nearest(self, count: int, k: int) -> FewNearest:
        if (count, k) not in self._kept_nearest:
            nodes = self._nodes_for(k, has_ghosts=False)
            few = FewNearest(nodes.kept_search(nodes.blocks[0], k), nodes.images.periods, count)
            _keep(self._kept_nearest, (count, k), few)
        return self._kept_nearest[count, k]

    def _few_balls(self, count: int, vectors: bool) -> FewBalls:
        if (count, vectors) not in self._kept_balls:
            nodes = self._nodes_for(0, has_ghosts=False)
            (block,), dims = nodes.blocks, nodes.dims if vectors else 0
            few = FewBalls(block.tree(), nodes.kept_search(block, 1).ids, nodes.images.periods, count, dims)
            _keep(self._kept_balls, (count, vectors), few)
        return self._kept_balls[count, vectors]

    def _nodes_for(self, k: int, has_ghosts: bool, sets_aside: bool = True) -> Nodes:
        """Each kind of search keeps its own ghosts, and its own copies of coincident points. A ball has the k 0."""
        if (k, has_ghosts) not in self._by_search:
            nodes = self._nodes.copy() if self._reused else self._nodes
            if k and sets_aside:
                nodes.set_copies_aside(k)
            _keep(self._by_search, (k, has_ghosts), nodes)
        return self._by_search[k, has_ghosts]

    def _nearest(self, at: PointSet, k: int, vectors: bool) -> Neighbors:
        k, count = checked_k(k, self._source.total), at.bounds[-1]
        if self._reused and (size := query_bytes(k, vectors) * count) > _UNCHECKED_BYTES:
            require_memory(self._driver, size, "the search", "use a smaller k or fewer queries")
        queries = Queries(self._nodes, at)
        sets_aside = self._reused or self._source.total * count > _FEW_PAIRS
        nodes = self._nodes_for(k, needs_ghosts(self._nodes, queries, k), sets_aside)
        return self._result(find_nearest(nodes, queries, k, vectors), None, k=k)

    def _ball(self, at: PointSet, radius: ArrayLike, vectors: bool | None) -> Neighbors:
        reach = checked_radius(self._driver, self._source.input, radius, at.bounds)
        if vectors is None and self._driver.comm.size > 1:
            vectors = True
        offsets, columns = find_balls(
            self._nodes_for(0, has_ghosts=False), Queries(self._nodes, at), reach, bool(vectors)
        )
        later = None
        if vectors is None:
            later = functools.partial(self._vectors, at._replace(points=at.points.copy()), copy.copy(reach))
        return self._result(columns, offsets, later, radius=reach if isinstance(reach, float) else None)

    def _vectors(self, at: PointSet, radius: float | Array) -> Array | None:
        with self._driver.working():
            return self._ball(at, radius, vectors=True).vectors

    def _result(self, columns: list[Array], offsets: Array | None, later: Any = None, **settings: Setting) -> Neighbors:  # noqa: ANN401 - a function in place of the vectors
        source = self._source
        sample = source.input.particles.positions
        indices, distances, *vectors = (like_input(column, sample) for column in columns)
        return Neighbors(
            indices,
            distances,
            like_input(offsets, sample),
            vectors[0] if vectors else later,
            parameters=self._parameters | settings,
            ranks=source.comm.size,
            domain=source.domain,
            base_units=source.input.units,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Only the points are kept, so that the tree suits the process that loads them."""
        if (ranks := self._driver.comm.size) > 1:
            raise InputError(f"a NeighborIndex on {ranks} ranks cannot be pickled, since each has a part")
        return {"running": self._running, "input": vars(self._source.input) | {"comm": None}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._running = state["running"]
        backend, threads, blocks = self._running
        with Driver.running(None, backend, threads, blocks, sample=state["input"]["particles"].positions) as driver:
            self._build(driver, ParticleInput(**state["input"] | {"comm": driver.comm}))
