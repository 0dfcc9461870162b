"""The snapshot in blocks with trees, from which any rank can fetch the particles of any region."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.adaptive import window_radii
from hpcparticles.jobs.density.estimators.sph_kernel import Mirrors
from hpcparticles.jobs.tessellate.solver import CellBlock
from hpcparticles.parallel.blocks import block_state, distribute, shared_column
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.parallel.communicator import Message
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Region
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree


class Fetch(NamedTuple):
    """The particles that a stamp asks for."""

    region: Region
    with_radii: bool = False  # whether it also wants those whose "radii" reach the region from outside
    outer_rows: Mapping[int, Array] | None = None  # further ones, for each of this rank's blocks by its index


class IndexBlock(CellBlock):
    node_radii: tuple[int, Array] | None = block_state(optional=True)  # the greatest in each node, for a block's size
    marks: Array | None = block_state(optional=True, mutable=True)

    def column(self, name: str) -> Array | None:
        return self.named_columns.get(name)


class _WeighedBlock(IndexBlock):
    """Its ghosts carry their masses."""

    mass: Array | None = shared_column(optional=True)

    def column(self, name: str) -> Array | None:
        return self.mass if name == "mass" else super().column(name)


class SnapshotIndex:
    """The blocks may get ghosts, which it never hands out."""

    def __init__(self, driver: Driver, source: ParticleSource, ghosts_need_masses: bool) -> None:
        self.driver, self.backend, self.source = driver, driver.backend, source
        self.names = list(source.input.columns)
        chunks = source.chunks().changed(lambda chunk: chunk.with_ids(self.backend))
        partition = Partition.balance(driver.comm, self.backend, driver.block_count, chunks, total=source.total)
        self.blocks = distribute(driver, partition, chunks, _WeighedBlock if ghosts_need_masses else IndexBlock)
        for block in self.blocks:
            block.keeps_tree = True

    def ghost_exchange(self) -> GhostExchange[IndexBlock]:
        box = self.source.box
        return GhostExchange(self.driver, self.blocks, box.image_shifts(), box.diameter)

    def for_neighborhoods(self, k: int, visit: Callable[[IndexBlock, Array, Array, Array], None]) -> None:
        """Hands `visit` some slots of a block's own particles, and the slots and distances of their k nearest."""

        def search(block: Any, tree: Tree) -> NeighborSearch:  # noqa: ANN401 - the exchange knows only `Block`
            return NeighborSearch(tree, block.ids, k, self.source.box.least_period)

        def in_block(block: IndexBlock) -> None:
            if block.owned:
                tree = block.tree()
                for batch in search(block, tree).batches(tree.order < block.owned):
                    visit(block, *batch)
                    del batch  # before the next one is made

        self.ghost_exchange().cover_neighbors(search, k)
        self.driver.map(in_block, self.blocks)

    def find_radii(self, k: int) -> None:
        """The reach of each particle's SPH kernel, once for all stamps."""
        box = self.source.box
        mirrors = Mirrors.of(box) if self.source.has_walls and not all(box.periodic) else None

        def keep(block: IndexBlock, slots: Array, found: Array, distances: Array) -> None:
            tree, radii = block.tree(), block.named_columns["radii"]
            reaches = window_radii(tree, slots, found, distances, mirrors) if mirrors else distances[:, -1]
            radii[tree.order[slots]] = reaches
            block.named_columns["radii"] = radii  # so that a copy on the disk is written anew

        for block in self.blocks:
            block.named_columns["radii"] = self.backend.xp.empty(block.owned)
        self.for_neighborhoods(k, keep)
        self.names.append("radii")

    def _node_radii(self, block: IndexBlock) -> Array:
        if block.node_radii is None or block.node_radii[0] != block.size:
            xp = self.backend.xp
            radii = xp.concatenate([block.named_columns["radii"], xp.zeros(block.size - block.owned)])
            block.node_radii = block.size, block.tree().weighted(radii)[1]
        return block.node_radii[1]

    def _search(
        self, block: IndexBlock, fetches: Sequence[Fetch], starts: Array | None = None, slots: Array | None = None
    ) -> Array:
        backend = self.backend
        regions = backend.asarray([(fetch.region.center, fetch.region.half) for fetch in fetches], float)
        periods = backend.asarray(fetches[0].region.periods, float)
        reaches = self._node_radii(block) if any(fetch.with_radii for fetch in fetches) else None
        counts = backend.xp.empty(len(fetches), np.int64)
        arguments = block.tree(), reaches, regions, periods, starts, counts, slots
        backend.launch("stamps.slots_in_regions", len(fetches), *arguments)
        return counts

    def counts(self, fetches: Sequence[Fetch]) -> np.ndarray:
        """About how many particles each would get. Every rank asks the same."""
        counts = np.array([sum(map(len, (fetch.outer_rows or {}).values())) for fetch in fetches], np.int64)
        for block in self.blocks:
            if block.owned and fetches:
                counts += to_host(self._search(block, fetches))
        return self.driver.comm.sum(counts)

    def _parts(self, block: IndexBlock, fetches: Sequence[Fetch]) -> list[list[Array]]:
        """For each fetch, the positions, the ids and the other columns."""
        backend, xp, tree = self.backend, self.backend.xp, block.tree()
        starts = backend.offsets(self._search(block, fetches))
        bounds = to_host(starts)
        slots = xp.empty(int(bounds[-1]), np.int32)
        self._search(block, fetches, starts, slots)
        if block.size > block.owned:
            kept = xp.flatnonzero(tree.order[slots] < block.owned)
            slots, bounds = slots[kept], to_host(xp.searchsorted(kept, starts))
        columns = [block.ids, *map(block.column, self.names)]
        rows = xp.take(tree.order, slots)
        points = xp.stack([xp.take(axis, slots) for axis in tree.points], axis=1)
        found = [points, *(xp.take(values, rows) for values in columns)]
        parts = []
        for fetch, (first, stop) in zip(fetches, itertools.pairwise(bounds.tolist())):
            if fetch.outer_rows is None:
                parts.append([each[first:stop] for each in found])
            else:
                wider = backend.distinct([rows[first:stop], fetch.outer_rows[block.index]])
                parts.append([xp.take(values, wider, axis=0) for values in (block.points, *columns)])
        return parts

    def fetch(self, fetches: Sequence[Fetch], ranks: Sequence[int]) -> dict[int, Chunk]:
        """Every rank passes the same fetches, and the rank that each is for. It gets its own, by their places."""
        backend, xp, comm = self.backend, self.backend.xp, self.driver.comm
        messages = [
            Message(rank, place, arrays)
            for block in self.blocks
            if block.owned
            for place, (rank, arrays) in enumerate(zip(ranks, self._parts(block, fetches)))
            if len(arrays[0])
        ]
        arrived: dict[int, list[Sequence[Array]]] = {place: [] for place, rank in enumerate(ranks) if rank == comm.rank}
        for _, place, arrays in comm.deliver(backend, messages):
            arrived[place].append(arrays)
        nothing = [xp.empty((0, 3)), xp.empty(0, np.int64), *(xp.empty(0) for _ in self.names)]
        chunks = {}
        for place, parts in arrived.items():
            points, ids, *columns = map(backend.join, zip(*(parts or [nothing])))
            chunks[place] = Chunk(points, dict(zip(self.names, columns)), 0, ids)
        return chunks
