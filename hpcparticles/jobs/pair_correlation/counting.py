"""Counts one block's pairs by shell; see pairs.h."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports, to_host
from hpcparticles.errors import InputError
from hpcparticles.spatial.periodic import Periods
from hpcparticles.spatial.tree import Tree

_HEADERS = Exports("pair_correlation")
WIDEST_GROUP = _HEADERS.WIDEST_GROUP
# One step in so many holds an edge, and its pairs are measured twice. The most steps still fit the second cache.
_STEPS_PER_SHELL, _MOST_STEPS = 256, 1 << 14
_COORDINATE_ROUNDING = 2e-15  # of the greatest coordinate: a shift, a center and an offset are each rounded on 3 axes
_WORST_ROUNDING = 0.01  # of the last edge


class _Shells(NamedTuple):
    edges2: Array
    table: Array
    scale: float
    reach: float
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, backend: Backend, edges: np.ndarray, greatest_coordinate: float) -> _Shells:
        rounding = _HEADERS.SINGLE_ROUNDING * edges[-1] + _COORDINATE_ROUNDING * greatest_coordinate
        if rounding > _WORST_ROUNDING * edges[-1]:
            raise InputError(
                f"`edges` up to {edges[-1]:g} are lost in the rounding of positions up to {greatest_coordinate:g}"
            )
        steps, reach = min(_STEPS_PER_SHELL * len(edges), _MOST_STEPS), edges[-1] + rounding
        starts = np.arange(steps + 2) * (reach / steps)
        least = edges.searchsorted((starts - rounding).clip(0), "right")
        most = edges.searchsorted(starts + reach / steps + rounding, "right")
        table = np.where(least == most, least, _HEADERS.UNSURE_SHELL)
        squares = backend.asarray(_least_squares(edges))
        return cls(squares, backend.asarray(table, np.int32), steps / reach, reach, len(edges) + 1)


def _least_squares(edges: np.ndarray) -> np.ndarray:
    """The least numbers whose roots are the edges. Up to three have each root, and the square is among them."""
    squares = edges**2
    for _ in range(2):
        below = np.nextafter(squares, 0)
        squares = np.where(np.sqrt(below) >= edges, below, squares)
    return squares


class _Members(NamedTuple):
    tree: Tree
    weights: Array | None  # by slot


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

    def plus(self, other: PairSums) -> PairSums:
        return PairSums(self.counts + other.counts, self.products + other.products)


class PairCounter:
    """For points of shape (N, 3) in one cell, which may have a row of weights each.

    Independent `runs` of that cell lie along x: run i is within half a `stride` of i times that. They must be more than
    WIDEST_GROUP last edges apart, and out of reach of each other's images.
    """

    def __init__(
        self,
        backend: Backend,
        edges: np.ndarray,
        greatest_coordinate: float,
        periods: Periods,
        runs: int = 1,
        stride: float = 0,
    ) -> None:
        self._backend, self._periods, self._runs, self._stride = backend, periods, runs, stride
        self._shells = _Shells.of(backend, edges, greatest_coordinate)
        self.reach = self._shells.reach

    def nothing(self, weights: Array | None) -> PairSums:
        shape = self._runs, self._shells.count - 2
        return PairSums(np.zeros(shape, np.int64), np.zeros((*shape, _columns(weights))))

    def within(self, points: Array, weights: Array | None, owned: int) -> PairSums:
        """From each of the first `owned` points to each image of any, but to itself."""
        if not owned:
            return self.nothing(weights)
        own = self._members(points, weights, slice(owned))
        sums = self._count(own, own)
        if owned == len(points):
            return sums
        return sums.plus(self._count(own, self._members(points, weights, slice(owned, None))))

    def between(self, centers: Array, weights: Array | None, others: Array, other_weights: Array | None) -> PairSums:
        if not (len(centers) and len(others)):
            return self.nothing(weights)
        return self._count(self._members(centers, weights), self._members(others, other_weights))

    def _members(self, points: Array, weights: Array | None, rows: slice = slice(None)) -> _Members:
        tree = Tree(self._backend, points[rows])
        return _Members(tree, None if weights is None else self._backend.xp.take(weights[rows], tree.order, axis=0))

    def _count(self, centers: _Members, others: _Members) -> PairSums:
        backend, xp, shells = self._backend, self._backend.xp, self._shells
        groups, columns, is_one_set = centers.tree.groups, _columns(centers.weights), centers is others
        own = _HEADERS.TALLY_COPIES * shells.count
        workers = backend.workers(len(groups) - 1, 8 * own * (1 + columns))
        tallies = _PairTallies(
            counts=xp.zeros((self._runs, shells.count), np.int64),
            sums=xp.zeros((self._runs, shells.count, columns)),
            own_counts=xp.zeros(workers * own, np.uint64),
            own_sums=xp.zeros(workers * own * columns),
        )
        request = _PairRequest(groups, centers.weights, others.weights, columns, is_one_set, self._stride)
        arguments = centers.tree.points, others.tree, self._periods, shells, request, tallies
        backend.launch("pair_correlation.count_pairs", len(groups) - 1, *arguments, workers=workers)
        orders = 2 if is_one_set else 1
        return PairSums(orders * to_host(tallies.counts)[:, 1:-1], orders * to_host(tallies.sums)[:, 1:-1])


def _columns(weights: Array | None) -> int:
    return 0 if weights is None else weights.shape[1]
