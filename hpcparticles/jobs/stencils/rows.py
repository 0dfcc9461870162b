"""Finds the stencils and their weights a batch at a time, and takes them to their rows."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.inputs.source import checked_points
from hpcparticles.jobs.neighbors.nodes import NodeBlock, Nodes, SurplusCopies
from hpcparticles.jobs.neighbors.queries import Queries
from hpcparticles.jobs.stencils.choice import Found, Sight, Spread, nodes_at
from hpcparticles.jobs.stencils.diagnostics import StencilDiagnostics
from hpcparticles.jobs.stencils.surface import Surface
from hpcparticles.jobs.stencils.weights import Solved, WeightProblem
from hpcparticles.parallel.route import place_rows, placed
from hpcparticles.spatial.neighbors import NeighborSearch


class _Batch(NamedTuple):
    rows: Array  # of the result
    columns: dict[str, Array]


def _labels(block: NodeBlock, search: NeighborSearch) -> Array:
    """The result's number for each slot."""
    return search.ids if block.new_rows is None else block.new_rows[search.index.order]


def _rows_of(column: Array | None, rows: Array | slice) -> Array | None:
    return None if column is None else column[rows]


def _nodes_of(search: NeighborSearch, stencils: Array, rows: Array | int) -> Array:
    return nodes_at(search, stencils[rows])


def _duplicates(search: NeighborSearch, stencils: Array) -> np.ndarray:
    """The input rows of the pairs of equal nodes that follow each other in some stencils."""
    nodes, ids = to_host(nodes_at(search, stencils)), to_host(search.ids[stencils])
    is_equal = (nodes[:, 1:] == nodes[:, :-1]).all(axis=2)
    return np.sort(np.column_stack([ids[:, :-1][is_equal], ids[:, 1:][is_equal]]), axis=1)


def _outlying(search: NeighborSearch, stencils: Array, distances: Array) -> Array:
    """The rows whose center is farther from its nearest node than all the others are."""
    rows = search.backend.xp.flatnonzero(2 * distances[:, 0] > distances[:, -1])
    if not len(rows):
        return rows
    nodes = _nodes_of(search, stencils, rows)
    widths2 = ((nodes - nodes[:, :1]) ** 2).sum(axis=2).max(axis=1)
    return rows[distances[rows, 0] ** 2 > widths2]


def _query_stencils(search: NeighborSearch, queries: Array) -> Iterator[tuple[slice, Array, Array]]:
    """Some of the queries at a time, with their neighbors' slots and distances."""
    for start in range(0, len(queries), search.batch_rows):
        some = slice(start, start + search.batch_rows)
        yield some, *search.around_points(queries[some])


class StencilRows:
    """This rank's rows of the result. No second copy of them ever exists."""

    def __init__(
        self,
        nodes: Nodes,
        count: int,
        k: int,
        distances: bool,
        problem: WeightProblem | None,
        surface: Surface | None,
        choice: Sight | Spread | None,
    ) -> None:
        self.nodes = nodes
        self.driver = nodes.driver
        self.backend = nodes.backend
        self.k = k
        self.problem = problem
        self.surface = surface
        self.choice = choice
        self._candidates = min(k * choice.widening, nodes.total) if choice else k
        self.bounds = self.driver.comm.bounds(count)
        self.columns = {"indices": self.backend.xp.empty((count, k), np.int64)}
        if distances:
            self.columns["distances"] = self.backend.xp.empty((count, k))
        if problem:
            self.columns |= {name: self.backend.xp.empty((count, k)) for name in problem.names}
        self.bandwidths = np.zeros(2, np.int64)  # in the input's numbering, and in the result's
        self._diagnostics = StencilDiagnostics(self.driver.comm, problem) if problem else None

    def fill_around_nodes(self, needs_bandwidths: bool) -> None:
        driver = self.driver
        surplus = self.nodes.set_copies_aside(self.k)
        self.nodes.fetch_ghosts(self._candidates)
        with driver.phase("search"):
            blocks = [block for block in self.nodes.blocks if block.owned]
            in_one_memory = driver.comm.size == 1 and self.backend.resident and not self.choice
            if in_one_memory and not needs_bandwidths and list(self.columns) == ["indices", "distances"]:
                driver.map(self._fill_in_place, blocks)
                blocks = []
            self._fill(self._node_batches(blocks, surplus))

    def fill_around(self, queries: Queries, coefficients: Array | None) -> None:
        self.nodes.set_copies_aside(self.k)
        self.nodes.fetch_ghosts(self._candidates, queries.by_block, queries.diameter)
        with self.driver.phase("search"):
            by_block = [None] * len(queries.by_block) if coefficients is None else queries.route.send(coefficients)
            self._fill(self._query_batches(queries, queries.rows(), by_block))

    def _fill(self, batches: Iterator[_Batch]) -> None:
        comm = self.driver.comm
        nothing = _Batch(
            self.backend.xp.empty(0, np.int64), {name: column[:0] for name, column in self.columns.items()}
        )
        done = 0
        while comm.any((batch := next(batches, nothing)) is not nothing):
            pairs = [(batch.columns[name], column) for name, column in self.columns.items()]
            place_rows(self.driver, batch.rows, self.bounds, pairs)
            done += len(batch.rows)
            self.driver.progress(done * comm.size / self.bounds[-1])
        if isinstance(self.choice, Spread):
            self.choice.require_lines(self.driver)
        if self._diagnostics:
            self._diagnostics.settle(self._still_singular, self.nodes.total)

    def _revise(self, block: NodeBlock, search: NeighborSearch, centers: Array, found: Found) -> None:
        def widened(k: int) -> NeighborSearch:
            least_period = self.nodes.images.least_period
            return NeighborSearch(
                search.index, block.ids, min(k, block.size, self.nodes.total), least_period, dims=search.dims
            )

        if self.choice:
            self.choice.revise(widened, search, centers, found)

    def _fill_in_place(self, block: NodeBlock) -> None:
        search = self.nodes.search_in(block, self.k)
        labels = _labels(block, search)
        rows = self.backend.xp.where(search.index.order < block.owned, labels, -1) if block.ghosts else labels
        search.around_nodes(rows, labels, self.columns["indices"], self.columns["distances"])

    def _node_batches(self, blocks: list[NodeBlock], surplus: list[SurplusCopies]) -> Iterator[_Batch]:
        for copies in surplus:
            yield self._batch_of_copies(copies)
        for block in blocks:
            search = self.nodes.search_in(block, self.k)
            labels = _labels(block, search)
            for slots, stencils, distances in search.batches(search.index.order < block.owned):
                if self.choice:
                    self._revise(block, search, nodes_at(search, slots), Found(stencils, distances))
                columns = {"distances": distances} | self._node_weights(block, search, slots, stencils)
                columns["indices"] = self._relabeled(search.ids, labels, stencils)
                yield _Batch(labels[slots], columns)

    def _batch_of_copies(self, copies: SurplusCopies) -> _Batch:
        """All their distances are zero, and they can have no weights."""
        if self._diagnostics:
            self._diagnostics.note_copies(copies.ids[copies.stencils[:, 0]])
            self._diagnostics.note_duplicates(to_host(copies.ids[copies.stencils[:, :2]])[:, ::-1])
        labels = copies.ids if copies.new_rows is None else copies.new_rows
        rows = labels[copies.stencils[:, 0]]
        columns = dict.fromkeys(self.columns, self.backend.xp.zeros(copies.stencils.shape))
        columns["indices"] = self._relabeled(copies.ids, labels, copies.stencils)
        return _Batch(rows, columns)

    def _node_weights(
        self, block: NodeBlock, search: NeighborSearch, slots: Array, stencils: Array
    ) -> dict[str, Array]:
        if not (self.problem and self._diagnostics):
            return {}
        rows = search.index.order[slots]
        centers = block.points[rows]
        normals = self._normals_at(centers) if block.normals is None else block.normals[rows]
        solved = self.problem.solve(search.index.points, stencils, None, normals, _rows_of(block.coefficients, rows))
        self._diagnostics.note(solved, search.ids[slots], centers, functools.partial(_nodes_of, search, stencils))
        self._note_duplicates(search, stencils, solved)
        return solved.weights

    def _note_duplicates(self, search: NeighborSearch, stencils: Array, solved: Solved) -> None:
        if self._diagnostics and solved.singular.any():
            self._diagnostics.note_duplicates(_duplicates(search, stencils[solved.singular]))

    def _normals_at(self, centers: Array) -> Array | None:
        return self.surface.normals_at(centers) if self.surface else None

    def _query_batches(
        self, queries: Queries, rows_by_block: list[Array], coefficients_by_block: Sequence[Array | None]
    ) -> Iterator[_Batch]:
        by_block = zip(self.nodes.blocks, queries.by_block, rows_by_block, coefficients_by_block)
        for block, centers, rows, coefficients in by_block:
            if not len(centers):
                continue
            search = self.nodes.search_in(block, self.k)
            labels = _labels(block, search)
            for some, stencils, distances in _query_stencils(search, centers):
                self._revise(block, search, centers[some], Found(stencils, distances))
                columns = {"indices": labels[stencils], "distances": distances}
                if self.problem and self._diagnostics:
                    outlying = _outlying(search, stencils, distances)
                    own = _rows_of(coefficients, some)
                    solved = self._solve_at(self.problem, search, stencils, centers[some], own, outlying)
                    nodes_of = functools.partial(_nodes_of, search, stencils)
                    self._diagnostics.note(solved, rows[some], centers[some], nodes_of, len(outlying))
                    self._note_duplicates(search, stencils, solved)
                    columns |= solved.weights
                yield _Batch(rows[some], columns)

    def _solve_at(
        self,
        problem: WeightProblem,
        search: NeighborSearch,
        stencils: Array,
        centers: Array,
        coefficients: Array | None,
        outlying: Array,
    ) -> Solved:
        return problem.solve(search.index.points, stencils, centers, self._normals_at(centers), coefficients, outlying)

    def _still_singular(self, centers: np.ndarray, k: int) -> np.ndarray:
        assert self.problem
        if isinstance(self.choice, Spread):
            return np.ones(len(centers), bool)  # its refusal is not shown, so it needs no advice
        nodes, xp = self.nodes, self.backend.xp
        problem = self.problem.with_k(k)
        queries = Queries(nodes, checked_points(self.driver, centers[:, : nodes.dims], [nodes.dims]))
        nodes.fetch_ghosts(
            min(k * self.choice.widening, nodes.total) if self.choice else k, queries.by_block, queries.diameter
        )

        def singular_in(block: NodeBlock, own: Array) -> Array:
            flags = xp.zeros(len(own), bool)
            if len(own):
                search = nodes.search_in(block, k)
                for some, stencils, distances in _query_stencils(search, own):
                    self._revise(block, search, own[some], Found(stencils, distances))
                    outlying = _outlying(search, stencils, distances)
                    flags[some] = self._solve_at(problem, search, stencils, own[some], None, outlying).singular
            return flags

        return to_host(queries.route.back(list(map(singular_in, nodes.blocks, queries.by_block)), dtype=bool))

    def _relabeled(self, ids: Array, labels: Array, stencils: Array) -> Array:
        """Changes the `stencils` in place."""
        widths = self.backend.xp.empty((2, len(stencils)), np.int64)
        self.backend.launch("stencils.relabel", len(stencils), ids, labels, self.k, stencils, widths)
        self.bandwidths = np.maximum(self.bandwidths, to_host(widths.max(axis=1)))
        return stencils

    def renumber(self, new_rows: Array, own_rows: Array) -> None:
        """`new_rows` is of every node, and `own_rows` this rank's part of it."""
        indices = self.columns["indices"] = new_rows[self.columns["indices"]]
        self.bandwidths[1] = int(abs(indices - indices[:, :1]).max()) if len(indices) else 0
        for name in self.columns:
            self.columns[name] = placed(self.driver, own_rows, self.bounds, self.columns[name])
