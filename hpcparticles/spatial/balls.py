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
_KEPT_ENTRIES = 4096  # of the lists and of the candidates that serve call after call
_SPARE_ENTRIES = 1.25  # over the sample's estimate
_LEAST_SPARE_ENTRIES = 4096
_SPARE_CANDIDATES = 64  # beyond those of the largest ball in the sample


class _BallRequest(NamedTuple):
    queries: Array
    order: Array | None
    count: int  # type: ignore[assignment]
    radius: float
    radii: Array | None
    ids: Array
    own_ids: Array | None = None


class _BallScratch(NamedTuple):
    capacity: int
    reals: Array
    integers: Array
    most_candidates: Array

    @classmethod
    def of(cls, backend: Backend, capacity: int, workers: int) -> _BallScratch:
        return cls(
            capacity,
            reals=backend.xp.empty(workers * _HEADERS.BALL_REAL_ROWS * capacity),
            integers=backend.xp.empty(workers * _HEADERS.BALL_INTEGER_ROWS * capacity, np.int64),
            most_candidates=backend.xp.zeros(workers, np.int64),
        )


class BallLists(NamedTuple):
    """The ball of query i has `counts[i]` entries from `starts[i]` on, by distance and then by id."""

    capacity: int
    total: Array
    starts: Array
    counts: Array
    ids: Array
    distances: Array
    vectors: Array | None
    dims: int  # of the vectors; 0 if there are none

    @classmethod
    def of(cls, backend: Backend, queries: int, capacity: int, dims: int) -> BallLists:
        """All are empty."""
        xp = backend.xp
        return cls(
            capacity,
            total=xp.zeros(1, np.int64),
            starts=xp.zeros(queries, np.int64),
            counts=xp.zeros(queries, np.int64),
            ids=xp.empty(capacity, np.int64),
            distances=xp.empty(capacity),
            vectors=xp.empty((capacity, dims)) if dims else None,
            dims=dims,
        )

    @classmethod
    def join(cls, backend: Backend, parts: Sequence[BallLists], dims: int) -> BallLists:
        """Of the queries of all parts, in order."""
        if len(parts) <= 1:
            return parts[0] if parts else cls.of(backend, 0, 0, dims)
        sizes = [int(part.total[0]) for part in parts]
        offsets = np.cumsum([0, *sizes]).tolist()

        def entries(name: str) -> Array:
            return backend.join([getattr(part, name)[:size] for part, size in zip(parts, sizes)])

        return cls(
            offsets[-1],
            total=backend.asarray(offsets[-1:], np.int64),
            starts=backend.join([part.starts + offset for part, offset in zip(parts, offsets)]),
            counts=backend.join([part.counts for part in parts]),
            ids=entries("ids"),
            distances=entries("distances"),
            vectors=entries("vectors") if dims else None,
            dims=dims,
        )

    @property
    def columns(self) -> list[Array]:
        return [self.ids, self.distances] if self.vectors is None else [self.ids, self.distances, self.vectors]


class BallSearch:
    """For at least one query. A sample of the balls tells how many `entries` all may have.

    `ids` are by slot. A query that has one of them in `own_ids` does not find itself.
    """

    def __init__(
        self, tree: Tree, ids: Array, queries: Array, radius: float | Array, periods: Periods, own_ids: Array | None
    ) -> None:
        backend, count = tree.backend, len(queries)
        of_all, of_each = (radius, None) if isinstance(radius, float) else (0.0, radius)
        self._tree, self._wraps = tree, periods.farthest > 0
        self._request = _BallRequest(queries, morton_order(backend, queries), count, of_all, of_each, ids, own_ids)
        self._arguments = tree, periods, self._request
        counts = backend.xp.empty(-(-count // _SAMPLE_STEP), np.int64)
        backend.launch("spatial.sample_balls", len(counts), *self._arguments, _SAMPLE_STEP, counts)
        self.entries, self._largest = int(counts.sum()) * count // len(counts), int(counts.max())

    def _guess_candidates(self) -> int:
        """A run of queries has several times a ball's points, and the sample may have missed far fuller balls."""
        spare_factor = self._tree.backend.tuning.spare_factor
        of_a_run = spare_factor * (self._largest + _SPARE_CANDIDATES)
        all_points = len(self._tree.order) + _SPARE_CANDIDATES
        most = max(all_points, of_a_run) if self._wraps else all_points
        return min(spare_factor * of_a_run, most)

    def lists(self, most_entries: float, dims: int) -> BallLists:
        """If the `total` is over `most_entries`, it may be over the `capacity` too, with lists missing.

        The sample gives the sizes of the lists and of the scratch memory. Where they fall short, the kernel runs again.
        """
        backend, count = self._tree.backend, self._request.count
        step = _QUERIES_PER_ITEM // backend.tuning.team_size
        items = -(-count // step)
        entries = int(_SPARE_ENTRIES * self.entries) + _LEAST_SPARE_ENTRIES
        candidates = self._guess_candidates()
        while True:
            workers = backend.workers(items, 8 * candidates * (_HEADERS.BALL_REAL_ROWS + _HEADERS.BALL_INTEGER_ROWS))
            scratch = _BallScratch.of(backend, candidates, workers)
            lists = BallLists.of(backend, count, entries, dims)
            backend.launch("spatial.list_balls", items, *self._arguments, step, scratch, lists, workers=workers)
            total = int(lists.total[0])
            most_candidates = int(scratch.most_candidates.max())
            if total > most_entries or (total <= entries and most_candidates < candidates):
                return lists
            entries = max(entries, total)
            candidates = max(candidates, most_candidates + 1)


class FewBalls:
    """For calls on the host with `count` queries each, which cost less than their arrays and arguments would."""

    def __init__(self, tree: Tree, ids: Array, periods: Periods, count: int, dims: int) -> None:
        backend = self._backend = tree.backend
        self._request = _BallRequest(np.zeros((count, 3)), None, count, 0, np.zeros(count), ids)
        self._scratch = _BallScratch.of(backend, _KEPT_ENTRIES, 1)
        self._lists = BallLists.of(backend, count, _KEPT_ENTRIES, dims)
        tree_of, periods_of, request, scratch, lists = map(
            backend.settled, (tree, periods, self._request, self._scratch, self._lists)
        )
        self._arguments = tree_of, periods_of, request, count, scratch, lists

    def find(self, queries: np.ndarray, radius: float | np.ndarray) -> tuple[Array, list[Array]] | None:
        """The offsets and the entries, or None if the balls are too full. One item makes the lists in order."""
        request, lists = self._request, self._lists
        assert request.radii is not None
        request.queries[:, : queries.shape[1]] = queries
        request.radii[:] = radius
        lists.total[0] = self._scratch.most_candidates[0] = 0
        self._backend.launch("spatial.list_balls", 1, *self._arguments)
        total = lists.total.item()
        if max(total, self._scratch.most_candidates.item()) >= _KEPT_ENTRIES:
            return None
        return np.concatenate((lists.starts, lists.total)), [column[:total].copy() for column in lists.columns]
