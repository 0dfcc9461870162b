"""Reusable plans that send rows to blocks or ranks and bring results back."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend import Array, to_host
from hpcparticles.parallel.communicator import Message, dealt_to, rank_of
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition


class _Dense(NamedTuple):
    """A route on which ranks have many partners, so that all rows go in one collective."""

    order: Array  # of the rows, by destination
    sent: np.ndarray  # by rank
    received: np.ndarray
    places: list[Array] | None  # among the rows that arrive, for each local destination if there may be several


class Route:
    """Row i goes to destination `destinations[i]`: a block, or a rank if `to_ranks`.

    A destination gets its rows ordered by source rank, then by row. If there is one destination it may be None.
    Making a route is collective.
    """

    def __init__(self, driver: Driver, destinations: Array | None, length: int, to_ranks: bool = False) -> None:
        self.comm, self.backend, self.length = driver.comm, driver.backend, length
        self.count = self.comm.size if to_ranks else driver.block_count
        self.local = dealt_to(self.comm.rank, self.count, self.comm.size)
        self._destinations = None if self.count == 1 else destinations
        self._sources: list[list[tuple[int, int]]] = []
        self._sparse_rows: Mapping[int, Array | slice] | None = None
        self._dense = self._plan_dense()

    @classmethod
    def by_position(cls, driver: Driver, partition: Partition, points: Array) -> Route:
        return cls(driver, partition.locate(points) if partition.count > 1 else None, len(points))

    @property
    def _rows(self) -> Mapping[int, Array | slice]:
        """That go to each destination."""
        if self._destinations is None:
            return {0: slice(None)}
        if self._sparse_rows is None:
            self._sparse_rows = self.backend.split_by(self._destinations, self.count)
        return self._sparse_rows

    def _plan_dense(self) -> _Dense | None:
        backend, comm, destinations = self.backend, self.comm, self._destinations
        if destinations is None or not comm.are_many(comm.size - 1):
            return None
        sent = to_host(backend.bincount(destinations.astype(np.int64) * comm.size // self.count, comm.size))
        if not comm.any(comm.are_many(int(np.count_nonzero(sent)))):
            return None
        order = backend.order_by(destinations, self.count)
        received = comm.counts_from_all(sent)
        places = None
        if self.count != comm.size:
            labels = comm.redistribute(backend, destinations[order], sent, received) - self.local.start
            runs = backend.split_by(labels, len(self.local))
            places = [runs.get(number, order[:0]) for number in range(len(self.local))]
        return _Dense(order, sent, received, places)

    def send(self, values: Array) -> list[Array]:
        """The rows of each local destination. They may share memory with `values`."""
        if self.count == self.comm.size == 1:
            return [values]
        parts = self.send_in_parts(values)
        return [self.backend.join(parts.pop(0) or [values[:0]]) for _ in self.local]

    def send_in_parts(self, values: Array) -> list[list[Array]]:
        """As `send`, but what came from each source may stay apart."""
        take = self.backend.xp.take
        if dense := self._dense:
            rows = self.comm.redistribute(self.backend, take(values, dense.order, axis=0), dense.sent, dense.received)
            return [[rows]] if dense.places is None else [[take(rows, places, axis=0)] for places in dense.places]
        arrived = self._deliver(lambda rows: values if isinstance(rows, slice) else take(values, rows, axis=0))
        self._sources = [[(source, len(rows)) for source, rows in each] for each in arrived]
        return [[rows for _, rows in each] for each in arrived]

    def send_lists(self, entries: Array, starts: Array, counts: Array) -> list[Array]:
        """For rows that are lists, of counts[i] entries from starts[i] on. They arrive end to end."""
        backend, dense = self.backend, self._dense
        if dense and dense.places is None:
            offsets = backend.offsets(counts[dense.order])
            sent = np.diff(to_host(offsets)[np.r_[0, dense.sent.cumsum()]])
            lists = backend.take_runs(entries, starts[dense.order], offsets)
            return [self.comm.redistribute(backend, lists, sent, self.comm.counts_from_all(sent))]
        arrived = self._deliver(lambda rows: backend.take_runs(entries, starts[rows], backend.offsets(counts[rows])))
        return [backend.join([part for _, part in each] or [entries[:0]]) for each in arrived]

    def _deliver(self, pick: Callable[[Array | slice], Array]) -> list[list[tuple[int, Array]]]:
        messages = [
            Message(rank_of(destination, self.count, self.comm.size), destination, [pick(rows)])
            for destination, rows in self._rows.items()
        ]
        arrived: list[list[tuple[int, Array]]] = [[] for _ in self.local]
        for source, destination, (part,) in self.comm.deliver(self.backend, messages):
            arrived[destination - self.local.start].append((source, part))
        return arrived

    def _as_arrived(self, dense: _Dense, results: Sequence[Array], shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        if dense.places is None:
            return results[0]
        rows = self.backend.xp.empty((int(dense.received.sum()), *shape), dtype)
        for places, own in zip(dense.places, results, strict=True):
            self.backend.put_rows(rows, places, own)
        return rows

    def back(self, results: Sequence[Array], shape: tuple[int, ...] = (), dtype: DTypeLike = np.float64) -> Array:
        """One result for each row that `send` delivered, returned to the row's first place."""
        if self.count == self.comm.size == 1:
            return results[0]
        if dense := self._dense:
            rows = self._as_arrived(dense, results, shape, dtype)
            returned = self.backend.xp.empty((self.length, *shape), dtype)
            rows = self.comm.redistribute(self.backend, rows, dense.received, dense.sent)
            self.backend.put_rows(returned, dense.order, rows)
            return returned
        messages = []
        for destination, sources, rows in zip(self.local, self._sources, results, strict=True):
            ends = np.cumsum([count for _, count in sources]).tolist()
            messages += [Message(rank, destination, [rows[end - n : end]]) for (rank, n), end in zip(sources, ends)]
        returned = self.backend.xp.empty((self.length, *shape), dtype)
        for _, destination, (rows,) in self.comm.deliver(self.backend, messages):
            places = self._rows[destination]
            if isinstance(places, slice):
                returned[places] = rows
            else:
                self.backend.put_rows(returned, places, rows)
        return returned


def route_to_owners(driver: Driver, rows: Array, bounds: Sequence[int]) -> Route:
    """To the ranks that own these rows of a distributed array."""
    ends = driver.backend.asarray(bounds[1:], np.int64)
    owners = driver.backend.xp.searchsorted(ends, rows, side="right") if len(ends) > 1 else None
    return Route(driver, owners, len(rows), to_ranks=True)


def place_rows(driver: Driver, rows: Array, bounds: Sequence[int], pairs: Sequence[tuple[Array, Array]]) -> None:
    """For each (values, target), stores values[i] in row rows[i] of the distributed array `target`."""
    if driver.comm.size == 1:
        for values, target in pairs:
            driver.backend.put_rows(target, rows, values)
        return
    route = route_to_owners(driver, rows, bounds)
    places = [part - bounds[driver.comm.rank] for part in route.send_in_parts(rows)[0]]
    for values, target in pairs:
        for own, part in zip(places, route.send_in_parts(values)[0]):
            driver.backend.put_rows(target, own, part)


def fetch_rows(driver: Driver, rows: Array, bounds: Sequence[int], source: Array) -> Array:
    """These rows of the distributed array `source`."""
    route = route_to_owners(driver, rows, bounds)
    return route.back([source[route.send(rows)[0] - bounds[driver.comm.rank]]], source.shape[1:], source.dtype)


def place_lists(
    driver: Driver,
    rows: Array,
    bounds: Sequence[int],
    counts: Array,
    entries: Sequence[Array],
    starts: Array | None = None,
) -> tuple[Array, list[Array]]:
    """As place_rows, for a list of counts[i] entries a row. Returns this rank's offsets and entries.

    The lists lie end to end, unless their `starts` are given.
    """
    backend, rank = driver.backend, driver.comm.rank
    route = route_to_owners(driver, rows, bounds)
    places = route.send(rows)[0] - bounds[rank]
    sizes = route.send(counts)[0]
    if starts is None:
        starts = backend.offsets(counts)[:-1]
    if driver.comm.size > 1:
        entries = [route.send_lists(values, starts, counts)[0] for values in entries]
        starts = backend.offsets(sizes)[:-1]
    own_counts = backend.xp.zeros(bounds[rank + 1] - bounds[rank], np.int64)
    own_starts = own_counts.copy()
    own_counts[places] = sizes
    own_starts[places] = starts
    offsets = backend.offsets(own_counts)
    return offsets, [backend.take_runs(values, own_starts, offsets) for values in entries]


def placed(driver: Driver, rows: Array, bounds: Sequence[int], values: Array) -> Array:
    """The values at their `rows` of a distributed array in which each rank has as many as it gives."""
    target = driver.backend.xp.empty_like(values)
    place_rows(driver, rows, bounds, [(values, target)])
    return target
