"""Rows that move with their points from block to block."""

from __future__ import annotations

from collections.abc import Sequence

from hpcparticles.backend import Array, Backend
from hpcparticles.parallel.driver import Driver, Inbox
from hpcparticles.parallel.partition import Partition

_ROWS_PER_SPARE = 32  # when a column grows, so that it seldom does


class MigratingRows:
    """One block's columns, "points" among them. Few rows come or go in a step, so only those are copied."""

    def __init__(self, backend: Backend, columns: dict[str, Array]) -> None:
        self.backend, self._columns = backend, columns
        self.count = len(columns["points"])

    def __getitem__(self, name: str) -> Array:
        return self._columns[name][: self.count]

    def send(self, partition: Partition, home: int) -> list[tuple[int, None, list[Array]]]:
        xp = self.backend.xp
        blocks = partition.locate(self["points"])
        leaving = xp.flatnonzero(blocks != home)
        letters = [
            (block, None, [column[leaving[some]] for column in self._columns.values()])
            for block, some in self.backend.split_by(blocks[leaving], partition.count).items()
        ]
        self.count -= len(leaving)
        gaps = leaving[leaving < self.count]
        fillers = xp.flatnonzero(blocks[self.count :] == home) + self.count
        for column in self._columns.values():
            column[gaps] = column[fillers]
        return letters

    def receive(self, inbox: Inbox) -> None:
        xp = self.backend.xp
        for _, arrays in inbox:
            stop = self.count + len(arrays[0])
            for (name, column), rows in zip(list(self._columns.items()), arrays):
                if stop > len(column):
                    spare = xp.empty((len(rows) + stop // _ROWS_PER_SPARE, *column.shape[1:]), column.dtype)
                    self._columns[name] = xp.concatenate([column, spare])
                self._columns[name][self.count : stop] = rows
            self.count = stop


def migrate(driver: Driver, partition: Partition, blocks: Sequence[MigratingRows]) -> None:
    if partition.count > 1:
        sent = driver.map(lambda block, home: block.send(partition, home), blocks, driver.local_blocks)
        driver.map(MigratingRows.receive, blocks, driver.post([letter for letters in sent for letter in letters]))
