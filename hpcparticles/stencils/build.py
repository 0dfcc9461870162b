"""The stencils job."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input, to_host
from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.hints import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.neighbors.nodes import Nodes, Search, checked_k
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import take_in, total_rows
from hpcparticles.parallel.route import fetch_rows, place_rows
from hpcparticles.parallel.source import Source, positions_of
from hpcparticles.particles import PointsLike
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.curves import CURVES
from hpcparticles.stencils.ordering import ORDERS, Order, rows_along_curve, rows_by_cuthill_mckee
from hpcparticles.stencils.result import Stencils
from hpcparticles.stencils.weights import DEFAULT_DEGREE, WeightProblem

_LISTED_NODES = 20


def build_stencils(
    points: PointsLike,
    k: int,
    *,
    box: BoxLike | None = None,
    periodic: Flags = False,
    order: Order = "input",
    search: Search = "auto",
    resolution: int | None = None,
    operators: Sequence[str] = (),
    degree: int = DEFAULT_DEGREE,
    distances: bool = True,
    bandwidth: bool = False,
    ids: ArrayLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Stencils:
    """The k nearest nodes of each node of an (N, 1), (N, 2) or (N, 3) array: itself, then by distance, then by row.

    `search` is "grid", with `resolution` cells along the box's longest side, "tree" or "auto". `operators` names
    those of "dx", "dy", "dz" and "laplacian" to find weights for, exact for polynomials up to `degree`.
    """
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(points)) as driver:
        source = Source.of(driver.comm, points, box, periodic)
        points = source.positions
        one_of("order", order, ORDERS)
        operators = [operators] if isinstance(operators, str) else list(operators)
        count = total_rows(driver, points)
        size = count * (120 + 8 * min(whole_number("k", k, 1), count) * (1 + bool(distances) + len(operators)))
        driver.require_memory(size, f"{count} stencils of {k} nodes", "use a smaller k or more nodes")
        if order == "rcm":
            driver.require_memory(
                30 * count * min(k, count) * driver.comm.size / len(driver.comm.node[1]),
                "rcm, which gathers the graph,",
                "use a curve order",
            )
        driver.plan_blocks(count, size)
        with driver.phase("order"):
            intake = take_in(driver, points, [1, 2, 3], source.box, source.periodic)
            k = checked_k(k, intake.total)
            problem = WeightProblem(driver.backend, operators, degree, k, intake.points.shape[1]) if operators else None
            table = _Table(driver, len(intake.points), k, distances, problem)
            rows = rows_along_curve(driver, intake, order) if order in CURVES else None
            if rows is None:
                table.points, table.permutation = intake.points.copy(), intake.ids(driver)
                rows = None if intake.total == intake.bounds[-1] else table.own_rows()
            else:
                table.points, table.permutation = (
                    table.placed(rows, intake.points),
                    table.placed(rows, intake.ids(driver)),
                )
        nodes = Nodes(driver, intake, search, resolution, rows=rows)
        surplus = nodes.cover(k)
        with driver.phase("search"):
            table.fill(nodes, surplus, measured=bandwidth)
        if order == "rcm":
            with driver.phase("order"):
                table.renumber(rows_by_cuthill_mckee(driver, table.columns["indices"]))
        settings: dict[str, Setting] = {"k": k, "order": order, "search": search, "resolution": resolution}
        settings |= {"degree": degree} if operators else {}
        own_ids = source.ids(ids, intake.given_rows(driver))
        if own_ids is not None:
            own_ids = fetch_rows(driver, table.permutation, intake.bounds, driver.backend.asarray(own_ids))
        return table.result(points, intake.box, bandwidth, own_ids, source.parameters(intake) | settings)


class _Table:
    """This rank's rows of the result. Stencils reach it a batch at a time, so that no second copy exists."""

    points: Array
    permutation: Array

    def __init__(self, driver: Driver, count: int, k: int, distances: bool, problem: WeightProblem | None) -> None:
        self.driver, self.backend, self.k, self.problem = driver, driver.backend, k, problem
        self.bounds = driver.comm.bounds(count)
        self.columns = {"indices": self.backend.xp.empty((count, k), np.int64)}
        for name in ["distances"] * bool(distances) + (problem.names if problem else []):
            self.columns[name] = self.backend.xp.empty((count, k))
        self.widths = np.zeros(2, np.int64)
        self.singular: list[np.ndarray] = [np.empty(0, np.int64)]

    def own_rows(self) -> Array:
        return self.backend.xp.arange(*self.bounds[self.driver.comm.rank :][:2])

    def placed(self, rows: Array, values: Array) -> Array:
        target = self.backend.xp.empty_like(values)
        place_rows(self.driver, rows, self.bounds, [(values, target)])
        return target

    def fill(self, nodes: Nodes, surplus: list[tuple[Array, Array, Array]], measured: bool) -> None:
        comm, blocks = self.driver.comm, [block for block in nodes.blocks if block.owned]
        in_one_memory = comm.size == 1 and self.backend.resident
        if in_one_memory and not measured and list(self.columns) == ["indices", "distances"]:
            self.driver.map(lambda block: self._fill_in_place(nodes, block), blocks)
            blocks = []
        batches, done = self._batches(nodes, blocks, surplus), 0
        nothing = {name: column[:0] for name, column in self.columns.items()}
        while comm.any((batch := next(batches, nothing)) is not nothing):
            pairs = [(batch[name], column) for name, column in self.columns.items()]
            place_rows(self.driver, batch["indices"][:, 0].copy(), self.bounds, pairs)
            done += len(batch["indices"])
            self.driver.progress(done * comm.size / nodes.total)
        self._refuse_singular()

    def _fill_in_place(self, nodes: Nodes, block: Block) -> None:
        search = nodes.search_in(block, self.k)
        labels = block.shared["rows"][search.index.order] if "rows" in block.shared else search.ids
        rows = self.backend.xp.where(search.index.order < block.owned, labels, -1) if block.ghosts else labels
        search.around_nodes(rows, labels, self.columns["indices"], self.columns["distances"])

    def _batches(
        self, nodes: Nodes, blocks: list[Block], surplus: list[tuple[Array, Array, Array]]
    ) -> Iterator[dict[str, Array]]:
        for ids, labels, stencils in surplus:
            if self.problem:
                self.singular.append(to_host(ids[stencils[:, 0]]))
            zeros = self.backend.xp.zeros(stencils.shape)
            yield dict.fromkeys(self.columns, zeros) | {"indices": self._relabeled(ids, labels, stencils)}
        for block in blocks:
            search = nodes.search_in(block, self.k)
            labels = block.shared["rows"][search.index.order] if "rows" in block.shared else search.ids
            for slots, stencils, distances in search.batches(search.index.order < block.owned):
                batch = {"distances": distances}
                if self.problem:
                    weights, singular = self.problem.solve(search.index.points, stencils)
                    batch |= {name: weights[number] for number, name in enumerate(self.problem.names)}
                    self.singular.append(to_host(search.ids[slots[singular]]))
                yield batch | {"indices": self._relabeled(search.ids, labels, stencils)}

    def _relabeled(self, ids: Array, labels: Array, stencils: Array) -> Array:
        widths = self.backend.xp.empty((2, len(stencils)), np.int64)
        self.backend.launch("stencils.relabel", len(stencils), ids, labels, self.k, stencils, widths)
        self.widths = np.maximum(self.widths, to_host(widths.max(axis=1)))
        return stencils

    def _refuse_singular(self) -> None:
        own = np.sort(np.concatenate(self.singular))
        count = self.driver.comm.sum(len(own))
        if count and self.problem:
            rows = np.sort(self.driver.comm.concatenate(own[:_LISTED_NODES]))[:_LISTED_NODES]
            listed = ", ".join(map(str, rows)) + " …" * (count > len(rows))
            raise InputError(
                f"{count} stencils are singular, at the input rows {listed}: "
                f"they hold duplicate nodes, or lie on a line, plane or surface of degree {self.problem.degree} or less"
            )

    def renumber(self, new_rows: Array) -> None:
        rows = new_rows[self.own_rows()]
        indices = self.columns["indices"] = new_rows[self.columns["indices"]]
        self.widths[1] = int(abs(indices - indices[:, :1]).max()) if len(indices) else 0
        self.points, self.permutation = self.placed(rows, self.points), self.placed(rows, self.permutation)
        for name in self.columns:
            self.columns[name] = self.placed(rows, self.columns[name])

    def result(
        self, given: object, box: Box, measured: bool, ids: Array | None, parameters: dict[str, Setting]
    ) -> Stencils:
        columns = {name: like_input(column, given) for name, column in self.columns.items()}
        return Stencils(
            points=like_input(self.points, given),
            indices=columns.pop("indices"),
            distances=columns.pop("distances", None),
            permutation=like_input(self.permutation, given),
            operators=columns,
            start=self.bounds[self.driver.comm.rank],
            total=self.bounds[-1],
            box=(box.lo, box.hi),
            bandwidth=tuple(self.driver.comm.max(self.widths).tolist()) if measured else None,
            ids=like_input(ids, given),
            parameters=parameters,
            ranks=self.driver.comm.size,
        )
