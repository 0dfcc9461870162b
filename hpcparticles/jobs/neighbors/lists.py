"""The neighbors of each particle among the others: within a cutoff, the k nearest, or across Voronoi faces."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from hpcparticles.backend import like_input, to_host
from hpcparticles.data.conversion import as_length
from hpcparticles.data.domain import Domain
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, Running, Setting
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import PointSet, read_points
from hpcparticles.jobs.neighbors.balls import find_balls
from hpcparticles.jobs.neighbors.index import NeighborIndex
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.jobs.neighbors.request import planned_driver, query_bytes
from hpcparticles.jobs.neighbors.result import Neighbors
from hpcparticles.memory.plan import require_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import fetch_rows

_GROWTH = 1.3  # of a ball that holds too few: twice the volume
_PAST_ROUNDING = 1 + 1e-9


@collective(rows=["positions"], with_units=["positions", "cutoff", "min_face", "box"])
def neighbor_list(
    positions: PointsLike,
    cutoff: float | str | None = None,
    *,
    k: int | None = None,
    voronoi: bool = False,
    min_face: float | str = 0.0,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Neighbors:
    """The neighbors of each particle, by one of `cutoff`, `k` and `voronoi`.

    A particle is not its own neighbor, but its periodic images may be, and each image of another one counts. So a
    small cell gives what the endless crystal does. A particle outside an open box has no neighbors.

    Parameters
    ----------
    positions : array of shape (N, 1), (N, 2) or (N, 3), Particles, or a path
        This rank's particles.
    cutoff : float or length, optional
        All that are at most so far, in the unit of the positions.
    k : int, optional
        So many of the nearest.
    voronoi : bool, default False
        Those whose cells share a face with the particle's, in the plane or in space.
    min_face : float, str or quantity, default 0
        With `voronoi`, faces up to this area, or to a share of the cell's surface such as "1%", are left out.
    box : float, (lo, hi), or the edges of a tilted box as rows, optional
        In the unit of the positions. By default the input's box, or else the particles' extent.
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
        Particle i has the `indices`, `distances` and `vectors` from `offsets[i]` up to `offsets[i + 1]`, by distance
        and then by row. There are also `ids` and `neighbor_ids` if the input has ids, and `areas` with `voronoi`.

    Raises
    ------
    InputError
        Unless exactly one rule is given, or if the lists would not fit in memory.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> fcc = [[0, 2, 2], [2, 0, 2], [2, 2, 0]]
    >>> hp.neighbor_list([[0, 0, 0]], 3, box=fcc, periodic=True).offsets.tolist()
    [0, 12]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        if [cutoff is not None, k is not None, bool(voronoi)].count(True) != 1:
            raise InputError("give one of `cutoff`, `k` and `voronoi`")
        if min_face != 0 and not voronoi:
            raise InputError("`min_face` goes with `voronoi`")
        particle_input = ParticleInput.of(driver.comm, positions, [1, 2, 3], box, periodic)
        if voronoi:
            from hpcparticles.jobs.neighbors.voronoi import across_faces

            particle_input = particle_input.loaded()
            running: Running = {"comm": comm, "backend": backend, "threads": threads, "blocks": blocks}
            cells, columns = across_faces(driver, particle_input, min_face, running)
            return _result(driver, particle_input, columns, cells.domain, cells.parameters | {"voronoi": True})
        return _by_distance(driver, particle_input, cutoff, k)


def _result(
    driver: Driver,
    particle_input: ParticleInput,
    columns: dict[str, np.ndarray],
    domain: Domain | None,
    parameters: dict[str, Setting],
) -> Neighbors:
    backend, particles = driver.backend, particle_input.particles
    if driver.comm.any(particles.ids is not None):
        ids = columns["ids"] = np.empty(0, np.int64) if particles.ids is None else to_host(particles.ids).copy()
        rows = backend.asarray(columns["indices"])
        columns["neighbor_ids"] = fetch_rows(driver, rows, particle_input.bounds, backend.asarray(ids))
    arrays: dict[str, Any] = {name: like_input(column, particles.positions) for name, column in columns.items()}
    parameters = parameters | {"length_unit": particle_input.units.length_label}
    return Neighbors(
        **arrays, parameters=parameters, ranks=driver.comm.size, domain=domain, base_units=particle_input.units
    )


def _by_distance(driver: Driver, particle_input: ParticleInput, cutoff: float | str | None, k: int | None) -> Neighbors:
    count = particle_input.count
    if k is None:
        cutoff = positive_number("cutoff", as_length(cutoff, particle_input.units, "cutoff"))
    planned_k = 1 if k is None else min(whole_number("k", k, 1) + 1, max(count, 1))
    driver = planned_driver(driver, particle_input, count, planned_k, vectors=True)
    index = NeighborIndex._for_one_call(driver, particle_input, reused=k is not None)
    source = index._source
    at = read_points(driver, source.input)
    is_inside = np.zeros(len(at.points), bool)
    is_inside[to_host(source.input_rows()) - source.input.own_rows.start] = True
    with driver.phase("search"):
        if k is None:
            radius = cast(float, cutoff)
            radii = radius if source.total == count else driver.backend.asarray(np.where(is_inside, radius, 0))
            offsets, entries = find_balls(index._nodes, Queries(index._nodes, at), radii, vectors=True, finds_own=False)
        else:
            found = _with_at_least(index, at, is_inside, int(k) + 1)
            kept, offsets = _others(found, source.input.own_rows.start, is_inside, k)
            entries = [to_host(each).ravel()[kept] for each in (found.indices, found.distances)]
            entries.append(to_host(found.vectors).reshape(-1, particle_input.dims).compress(kept, axis=0))
    columns = dict(zip(("indices", "distances", "vectors"), entries), offsets=offsets)
    return _result(driver, source.input, columns, source.domain, source.parameters | {"cutoff": cutoff, "k": k})


def _with_at_least(index: NeighborIndex, at: PointSet, is_inside: np.ndarray, k: int) -> Neighbors:
    """The k nearest images, and perhaps more. Two of one particle are among them only past half a period."""
    comm, images, total = index._driver.comm, index._nodes.images, index._source.total
    if k > total and not images.box.wraps:
        raise InputError(f"k must be less than the number of particles, {total}, not {k - 1}")
    require_memory(index._driver, query_bytes(k, vectors=True) * at.bounds[-1], "the list", "use a smaller `k`")
    found = index._nearest(at, min(k, total), vectors=True)
    radii = np.where(is_inside, to_host(found.distances)[:, -1] * _PAST_ROUNDING, 0)
    if k <= total and not comm.any(bool((radii >= images.least_period / 2).any())):
        return found
    # In a thin cell, a particle's own images fill its list long before the k-th other particle does.
    radii[is_inside] = radii[is_inside].clip(images.least_period / 2, k * images.least_period / 2)
    while True:
        found = index._ball(at, radii, vectors=True)
        has_too_few = is_inside & (found._counts() < k)
        if not comm.any(bool(has_too_few.any())):
            return found
        radii[has_too_few] *= _GROWTH


def _others(found: Neighbors, start: int, is_inside: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Which entries stay, and their offsets: up to `most` for each particle in the box, and not the particle itself."""
    counts = found._counts()
    offsets = np.append(0, counts.cumsum())
    at_zero = np.flatnonzero(to_host(found.distances).ravel() == 0)
    owners = offsets.searchsorted(at_zero, "right") - 1
    is_own = to_host(found.indices).ravel()[at_zero] == owners + start
    wanted = np.where(is_inside, counts - np.bincount(owners[is_own], minlength=len(counts)), 0).clip(0, most)
    kept = is_inside.repeat(counts)
    kept[at_zero[is_own]] = False
    passed = np.append(0, kept.cumsum())
    kept &= passed[1:] - passed[offsets[:-1]].repeat(counts) <= most
    return kept, np.append(0, wanted.cumsum())
