"""Particles a piece at a time, so that one code serves those in memory and those in a file."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from hpcparticles.backend import Array, Backend
from hpcparticles.memory.spill import SpilledList
from hpcparticles.parallel.driver import Driver


class Piece(NamedTuple):
    points: Array
    columns: dict[str, Array]  # one value for each point
    first: int = 0  # the input row from which `rows` count
    rows: Array | None = None  # None stands for all, in order

    def ids(self, backend: Backend) -> Array:
        """The input rows."""
        return (backend.xp.arange(len(self.points)) if self.rows is None else self.rows) + self.first

    def take(self, rows: Array) -> Piece:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Piece(
            self.points.take(rows, axis=0), columns, self.first, rows if self.rows is None else self.rows[rows]
        )

    def with_ids(self, backend: Backend) -> Piece:
        return self._replace(columns=self.columns | {"ids": self.ids(backend)})


class Pieces:
    """They can be gone through many times. Every rank has as many, and at least one, though any may be empty."""

    def __init__(self, make: Callable[[], Iterable[Piece]], held: bool = False) -> None:
        self._make, self.held = make, held

    @classmethod
    def of(cls, piece: Piece) -> Pieces:
        """A rank's particles in memory."""
        return cls(lambda: [piece], held=True)

    @classmethod
    def of_blocks(cls, driver: Driver, pieces: Sequence[Piece], empty: Piece) -> Pieces:
        """From one piece for each local block."""
        padding = [empty] * (max(driver.comm.max(len(pieces)), 1) - len(pieces))
        return cls(lambda: itertools.chain(pieces, padding)).kept(driver)

    def __iter__(self) -> Iterator[Piece]:
        return iter(self._make())

    def changed(self, change: Callable[[Piece], Piece]) -> Pieces:
        """At once if they are held, and else each time that they are read."""
        return Pieces.of(change(*self)) if self.held else Pieces(lambda: map(change, self))

    def kept(self, driver: Driver) -> Pieces:
        """The same, read once and for all: in memory if they are few, and else on the shelf."""
        if self.held:
            return self
        pieces: list[Piece] | SpilledList = []
        rows = 0
        for piece in self:
            rows += len(piece.points)
            if driver.shelf and rows > driver.held_points and isinstance(pieces, list):
                pieces = SpilledList(driver.shelf, pieces)
            pieces.extend([piece])
        if driver.shelf and driver.comm.max(rows) > driver.held_points:
            return Pieces(lambda: pieces)
        return Pieces.of(joined_pieces(driver.backend, list(pieces)))

    def count(self) -> int:
        """On this rank."""
        return sum(len(piece.points) for piece in self)


def joined_pieces(backend: Backend, pieces: Sequence[Piece]) -> Piece:
    columns = {name: backend.join([piece.columns[name] for piece in pieces]) for name in pieces[0].columns}
    ids = backend.join([piece.ids(backend) for piece in pieces])
    return Piece(backend.join([piece.points for piece in pieces]), columns, 0, ids)
