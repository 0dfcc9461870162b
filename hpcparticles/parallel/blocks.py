"""A block's particles: those it owns, then its ghosts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hpcparticles.backend import Array, Backend
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.tree import Tree


class Ghosts(NamedTuple):
    """Copies of some rows of another block, or of this one, in one periodic image."""

    owner: int
    image: int
    rows: Array


@dataclass
class Block:
    backend: Backend
    index: int
    points: Array  # (owned + ghosts, 3)
    owned: int
    shared: dict[str, Array] = field(default_factory=dict)  # values that ghosts carry too
    private: dict[str, Array] = field(default_factory=dict)  # values of owned particles alone
    ghosts: list[Ghosts] = field(default_factory=list)
    keeps_tree: bool = True
    _tree: Tree | None = None

    def tree(self) -> Tree:
        """Over owned particles and ghosts. A rank with many large blocks builds it anew each time, to save memory."""
        tree = self._tree or Tree(self.backend, self.points)
        self._tree = tree if self.keeps_tree else None
        return tree

    def keep_rows(self, rows: Array) -> None:
        """Drops the other particles, before any ghost has come."""
        self.points, self.owned, self._tree = self.points[rows], len(rows), None
        for table in (self.shared, self.private):
            table.update({name: values[rows] for name, values in table.items()})

    def add_ghosts(self, arrivals: list[tuple[Ghosts, Array, list[Array]]]) -> None:
        """Each arrival has its origin, its points and its shared values."""
        if arrivals:
            self.ghosts += [ghosts for ghosts, _, _ in arrivals]
            self.points = self.backend.join([self.points, *(points for _, points, _ in arrivals)])
            for column, name in enumerate(self.shared):
                self.shared[name] = self.backend.join([self.shared[name], *(each[2][column] for each in arrivals)])
            self._tree = None


def distribute(
    driver: Driver,
    partition: Partition,
    points: Array,
    shared: Mapping[str, Array | None],
    private: Mapping[str, Array | None],
) -> list[Block]:
    """Sends each particle to the block that holds its position. Values that are None are skipped."""
    route = Route.by_position(driver, partition, points)
    parts = route.send(points)
    owned = sum(len(part) for part in parts)
    driver.count(owned=owned)
    keeps_tree = len(parts) == 1 or (owned <= 1 << 25 and not driver.frugal)
    blocks = [
        Block(driver.backend, index, part, len(part), keeps_tree=keeps_tree)
        for index, part in zip(driver.local_blocks, parts)
    ]
    for name, values in {**shared, **private}.items():
        for block, part in zip(blocks, [] if values is None else route.send(values)):
            (block.shared if name in shared else block.private)[name] = part
    return blocks
