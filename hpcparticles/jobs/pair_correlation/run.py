"""The pair correlation job."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array
from hpcparticles.data.conversion import as_length
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.saved_results import second_input
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.neighbors.nodes import fetch_within
from hpcparticles.jobs.pair_correlation.chances import shell_chances
from hpcparticles.jobs.pair_correlation.counting import PairCounter, PairSums
from hpcparticles.jobs.pair_correlation.request import (
    flat_if_need_be,
    of_type,
    planned_driver,
    require_few_images,
    shell_edges,
    type_pair,
    with_weights,
)
from hpcparticles.jobs.pair_correlation.result import PairCorrelation
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import Block, balanced_blocks, shared_column
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import in_three_dimensions
from hpcparticles.spatial.images import Images


@collective(
    rows=["positions", "other", "weights", "masses", "other_weights"],
    with_units=["positions", "edges", "other", "weights", "masses", "other_weights", "box"],
)
def pair_correlation(
    positions: PointsLike,
    edges: ArrayLike | str,
    *,
    between: Sequence[int | str] | str | None = None,
    other: PointsLike | None = None,
    weights: ArrayLike | str | None = None,
    masses: ArrayLike | None = None,
    other_weights: ArrayLike | str | None = None,
    xi: bool = False,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> PairCorrelation:
    """g(r): the ordered pairs in each shell, over N (N - 1) times the shell's share of the box.

    The counts are exact. In a periodic box each image counts, so the shells may be wider than the box. With walls, a
    shell's share is the mean of the part that lies inside. So independent points give 1 in any box.

    Parameters
    ----------
    positions : array of shape (N, 1), (N, 2) or (N, 3), Particles, or a path
        This rank's particles. If all have one z, and no `box` is given, they lie in the plane, unless the input's own
        box is deep.
    edges : array of shape (S + 1,), lengths, or str
        Of the shells, in the unit of the positions. "0:6:120" gives 120 equal shells, and "0.1:20:15" gives 15 that are
        equal in the logarithm, since they do not start at 0.
    between : pair of types or elements, optional
        Such as (1, 2) or ("Cu", "Zr"): only the pairs from the one to the other, over the product of their numbers.
    other : array of shape (M, d), Particles, or a path, optional
        A second set in the same box, to which the pairs lead.
    weights, other_weights : array, or the name of a field, optional
        A pair then counts as the product of its two weights. By default all are 1, whatever the input's masses.
    masses : array of shape (N,), optional
        The `weights`, under the name that other jobs have for them.
    xi : bool, default False
        Whether the picture shows ξ(r) = g(r) - 1, on logarithmic axes. The result has both in any case.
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
    PairCorrelation
        With g(r) as `values`, and `xi`, `counts`, `r` and `edges`.

    Raises
    ------
    InputError
        If the edges do not rise, no particle has a type that was named, or there is no pair.

    References
    ----------
    Moore et al. (2001), in Mining the Sky, 71, for counting whole nodes of a tree.

    Examples
    --------
    >>> import numpy as np, hpcparticles as hp
    >>> square = np.indices((10, 10)).reshape(2, -1).T
    >>> hp.pair_correlation(square, [0, 1.2, 1.6], box=10, periodic=True).counts.tolist()
    [400, 400]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        if weights is not None and masses is not None:
            raise InputError("give `weights` or `masses`, not both")
        if other is None and other_weights is not None:
            raise InputError("`other_weights` goes with `other`")
        weights = masses if weights is None else weights
        first = with_weights(ParticleInput.of(driver.comm, positions, [1, 2, 3], box, periodic), weights, "weights")
        second = None
        if other is not None:
            second = with_weights(first.second_set(other, "other"), other_weights, "other_weights")
        radii = shell_edges(edges, lambda each: as_length(each, first.units, "edges"))
        kinds = type_pair(between)
        driver = planned_driver(driver, first.count + (second.count if second else 0))
        first, second = flat_if_need_be(first, second)
        is_weighted = weights is not None or other_weights is not None
        with driver.phase("distribute"):
            source = ParticleSource(driver, first, takes_tilted=True)
            images = Images(source.box, source.domain._tilted)
            require_few_images(images, radii[-1])
            centers = others = _PointSet.of(source, kinds[0], is_weighted)
            if second:
                second_source = ParticleSource(driver, second, takes_tilted=True, within=source.domain)
                others = _PointSet.of(second_source, kinds[1], is_weighted)
            elif kinds[0] != kinds[1]:
                others = _PointSet.of(source, kinds[1], is_weighted)
        expected = _all_pairs(driver, centers, others) * shell_chances(images.cell, radii)
        found = _sum_pairs(driver, images, centers, others, radii)
        counts, sums = driver.comm.sum(found.counts[0]), None
        if is_weighted:
            sums = driver.comm.sum(found.products[0, :, 0].copy())
        settings: dict[str, Setting] = {
            "between": None if between is None else ",".join(map(str, kinds)),
            "weights": weights if isinstance(weights, str) else None,
            "other_weights": other_weights if isinstance(other_weights, str) else None,
            "xi": bool(xi) or None,
            "length_unit": first.units.length_label,
        }
        return PairCorrelation(
            edges=radii,
            values=(counts if sums is None else sums) / np.where(expected == 0, np.nan, expected),
            counts=counts,
            expected=expected,
            sums=sums,
            parameters=source.parameters | second_input(other) | settings,
            domain=source.domain,
            base_units=first.units,
        )


class _PointSet(NamedTuple):
    """This rank's."""

    points: Array  # of shape (N, 3)
    weights: Array | None  # of shape (N, 1)

    @classmethod
    def of(cls, source: ParticleSource, kind: str | None, is_weighted: bool) -> _PointSet:
        backend = source.backend
        (chunk,) = source.chunks()
        if kind is not None:
            is_chosen = source.select(backend.asarray(of_type(source.comm, source.input.particles, kind)))
            chunk = chunk.take(backend.xp.flatnonzero(is_chosen))
        weights = None
        if is_weighted:
            weights = chunk.columns.get("weight", backend.xp.full(len(chunk.points), 1.0))[:, None]
        return cls(in_three_dimensions(backend, chunk.points), weights)

    def sum_of_weights(self, power: int = 1) -> float:
        return float(len(self.points) if self.weights is None else (self.weights**power).sum())


def _all_pairs(driver: Driver, centers: _PointSet, others: _PointSet) -> float:
    """The sum of their weights."""
    own = [centers.sum_of_weights(), others.sum_of_weights(), centers.sum_of_weights(2) if centers is others else 0]
    of_centers, of_others, with_themselves = driver.comm.sum(np.array(own)).tolist()
    if of_centers * of_others == with_themselves:
        raise InputError("there is no pair of particles, or the weights of all pairs sum to 0")
    return float(of_centers * of_others - with_themselves)


class _PairBlock(Block):
    weights: Array | None = shared_column(optional=True)


def _sum_pairs(driver: Driver, images: Images, centers: _PointSet, others: _PointSet, radii: np.ndarray) -> PairSums:
    """Of this rank's blocks."""
    counter = PairCounter(driver.backend, radii, abs(images.box.corners()).max() + radii[-1], images.periods)
    with driver.phase("distribute"):
        partition, blocks = balanced_blocks(driver, others.points, _PairBlock, weights=others.weights)
        places, weights = [block.points for block in blocks], [block.weights for block in blocks]
        if centers is not others:
            route = Route.by_position(driver, partition, centers.points)
            places = route.send(centers.points)
            weights = weights if centers.weights is None else [*route.send(centers.weights)]
    fetch_within(driver, blocks, images, places, [counter.reach] * len(blocks))

    def in_block(block: _PairBlock, points: Array, their_weights: Array | None) -> PairSums:
        if centers is others:
            return counter.within(block.points, block.weights, block.owned)
        return counter.between(points, their_weights, block.points, block.weights)

    with driver.phase("pairs"):
        by_block = driver.map(in_block, blocks, places, weights)
    return functools.reduce(PairSums.plus, by_block, counter.nothing(centers.weights))
