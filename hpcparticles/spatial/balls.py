"""The points of one block that lie within a radius of each query."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.spatial.curves import morton_order
from hpcparticles.spatial.periodic import Periods
from hpcparticles.spatial.tree import Tree

_HEADERS = Exports("spatial")
_QUERIES_PER_ITEM = 32  # where a thread works alone; each thread of a team takes one
_SAMPLE_STEP = 32
_SPARE_ENTRIES = 1.25  # over the sample's estimate
_LEAST_SPARE_ENTRIES = 4096
_SPARE_CANDIDATES = 64  # beyond those of the largest ball in the sample


class _BallRequest(NamedTuple):
    queries: Array
    order: Array
    count: int  # type: ignore[assignment]
    radius: float
    periods: Periods
    ids: Array | None


class _BallScratch(NamedTuple):
    capacity: int
    reals: Array
    integers: Array
    most_candidates: Array


class BallLists(NamedTuple):
    """The ball of query i has `counts[i]` entries from `starts[i]` on, by distance and then by id."""

    capacity: int
    total: Array
    starts: Array
    counts: Array
    ids: Array
    distances: Array

    @classmethod
    def empty(cls, backend: Backend, queries: int) -> BallLists:
        xp = backend.xp
        zeros = xp.zeros(queries, np.int64)
        return cls(0, xp.zeros(1, np.int64), zeros, zeros, xp.empty(0, np.int64), xp.empty(0))

    @classmethod
    def join(cls, backend: Backend, parts: Sequence[BallLists]) -> BallLists:
        """Of the queries of all parts, in order."""
        if len(parts) <= 1:
            return parts[0] if parts else cls.empty(backend, 0)
        sizes = [int(part.total[0]) for part in parts]
        offsets = np.cumsum([0, *sizes]).tolist()
        return cls(
            offsets[-1],
            total=backend.asarray(offsets[-1:], np.int64),
            starts=backend.join([part.starts + offset for part, offset in zip(parts, offsets)]),
            counts=backend.join([part.counts for part in parts]),
            ids=backend.join([part.ids[:size] for part, size in zip(parts, sizes)]),
            distances=backend.join([part.distances[:size] for part, size in zip(parts, sizes)]),
        )


class BallSample(NamedTuple):
    """What the balls of a few queries tell of all."""

    order: Array  # of the queries, with neighbors together
    entries: int
    largest: int


def sample_balls(tree: Tree, queries: Array, radius: float, periods: Periods) -> BallSample:
    backend = tree.backend
    order = morton_order(backend, queries)
    counts = backend.xp.empty(-(-len(queries) // _SAMPLE_STEP), np.int64)
    request = _BallRequest(queries, order, len(queries), radius, periods, None)
    backend.launch("spatial.sample_balls", len(counts), tree, request, _SAMPLE_STEP, counts)
    return BallSample(order, int(counts.sum()) * len(queries) // len(counts), int(counts.max()))


def _guess_candidates(tree: Tree, periods: Periods, sample: BallSample) -> int:
    """A run of queries has several times a ball's points, and the sample may have missed far fuller balls."""
    spare_factor = tree.backend.tuning.spare_factor
    of_a_run = spare_factor * (sample.largest + _SPARE_CANDIDATES)
    all_points = len(tree.order) + _SPARE_CANDIDATES
    most = max(all_points, of_a_run) if any(periods.lengths) else all_points
    return min(spare_factor * of_a_run, most)


def list_balls(
    tree: Tree, ids: Array, queries: Array, radius: float, periods: Periods, sample: BallSample, most_entries: float
) -> BallLists:
    """`ids` are by row. If the `total` is over `most_entries`, it may be over the `capacity` too, with lists missing.

    The sample gives the sizes of the lists and of the scratch memory. Where they fall short, the kernel runs again.
    """
    backend, xp = tree.backend, tree.backend.xp
    request = _BallRequest(queries, sample.order, len(queries), radius, periods, xp.take(ids, tree.order))
    step = _QUERIES_PER_ITEM // backend.tuning.team_size
    items = -(-len(queries) // step)
    entries = int(_SPARE_ENTRIES * sample.entries) + _LEAST_SPARE_ENTRIES
    candidates = _guess_candidates(tree, periods, sample)
    while True:
        workers = backend.workers(items, 8 * candidates * (_HEADERS.BALL_REAL_ROWS + _HEADERS.BALL_INTEGER_ROWS))
        scratch = _BallScratch(
            candidates,
            reals=xp.empty(workers * _HEADERS.BALL_REAL_ROWS * candidates),
            integers=xp.empty(workers * _HEADERS.BALL_INTEGER_ROWS * candidates, np.int64),
            most_candidates=xp.zeros(workers, np.int64),
        )
        lists = BallLists(
            entries,
            total=xp.zeros(1, np.int64),
            starts=xp.empty(len(queries), np.int64),
            counts=xp.empty(len(queries), np.int64),
            ids=xp.empty(entries, np.int64),
            distances=xp.empty(entries),
        )
        backend.launch("spatial.list_balls", items, tree, request, step, scratch, lists, workers=workers)
        total = int(lists.total[0])
        most_candidates = int(scratch.most_candidates.max())
        if total > most_entries or (total <= entries and most_candidates < candidates):
            return lists
        entries = max(entries, total)
        candidates = max(candidates, most_candidates + 1)
