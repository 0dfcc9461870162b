"""Finds the stencils and their weights a batch at a time, and takes them to their rows."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.inputs.source import checked_points
from hpcparticles.jobs.neighbors.nodes import Nodes
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.jobs.stencils.diagnostics import StencilDiagnostics
from hpcparticles.jobs.stencils.surface import Surface
from hpcparticles.jobs.stencils.weights import WeightProblem
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.route import place_rows, placed
from hpcparticles.spatial.neighbors import NeighborSearch

Batch = tuple[Array, dict[str, Array]]  # rows of the result, and their columns


def _labels(block: Block, search: NeighborSearch) -> Array:
    return block.new_rows[search.index.order] if block.new_rows is not None else search.ids


def _nodes_of(search: NeighborSearch, stencils: Array, rows: Array | int) -> Array:
    """The positions in some stencils, with the axes last."""
    axes = [axis[stencils[rows]] for axis in search.index.points if axis is not None]
    return search.backend.xp.stack(axes, axis=axes[0].ndim)


def _outlying(search: NeighborSearch, stencils: Array, distances: Array) -> Array:
    """The rows whose center is farther from its nearest node than all the others are."""
    rows = search.backend.xp.flatnonzero(2 * distances[:, 0] > distances[:, -1])
    if not len(rows):
        return rows
    nodes = _nodes_of(search, stencils, rows)
    return rows[distances[rows, 0] ** 2 > ((nodes - nodes[:, :1]) ** 2).sum(axis=2).max(axis=1)]


class Table:
    """This rank's rows of the result. No second copy of them ever exists."""

    def __init__(
        self, nodes: Nodes, count: int, k: int, distances: bool, problem: WeightProblem | None, surface: Surface | None
    ) -> None:
        self.nodes, self.driver, self.backend = nodes, nodes.driver, nodes.backend
        self.k, self.problem, self.surface = k, problem, surface
        self.bounds = self.driver.comm.bounds(count)
        self.columns = {"indices": self.backend.xp.empty((count, k), np.int64)}
        for name in ["distances"] * bool(distances) + (problem.names if problem else []):
            self.columns[name] = self.backend.xp.empty((count, k))
        self.widths = np.zeros(2, np.int64)
        self.doubts = StencilDiagnostics(self.driver.comm, problem) if problem else None

    def fill_around_nodes(self, measured: bool) -> None:
        driver, surplus = self.driver, self.nodes.set_copies_aside(self.k)
        self.nodes.fetch_ghosts(self.k)
        with driver.phase("search"):
            blocks = [block for block in self.nodes.blocks if block.owned]
            in_one_memory = driver.comm.size == 1 and self.backend.resident
            if in_one_memory and not measured and list(self.columns) == ["indices", "distances"]:
                driver.map(self._fill_in_place, blocks)
                blocks = []
            self._fill(self._node_batches(blocks, surplus))

    def fill_around(self, queries: Queries, coefficients: Array | None) -> None:
        self.nodes.set_copies_aside(self.k)
        self.nodes.fetch_ghosts(self.k, queries.by_block, queries.diameter)
        with self.driver.phase("search"):
            own = [None] * len(queries.by_block) if coefficients is None else queries.route.send(coefficients)
            self._fill(self._query_batches(queries, queries.rows(), own))

    def _fill(self, batches: Iterator[Batch]) -> None:
        comm, done = self.driver.comm, 0
        nothing = self.backend.xp.empty(0, np.int64), {name: column[:0] for name, column in self.columns.items()}
        while comm.any((batch := next(batches, nothing)) is not nothing):
            rows, found = batch
            place_rows(self.driver, rows, self.bounds, [(found[name], column) for name, column in self.columns.items()])
            done += len(rows)
            self.driver.progress(done * comm.size / self.bounds[-1])
        if self.doubts:
            self.doubts.settle(self._still_singular, self.nodes.total)

    def _fill_in_place(self, block: Block) -> None:
        search = self.nodes.search_in(block, self.k)
        labels = _labels(block, search)
        rows = self.backend.xp.where(search.index.order < block.owned, labels, -1) if block.ghosts else labels
        search.around_nodes(rows, labels, self.columns["indices"], self.columns["distances"])

    def _node_batches(self, blocks: list[Block], surplus: list[tuple[Array, Array, Array]]) -> Iterator[Batch]:
        for stencils, ids, new_rows in surplus:
            labels = ids if new_rows is None else new_rows
            if self.doubts:
                self.doubts.note_copies(ids[stencils[:, 0]])
            zeros = dict.fromkeys(self.columns, self.backend.xp.zeros(stencils.shape))
            yield labels[stencils[:, 0]], zeros | {"indices": self._relabeled(ids, labels, stencils)}
        for block in blocks:
            search = self.nodes.search_in(block, self.k)
            labels = _labels(block, search)
            for slots, stencils, distances in search.batches(search.index.order < block.owned):
                found = {"distances": distances}
                if self.problem and self.doubts:
                    rows = search.index.order[slots]
                    centers = block.points[rows]
                    normals = block.normals[rows] if block.normals is not None else self._normals_at(centers)
                    coefficients = block.coefficients[rows] if block.coefficients is not None else None
                    solved = self.problem.solve(search.index.points, stencils, None, normals, coefficients)
                    self.doubts.note(solved, search.ids[slots], centers, functools.partial(_nodes_of, search, stencils))
                    found |= solved.weights
                yield labels[slots], found | {"indices": self._relabeled(search.ids, labels, stencils)}

    def _normals_at(self, centers: Array) -> Array | None:
        return self.surface.normals_at(centers) if self.surface else None

    def _around(self, block: Block, centers: Array, k: int) -> Iterator[tuple[slice, NeighborSearch, Array, Array]]:
        """Some of the centers at a time, with their neighbors' slots and distances."""
        if len(centers):
            search, step = self.nodes.search_in(block, k), max(self.backend.tuning.batch_entries // k, 1)
            for piece in (slice(start, start + step) for start in range(0, len(centers), step)):
                yield piece, search, *search.around_points(centers[piece])

    def _query_batches(
        self, queries: Queries, rows_of_blocks: list[Array], coefficients: Sequence[Array | None]
    ) -> Iterator[Batch]:
        for block, centers, rows, own in zip(self.nodes.blocks, queries.by_block, rows_of_blocks, coefficients):
            labels = None
            for piece, search, slots, distances in self._around(block, centers, self.k):
                labels = _labels(block, search) if labels is None else labels  # of the whole block, so found once
                found = {"indices": labels[slots], "distances": distances}
                if self.problem and self.doubts:
                    points, outlying = centers[piece], _outlying(search, slots, distances)
                    posed = self._normals_at(points), None if own is None else own[piece], outlying
                    solved = self.problem.solve(search.index.points, slots, points, *posed)
                    self.doubts.note(
                        solved, rows[piece], points, functools.partial(_nodes_of, search, slots), len(outlying)
                    )
                    found |= solved.weights
                yield rows[piece], found

    def _still_singular(self, centers: np.ndarray, k: int) -> np.ndarray:
        assert self.problem
        queries, problem, xp = (
            Queries(self.nodes, checked_points(self.driver, centers[:, : self.nodes.dims], [self.nodes.dims])),
            self.problem.with_k(k),
            self.backend.xp,
        )
        self.nodes.fetch_ghosts(k, queries.by_block, queries.diameter)

        def singular_in(block: Block, own: Array) -> Iterator[Array]:
            for piece, search, slots, distances in self._around(block, own, k):
                normals, outlying = self._normals_at(own[piece]), _outlying(search, slots, distances)
                yield problem.solve(search.index.points, slots, own[piece], normals, None, outlying).singular

        flags = [
            xp.concatenate([xp.zeros(0, bool), *singular_in(*pair)])
            for pair in zip(self.nodes.blocks, queries.by_block)
        ]
        return to_host(queries.route.back(flags, dtype=bool))

    def _relabeled(self, ids: Array, labels: Array, stencils: Array) -> Array:
        widths = self.backend.xp.empty((2, len(stencils)), np.int64)
        self.backend.launch("stencils.relabel", len(stencils), ids, labels, self.k, stencils, widths)
        self.widths = np.maximum(self.widths, to_host(widths.max(axis=1)))
        return stencils

    def renumber(self, new_rows: Array, own_rows: Array) -> None:
        """`new_rows` is of every node, and `own_rows` this rank's part of it."""
        indices = self.columns["indices"] = new_rows[self.columns["indices"]]
        self.widths[1] = int(abs(indices - indices[:, :1]).max()) if len(indices) else 0
        for name in self.columns:
            self.columns[name] = placed(self.driver, own_rows, self.bounds, self.columns[name])
