"""Particles a chunk at a time, so that one code serves those in memory and those in a file."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from hpcparticles.backend import Array, Backend
from hpcparticles.parallel.driver import Driver


class Chunk(NamedTuple):
    points: Array
    columns: dict[str, Array]  # one value for each point
    first: int = 0  # the input row from which `rows` count
    rows: Array | None = None  # None stands for all, in order

    def ids(self, backend: Backend) -> Array:
        """The input rows."""
        rows = backend.xp.arange(len(self.points)) if self.rows is None else self.rows
        return rows + self.first

    def take(self, rows: Array) -> Chunk:
        columns = {name: values[rows] for name, values in self.columns.items()}
        input_rows = rows if self.rows is None else self.rows[rows]
        return Chunk(self.points.take(rows, axis=0), columns, self.first, input_rows)

    def with_ids(self, backend: Backend) -> Chunk:
        return self._replace(columns=self.columns | {"ids": self.ids(backend)})


class Chunks:
    """They can be gone through many times. Every rank has as many, and at least one, though any may be empty."""

    def __init__(self, make: Callable[[], Iterable[Chunk]], in_memory: bool = False) -> None:
        self._make = make
        self.in_memory = in_memory

    @classmethod
    def of(cls, chunk: Chunk) -> Chunks:
        """A rank's particles in memory."""
        return cls(lambda: [chunk], in_memory=True)

    @classmethod
    def of_blocks(cls, driver: Driver, chunks: Sequence[Chunk], empty: Chunk) -> Chunks:
        """From one chunk for each local block."""
        most = max(driver.comm.max(len(chunks)), 1)
        padding = [empty] * (most - len(chunks))
        return cls(lambda: itertools.chain(chunks, padding)).kept(driver)

    def __iter__(self) -> Iterator[Chunk]:
        return iter(self._make())

    def changed(self, change: Callable[[Chunk], Chunk]) -> Chunks:
        """At once if they are in memory, and else each time that they are read."""
        if self.in_memory:
            return Chunks.of(change(*self))
        return Chunks(lambda: map(change, self))

    def kept(self, driver: Driver) -> Chunks:
        """The same, read once and for all: into memory if they are few, and else into the spill store."""
        if self.in_memory:
            return self
        chunks: Any = []
        rows = 0
        for chunk in self:
            rows += len(chunk.points)
            if rows > driver.points_in_memory and isinstance(chunks, list):
                chunks = driver.kept(chunks)
            chunks.extend([chunk])
        if driver.store and driver.comm.max(rows) > driver.points_in_memory:
            return Chunks(lambda: chunks)
        return Chunks.of(joined_chunks(driver.backend, list(chunks)))

    def count(self) -> int:
        """On this rank."""
        return sum(len(chunk.points) for chunk in self)


def joined_chunks(backend: Backend, chunks: Sequence[Chunk]) -> Chunk:
    columns = {name: backend.join([chunk.columns[name] for chunk in chunks]) for name in chunks[0].columns}
    ids = backend.join([chunk.ids(backend) for chunk in chunks])
    return Chunk(backend.join([chunk.points for chunk in chunks]), columns, 0, ids)
