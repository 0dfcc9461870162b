"""A block's particles: those it owns, then its ghosts."""

from __future__ import annotations

from collections.abc import Collection, Iterator, MutableMapping
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.backend.memory import return_freed_memory
from hpcparticles.errors import InputError
from hpcparticles.memory.spill import Columns, SpillStore
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.pieces import Piece, Pieces
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.tree import Tree

_MOST_CROWDING = 3  # of a block that waits on the disk, over what was planned
_LEAST_RETURNED_POINTS = 1 << 20
_LEAST_COMPACT_POINTS = 1 << 21


class Ghosts(NamedTuple):
    """Copies of some rows of another block, or of this one, in one periodic image."""

    owner: int
    image: int
    rows: Array


class Block:
    """It owns all of its state, so that it can be put aside. With a `shelf`, that happens between its turns.

    `shared` has the values that ghosts carry too, `private` those of owned particles alone, and `work` whatever else
    a job keeps from one turn to the next.
    """

    def __init__(
        self, backend: Backend, index: int, points: Array, keeps_tree: bool = True, shelf: SpillStore | None = None
    ) -> None:
        self.backend, self.index, self.keeps_tree = backend, index, keeps_tree
        self.owned = self.size = len(points)
        self.compact = False  # whether the tree's copy of the points is the only one
        siblings: list[Columns] = []
        tables: list[MutableMapping[str, Any]] = [Columns(shelf, siblings, {}) if shelf else {} for _ in range(4)]
        self.shared, self.private, self.work, self._own = tables
        self._own.update(points=points, ghosts=[])

    @property
    def points(self) -> Array:
        """Of shape (size, 3)."""
        return self._own["points"] if "points" in self._own else self._own["tree"].rows()

    @property
    def ghosts(self) -> list[Ghosts]:
        return self._own["ghosts"]

    def _set_points(self, points: Array) -> None:
        self._own["points"], self.size = points, len(points)
        if "tree" in self._own:
            del self._own["tree"]

    def tree(self) -> Tree:
        """Over owned particles and ghosts. A rank with many large blocks builds it anew each time, to save memory."""
        if not self.keeps_tree:
            return Tree(self.backend, self.points)
        if "tree" not in self._own:
            self._own["tree"] = Tree(self.backend, self.points)
            if self.compact:
                del self._own["points"]
        return self._own["tree"]

    def keep_rows(self, rows: Array) -> None:
        """Drops the other particles, before any ghost has come."""
        self._set_points(self.points[rows])
        self.owned = len(rows)
        for table in (self.shared, self.private):
            table.update({name: values[rows] for name, values in table.items()})

    def add_ghosts(self, arrivals: list[tuple[Ghosts, Array, list[Array]]]) -> None:
        """Each arrival has its origin, its points and its shared values."""
        if arrivals:
            self._own["ghosts"] = self.ghosts + [ghosts for ghosts, _, _ in arrivals]
            self._set_points(self.backend.join([self.points, *(points for _, points, _ in arrivals)]))
            for column, name in enumerate(self.shared):
                self.shared[name] = self.backend.join([self.shared[name], *(each[2][column] for each in arrivals)])

    def ghost_runs(self) -> Iterator[tuple[Ghosts, slice]]:
        start = self.owned
        for ghosts in self.ghosts:
            yield ghosts, slice(start, start + len(ghosts.rows))
            start += len(ghosts.rows)


def distribute(driver: Driver, partition: Partition, pieces: Pieces, shared: Collection[str] = ()) -> list[Block]:
    """Sends each particle to the block that holds its position. Ghosts will carry the columns named in `shared`."""
    backend = driver.backend
    arrived: list[Any] = [driver.kept([]) for _ in driver.local_blocks]
    sizes = np.zeros(len(arrived), np.int64)
    for piece in pieces:
        names, route = list(piece.columns), Route.by_position(driver, partition, piece.points)
        sent = [route.send(values) for values in (piece.points, *piece.columns.values())]
        for parts, *columns in zip(arrived, *sent):
            parts.extend([columns] if len(columns[0]) or not parts else [])
        sizes += np.array([len(points) for points in sent[0]], np.int64)
        if driver.shelf and sizes.max(initial=0) > _MOST_CROWDING * max(driver.held_points, driver.block_points):
            raise InputError(f"{sizes.max()} particles lie in one place, and cannot be split to fit the memory")
        del piece, route, sent
    blocks: list[Block] = []
    owned, freed = int(sizes.sum()), 0
    for index in driver.local_blocks:
        points, *columns = (backend.join(parts) for parts in zip(*arrived.pop(0)))
        if (freed := freed + len(points)) > max(owned // 16, _LEAST_RETURNED_POINTS):
            freed = 0
            return_freed_memory()
        blocks.append(block := Block(backend, index, points, shelf=driver.shelf))
        for name, values in zip(names, columns):
            (block.shared if name in shared else block.private)[name] = values
    driver.count(owned=owned)
    for block in blocks:
        block.keeps_tree = len(blocks) == 1 or bool(driver.shelf) or not driver.frugal
        block.compact = bool(driver.shelf) or (len(blocks) > 2 and owned > _LEAST_COMPACT_POINTS)
    return blocks


def balanced_blocks(driver: Driver, points: Array, **shared: Array | None) -> tuple[Partition, list[Block]]:
    """For particles in memory, each of which is as much work. Values that are None are skipped."""
    partition = Partition.balance(driver.comm, driver.backend, driver.block_count, points)
    columns = {name: values for name, values in shared.items() if values is not None}
    return partition, distribute(driver, partition, Pieces.of(Piece(points, columns)), columns)
