"""Counts one block's pairs by shell; see pairs.h."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports, to_host
from hpcparticles.errors import InputError
from hpcparticles.spatial.periodic import Periods
from hpcparticles.spatial.tree import Tree

HEADERS = Exports("pair_correlation")
# One step in so many holds an edge, and its pairs are measured twice. The most steps still fit the second cache.
_STEPS_PER_SHELL, _MOST_STEPS = 256, 1 << 14
_COORDINATE_ROUNDING = 2e-15  # of the greatest coordinate: a shift, a center and an offset are each rounded on 3 axes
_WORST_ROUNDING = 0.01  # of the last edge


class Shells(NamedTuple):
    edges2: Array
    table: Array
    scale: float
    reach: float
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, backend: Backend, edges: np.ndarray, greatest_coordinate: float) -> Shells:
        rounding = HEADERS.SINGLE_ROUNDING * edges[-1] + _COORDINATE_ROUNDING * greatest_coordinate
        if rounding > _WORST_ROUNDING * edges[-1]:
            raise InputError(
                f"`edges` up to {edges[-1]:g} are lost in the rounding of positions up to {greatest_coordinate:g}"
            )
        steps, reach = min(_STEPS_PER_SHELL * len(edges), _MOST_STEPS), edges[-1] + rounding
        starts = np.arange(steps + 2) * (reach / steps)
        least = edges.searchsorted((starts - rounding).clip(0), "right")
        most = edges.searchsorted(starts + reach / steps + rounding, "right")
        table = np.where(least == most, least, HEADERS.UNSURE_SHELL)
        squares = backend.asarray(_least_squares(edges))
        return cls(squares, backend.asarray(table, np.int32), steps / reach, reach, len(edges) + 1)


def _least_squares(edges: np.ndarray) -> np.ndarray:
    """The least numbers whose roots are the edges. Up to three have each root, and the square is among them."""
    squares = edges**2
    for _ in range(2):
        below = np.nextafter(squares, 0)
        squares = np.where(np.sqrt(below) >= edges, below, squares)
    return squares


class Members(NamedTuple):
    """Points, with a row of weights for each slot if they have any."""

    tree: Tree
    weights: Array | None

    @classmethod
    def of(cls, tree: Tree, weights: Array | None) -> Members:
        """`weights` are by row, and may go on past the tree's."""
        return cls(tree, None if weights is None else tree.backend.xp.take(weights, tree.order, axis=0))


class _PairRequest(NamedTuple):
    groups: Array
    center_weights: Array | None
    other_weights: Array | None
    columns: int
    is_one_set: bool
    stride: float


class _PairTallies(NamedTuple):
    counts: Array
    sums: Array
    own_counts: Array
    own_sums: Array


class PairSums(NamedTuple):
    """Over ordered pairs, by run and by shell."""

    counts: np.ndarray
    products: np.ndarray  # of the weights, with a last axis for their columns

    @classmethod
    def zeros(cls, runs: int, shells: Shells, columns: int) -> PairSums:
        return cls(np.zeros((runs, shells.count - 2), np.int64), np.zeros((runs, shells.count - 2, columns)))

    def plus(self, other: PairSums) -> PairSums:
        return PairSums(self.counts + other.counts, self.products + other.products)


def count_pairs(
    centers: Members, others: Members, shells: Shells, periods: Periods, runs: int = 1, stride: float = 0
) -> PairSums:
    """From each center to each image of the others, but to itself if those are the same.

    Independent `runs` in one box lie along x: run i is within half a `stride` of i times that. They must be more than
    WIDEST_GROUP reaches apart, and out of reach of each other's images.
    """
    backend, xp, is_one_set = centers.tree.backend, centers.tree.backend.xp, centers is others
    columns = 0 if centers.weights is None else centers.weights.shape[1]
    items, own = len(centers.tree.groups) - 1, HEADERS.TALLY_COPIES * shells.count
    workers = backend.workers(items, 8 * own * (1 + columns))
    tallies = _PairTallies(
        counts=xp.zeros((runs, shells.count), np.int64),
        sums=xp.zeros((runs, shells.count, columns)),
        own_counts=xp.zeros(workers * own, np.uint64),
        own_sums=xp.zeros(workers * own * columns),
    )
    request = _PairRequest(centers.tree.groups, centers.weights, others.weights, columns, is_one_set, stride)
    arguments = centers.tree.points, others.tree, periods, shells, request, tallies
    backend.launch("pair_correlation.count_pairs", items, *arguments, workers=workers)
    orders = 2 if is_one_set else 1
    return PairSums(orders * to_host(tallies.counts)[:, 1:-1], orders * to_host(tallies.sums)[:, 1:-1])
