"""The snapshot in blocks with trees, from which any rank can fetch the particles of any region."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.communicator import Message
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box, Region
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree


class Query(NamedTuple):
    region: Region
    with_radii: bool = False  # whether it also wants the particles that reach the region from outside


def for_neighborhoods(
    driver: Driver, blocks: list[Block], box: Box, k: int, visit: Callable[[Block, Array, Array, Array], None]
) -> None:
    """Hands `visit` some of a block's own rows, the slots of their k nearest neighbors, and the last one's distance."""

    def search(block: Block, tree: Tree) -> NeighborSearch:
        return NeighborSearch(tree, block.shared["ids"], k, box.least_period)

    def in_block(block: Block) -> None:
        if block.owned:
            tree = block.tree()
            for slots, found, distances in search(block, tree).batches(tree.order < block.owned):
                visit(block, tree.order[slots], found, distances[:, -1])

    GhostExchange(driver, blocks, box.image_shifts(), box.diameter).cover_neighbors(search, k)
    driver.map(in_block, blocks)


class Index:
    """The blocks may get ghosts, which it never hands out. With `with_masses`, those carry their masses."""

    def __init__(self, driver: Driver, supply: ParticleSource, with_masses: bool) -> None:
        self.driver, self.backend, self.supply = driver, driver.backend, supply
        pieces = supply.chunks().changed(lambda piece: piece.with_ids(driver.backend))
        partition = Partition.balance(driver.comm, driver.backend, driver.block_count, pieces, total=supply.total)
        self.blocks = distribute(driver, partition, pieces, ["ids", "mass"][: 1 + with_masses])
        for block in self.blocks:
            block.keeps_tree = True
        own = [[*block.shared, *block.private] for block in self.blocks[:1]]
        self.names = [name for name in driver.comm.broadcast(own[0] if own else None) if name != "ids"]

    def find_radii(self, k: int) -> None:
        """The reach of each particle's SPH kernel, once for all stamps."""

        def keep(block: Block, rows: Array, found: Array, distances: Array) -> None:
            radii = block.private["radii"] = block.private["radii"]
            radii[rows] = distances

        for block in self.blocks:
            block.private["radii"] = self.backend.xp.empty(block.owned)
        for_neighborhoods(self.driver, self.blocks, self.supply.box, k, keep)
        self.names.append("radii")

    def _search(
        self, block: Block, queries: Sequence[Query], starts: Array | None = None, slots: Array | None = None
    ) -> Array:
        backend, xp, tree, box = self.backend, self.backend.xp, block.tree(), self.supply.box
        if "reaches" not in block.work and "radii" in block.private:
            block.work["reaches"] = tree.weighted(
                xp.concatenate([block.private["radii"], xp.zeros(block.size - block.owned)])
            )[1]
        counts, periods = xp.empty(len(queries), np.int64), backend.asarray(box.size * box.periodic)
        regions = backend.asarray([query.region[:2] for query in queries], float)
        reaches = block.work["reaches"] if any(query.with_radii for query in queries) else None
        backend.launch("stamps.slots_in_regions", len(queries), tree, reaches, regions, periods, starts, counts, slots)
        return counts

    def counts(self, queries: Sequence[Query]) -> np.ndarray:
        """About how many particles each would get. Every rank asks the same."""
        found = [to_host(self._search(block, queries)) for block in self.blocks if block.owned and queries]
        return self.driver.comm.sum(sum(found, np.zeros(len(queries), np.int64)))

    def _parts(self, block: Block, queries: Sequence[Query]) -> list[list[Array]]:
        """For each query, the positions, the ids and the other columns."""
        backend, tree = self.backend, block.tree()
        starts = backend.offsets(self._search(block, queries))
        slots = backend.xp.empty(int(starts[-1]), np.int32)
        self._search(block, queries, starts, slots)
        columns = [
            block.shared["ids"],
            *(block.shared[name] if name in block.shared else block.private[name] for name in self.names),
        ]
        parts, sorted_points = [], cast(Sequence[Array], tree.points)
        for first, stop in itertools.pairwise(to_host(starts).tolist()):
            own = slots[first:stop]
            own = own if block.size == block.owned else own[tree.order[own] < block.owned]
            rows = tree.order[own]
            points = backend.xp.stack([backend.xp.take(axis, own) for axis in sorted_points], axis=1)
            parts.append([points, *(backend.xp.take(values, rows) for values in columns)])
        return parts

    def fetch(self, queries: Sequence[Query], ranks: Sequence[int]) -> dict[int, Chunk]:
        """Every rank passes the same queries, and the rank that each is for. It gets its own, by their places."""
        messages = [
            Message(rank, place, arrays)
            for block in self.blocks
            if block.owned and queries
            for place, (rank, arrays) in enumerate(zip(ranks, self._parts(block, queries)))
            if len(arrays[0])
        ]
        xp = self.backend.xp
        nothing = [xp.empty((0, 3)), xp.empty(0, np.int64), *(xp.empty(0) for _ in self.names)]
        arrived: dict[int, list[Sequence[Array]]] = {
            place: [] for place, rank in enumerate(ranks) if rank == self.driver.comm.rank
        }
        for _, place, arrays in self.driver.comm.deliver(self.backend, messages):
            arrived[place].append(arrays)
        joined = {place: list(map(self.backend.join, zip(*(parts or [nothing])))) for place, parts in arrived.items()}
        return {
            place: Chunk(points, dict(zip(self.names, columns)), 0, ids)
            for place, (points, ids, *columns) in joined.items()
        }


class NeedsMore(Exception):
    """A stamp has found that it needs particles from farther away than those it was given."""

    def __init__(self, query: Query) -> None:
        self.query = query


class Excerpt(ParticleSource):
    """What one rank has fetched for one stamp."""

    selects = True

    def __init__(self, supply: ParticleSource, query: Query, piece: Chunk) -> None:
        self.domain, self.rows, self.total = supply.domain, supply.rows, supply.total
        self._query, self._piece, self.assumed_density = query, piece, supply.assumed_density

    def _within(self, query: Query) -> Chunks:
        held, wanted = self._query.region, query.region
        offsets = np.abs(wanted.center - held.center)
        offsets = np.where(self.box.periodic, np.minimum(offsets, self.box.size - offsets), offsets)
        is_inside = (
            offsets + wanted.half <= held.half * (1 + 1e-6)
        ).all() and self._query.with_radii >= query.with_radii
        if not (is_inside or held.covers(self.box) or len(self._piece.points) == self.total):
            raise NeedsMore(Query(held._replace(half=np.maximum(held.half, offsets + wanted.half)), query.with_radii))
        return Chunks.of(self._piece)

    def chunks(self) -> Chunks:
        return self._within(Query(Region.of(self.box, (self.box.lo + self.box.hi) / 2, self.box.size / 2)))

    def around(self, region: Region) -> Chunks:
        return self._within(Query(region))

    def reaching(self, region: Region) -> Chunks:
        return self._within(Query(region, with_radii=True))

    def sum_of(self, column: str) -> float:
        return math.nan
