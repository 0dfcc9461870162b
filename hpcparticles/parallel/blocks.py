"""A block's particles: those it owns, then its ghosts."""

from __future__ import annotations

from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from hpcparticles.backend import Array, Backend
from hpcparticles.backend.memory import return_freed_memory
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.driver import Driver, Store
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.tree import Tree

_LEAST_RETURNED_POINTS = 1 << 20  # whose parts are freed before their pages go back to the system
_MOST_RETURNS = 16  # of such pages, while a rank joins its blocks
_LEAST_COMPACT_POINTS = 1 << 21  # on a rank; below it, a second copy of the points is no burden


class Ghosts(NamedTuple):
    """Copies of some rows of another block, or of this one, in one periodic image."""

    owner: int
    image: int
    rows: Array


@dataclass
class _Attribute:
    """Keeps an attribute of a block in one of its tables, which may wait on the disk."""

    table: str
    optional: bool
    mutable: bool
    name: str = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, block: Block | None, owner: type | None = None) -> object:
        if block is None:
            return self
        table = getattr(block, self.table)
        if self.name not in table:
            if self.optional:
                return None
            raise AttributeError(f"{self.name} of this {type(block).__name__} is not set")
        value = table[self.name]
        if self.mutable:
            table[self.name] = value  # so that the copy on the disk is written anew
        return value

    def __set__(self, block: Block, value: object) -> None:
        if value is None:
            self.__delete__(block)
        else:
            getattr(block, self.table)[self.name] = value

    def __delete__(self, block: Block) -> None:
        table = getattr(block, self.table)
        if self.name in table:
            del table[self.name]


def shared_column(*, optional: bool = False, mutable: bool = False) -> Any:  # noqa: ANN401 - as `dataclasses.field`
    """An array with a row for each owned particle and each ghost."""
    return _Attribute("_shared", optional, mutable)


def owned_column(*, optional: bool = False, mutable: bool = False) -> Any:  # noqa: ANN401
    """An array with a row for each owned particle."""
    return _Attribute("_owned", optional, mutable)


def block_state(*, optional: bool = False, mutable: bool = False) -> Any:  # noqa: ANN401
    """Anything else that a job keeps from one step to the next, and that can be pickled."""
    return _Attribute("_state", optional, mutable)


class Block:
    """It owns all of its state, so that it can wait in a `SpillStore` while other blocks are worked on.

    A job declares its state in a subclass:

        class StarBlock(Block):
            ids: Array = shared_column()
            radii: Array | None = owned_column(optional=True)
            triangulation: Triangulation = block_state(mutable=True)

    An `optional` attribute is None until it is set. A `mutable` one may be changed in place, by a kernel too; any
    other must be assigned again for a change to last. `named_columns` has the columns of owned particles that the
    class does not declare, such as those whose names the user picks.
    """

    def __init__(
        self, backend: Backend, index: int, points: Array, keeps_tree: bool = True, store: Store | None = None
    ) -> None:
        self.backend, self.index, self.keeps_tree = backend, index, keeps_tree
        self.owned = self.size = len(points)
        self.compact = False  # whether the tree's copy of the points is the only one
        tables: list[MutableMapping[str, Any]] = store.block_tables(5) if store else [{} for _ in range(5)]
        self._shared, self._owned, self._state, self._own, self.named_columns = tables
        self._own.update(points=points, ghosts=[])

    def set_column(self, name: str, values: Array) -> None:
        """Under the attribute of that name, if the class declares such a column, and else in `named_columns`."""
        attribute = getattr(type(self), name, None)
        if isinstance(attribute, _Attribute) and attribute.table != "_state":
            setattr(self, name, values)
        else:
            self.named_columns[name] = values

    def shared_columns(self) -> list[Array]:
        """What ghosts carry, in the order that `add_ghosts` takes."""
        return list(self._shared.values())

    @property
    def points(self) -> Array:
        """Of shape (size, 3)."""
        return self._own["points"] if "points" in self._own else self._own["tree"].rows()

    @property
    def ghosts(self) -> list[Ghosts]:
        return self._own["ghosts"]

    def _set_points(self, points: Array) -> None:
        self._own["points"] = points
        self.size = len(points)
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

    def drop_ghosts(self) -> None:
        self._set_points(self.points[: self.owned])
        self._own["ghosts"] = []
        self._shared.update({name: values[: self.owned] for name, values in self._shared.items()})

    def keep_rows(self, rows: Array, points: Array | None = None) -> None:
        """Drops the other particles, while there are no ghosts. `points` are new positions for those that stay."""
        self._set_points(self.points[rows] if points is None else points)
        self.owned = len(rows)
        for table in (self._shared, self._owned, self.named_columns):
            table.update({name: values[rows] for name, values in table.items()})

    def add_ghosts(self, arrivals: list[tuple[Ghosts, Array, list[Array]]]) -> None:
        """Each arrival has its origin, its points and its shared values."""
        if arrivals:
            self._own["ghosts"] = self.ghosts + [ghosts for ghosts, _, _ in arrivals]
            self._set_points(self.backend.join([self.points, *(points for _, points, _ in arrivals)]))
            for column, name in enumerate(self._shared):
                self._shared[name] = self.backend.join([self._shared[name], *(each[2][column] for each in arrivals)])

    def ghost_runs(self) -> Iterator[tuple[Ghosts, slice]]:
        start = self.owned
        for ghosts in self.ghosts:
            yield ghosts, slice(start, start + len(ghosts.rows))
            start += len(ghosts.rows)


JobBlock = TypeVar("JobBlock", bound=Block)


def _sent_to_blocks(driver: Driver, partition: Partition, chunks: Chunks) -> tuple[list[str], list[Any], list[int]]:
    """The columns' names; for each local block its parts, each of points and those columns; and the blocks' sizes."""
    arrived: list[Any] = [driver.kept([]) for _ in driver.local_blocks]
    sizes = [0] * len(arrived)
    for chunk in chunks:
        names = list(chunk.columns)
        route = Route.by_position(driver, partition, chunk.points)
        sent = [route.send(values) for values in (chunk.points, *chunk.columns.values())]
        for place, part in enumerate(zip(*sent)):
            if len(part[0]) or not arrived[place]:  # an empty block still needs the columns' types
                arrived[place].extend([part])
            sizes[place] += len(part[0])
            del part
        del chunk, route, sent  # before the next chunk is read
    return names, arrived, sizes


def distribute(
    driver: Driver,
    partition: Partition,
    chunks: Chunks,
    block_class: type[JobBlock] = Block,  # type: ignore[assignment]
) -> list[JobBlock]:
    """Sends each particle to the block that holds its position. Its columns go where `Block.set_column` puts them."""
    names, arrived, sizes = _sent_to_blocks(driver, partition, chunks)
    driver.require_block_sizes(sizes)
    owned = sum(sizes)
    freed = 0
    blocks: list[JobBlock] = []
    for index in driver.local_blocks:
        points, *columns = map(driver.backend.join, zip(*arrived.pop(0)))
        freed += len(points)
        if freed > max(owned // _MOST_RETURNS, _LEAST_RETURNED_POINTS):
            freed = 0
            return_freed_memory()
        block = block_class(driver.backend, index, points, store=driver.store)
        for name, values in zip(names, columns):
            block.set_column(name, values)
        blocks.append(block)
    driver.count(owned=owned)
    for block in blocks:
        block.keeps_tree = len(blocks) == 1 or bool(driver.store) or driver.keeps_trees
        block.compact = bool(driver.store) or (len(blocks) > 2 and owned > _LEAST_COMPACT_POINTS)
    return blocks


def balanced_blocks(
    driver: Driver, points: Array, block_class: type[JobBlock], **optional_columns: Array | None
) -> tuple[Partition, list[JobBlock]]:
    """For particles in memory, each of which is as much work. Values that are None are skipped."""
    partition = Partition.balance(driver.comm, driver.backend, driver.block_count, points)
    columns = {name: values for name, values in optional_columns.items() if values is not None}
    return partition, distribute(driver, partition, Chunks.of(Chunk(points, columns)), block_class)
