"""The two methods of interpolation. Each keeps what it has built of its points, for any values and targets."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from hpcparticles.backend import Backend, to_host
from hpcparticles.jobs.interpolate.walks import Mesh
from hpcparticles.jobs.triangulate.flatness import centroid_of
from hpcparticles.jobs.triangulate.frame import ExactFrame
from hpcparticles.jobs.triangulate.solver import HullFinder, Triangulator
from hpcparticles.jobs.triangulate.triangulation import Anchors, BlockTriangulation, LinearField, along_curve
from hpcparticles.jobs.triangulate.vertices import VertexBlock, Vertices
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import Route, fetch_rows, place_rows
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

_HULL_ULPS = 64  # by which rounding may have put a point of the hull outside it
_LONGEST_NUDGE = 1e-3  # of the way to the centroid, for a box so far from the origin that it has few digits
_NO_ANCHORS = Anchors(np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0))

# From the targets of each block, which it has located, a row of results for each. The first is NaN outside the hull.
_Evaluate = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]


class Targets(NamedTuple):
    points: np.ndarray
    are_placed: bool = False  # in the vertices' frame, or else as the caller gave them
    are_ordered: bool = False  # whether each is near the last, as in a grid; others are put along a curve first


class Method(ABC):
    """On points in the `frame` whose `ids` are input rows. `bounds` says which of those rows each rank gave."""

    finder: ClassVar[type[Triangulator]]

    def __init__(
        self, driver: Driver, frame: ExactFrame, points: np.ndarray, ids: np.ndarray, bounds: Sequence[int]
    ) -> None:
        self.driver, self.frame, self.bounds = driver, frame, bounds
        self.vertices = Vertices(driver, frame, points, ids)
        self.blocks = self.vertices.blocks
        self.has_twins = driver.comm.any(len(self.vertices.twins) > 0)
        self._has_devices = driver.comm.any(driver.device is not None)
        self.triangulator: Triangulator[VertexBlock] = self.finder(driver, self.blocks, frame)
        box = frame.box
        rounding = np.finfo(float).eps * (np.abs([box.lo, box.hi]).max(axis=0) / box.size).max()
        self._nudge = min(_HULL_ULPS * rounding, _LONGEST_NUDGE)
        self._centroid: np.ndarray | None = None
        self._copies: dict[int, object] = {}  # what each block has made for a back end, which a pickle leaves out

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_copies": {}}

    def prepare(self) -> None:  # noqa: B027 - only the linear method gains by it
        """Does now what would else be done for the targets that need it."""

    @abstractmethod
    def evaluate(self, values: np.ndarray, targets: Targets, gradient: bool) -> np.ndarray:
        """For each target the columns of `values`, and perhaps their gradients in the frame. NaN outside the hull."""

    @abstractmethod
    def weights(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """For each target the input rows that give its value, and their weights. Outside the hull, -1 and NaN."""

    def with_means(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The first of the points that coincide gets their mean. Also gives how many differ from that first."""
        if not self.has_twins:
            return values, 0
        firsts, groups, counts = np.unique(self.vertices.twins[:, 0], return_inverse=True, return_counts=True)
        known = fetch_rows(self.driver, firsts, self.bounds, values)
        changes = fetch_rows(self.driver, self.vertices.twins[:, 1], self.bounds, values) - known[groups]
        means = known + np.column_stack([np.bincount(groups, column) / (counts + 1) for column in changes.T])
        values = values.copy()
        place_rows(self.driver, firsts, self.bounds, [(means, values)])
        return values, self.driver.comm.sum(int(changes.any(axis=1).sum()))

    def _placed(self, targets: Targets) -> np.ndarray:
        return targets.points if targets.are_placed else self.frame.wrap_and_place(self.driver.backend, targets.points)

    def _in_closed_hull(self, targets: Targets, evaluate: _Evaluate, width: int) -> np.ndarray:
        """A target just outside the hull is tried again a little farther in."""
        driver = self.driver

        def unsorted(order: np.ndarray, rows: np.ndarray) -> np.ndarray:
            results = np.empty_like(rows)
            results[order] = rows
            return results

        def exactly_at(points: np.ndarray) -> np.ndarray:
            route = Route.by_position(driver, self.vertices.partition, points)
            own = route.send(points)
            if targets.are_ordered:
                self.triangulator.locate(own)
                return route.back(evaluate(own), (width,))
            orders = driver.map(lambda part: along_curve(driver.backend, part, self.frame.dims), own)
            own = [np.take(part, order, axis=0) for part, order in zip(own, orders)]
            self.triangulator.locate(own)
            return route.back(driver.map(unsorted, orders, evaluate(own)), (width,))

        points = self._placed(targets)
        results = exactly_at(points)
        outside = np.flatnonzero(np.isnan(results[:, 0]))
        if driver.comm.any(len(outside) > 0):
            if self._centroid is None:
                self._centroid = centroid_of(driver.comm, self.blocks)
            missed = points[outside]
            results[outside] = exactly_at(missed + self._nudge * (self._centroid - missed))
        return results

    def _query_backend(self, size: float) -> Backend:
        """For a block of so many bytes."""
        device = self.driver.device
        return device.fitted(size * len(self.blocks))[0] if device else self.driver.backend


def _triangulation(block: VertexBlock) -> BlockTriangulation:
    assert block.triangulation is not None
    return block.triangulation


def _ids_by_vertex(block: VertexBlock) -> np.ndarray:
    rows = _triangulation(block).rows
    if block.vertex_ids is None or len(block.vertex_ids) != len(rows):
        block.vertex_ids = block.ids[rows]
    return block.vertex_ids


class Linear(Method):
    """Once it is prepared, walks.h serves the targets that are clear cases. A device always takes those."""

    finder = Triangulator
    _is_prepared = False

    def prepare(self) -> None:
        if not self._is_prepared:
            with self.driver.phase("triangulate"):
                self.triangulator.prove_stars()
            self._is_prepared = True

    def evaluate(self, values: np.ndarray, targets: Targets, gradient: bool) -> np.ndarray:
        driver = self.driver
        is_single = driver.block_count == driver.comm.size == 1
        # Sorting the targets makes each walk shorter than one from a landmark, once they outnumber the points.
        are_few = is_single and not targets.are_ordered and len(targets.points) < self.blocks[0].owned
        if not (self._has_devices or (are_few and self._is_prepared)):
            return self._exactly(values, targets, gradient)
        self.prepare()
        if is_single:
            block, scale = self.blocks[0], 1.0 if targets.are_placed else self.frame.scale
            mesh = self._mesh(block)
            results, undecided = mesh.interpolate(targets.points, scale, values, _ids_by_vertex(block), gradient)
        else:
            results, undecided = self._by_walks(values, self._placed(targets), gradient)
        if driver.comm.any(undecided.any()):
            results[undecided] = self._exactly(values, targets._replace(points=targets.points[undecided]), gradient)
        return results

    def _mesh(self, block: VertexBlock) -> Mesh:
        triangulation, mesh = _triangulation(block), self._copies.get(block.index)
        if not (isinstance(mesh, Mesh) and mesh.vertices == len(triangulation.rows)):
            backend = self._query_backend(triangulation.entries.nbytes + triangulation.points.nbytes)
            mesh = self._copies[block.index] = Mesh(backend, triangulation, self.frame, self._nudge)
        return mesh

    def _width(self, values: np.ndarray, gradient: bool) -> int:
        return values.shape[1] * (1 + self.frame.dims) if gradient else values.shape[1]

    def _by_walks(self, values: np.ndarray, points: np.ndarray, gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        route, width = Route.by_position(self.driver, self.vertices.partition, points), self._width(values, gradient)
        own = route.send(points)
        are_ready = [block.owned > 0 and len(part) > 0 for block, part in zip(self.blocks, own)]
        table, rows = self._values_of(values, [slice(None) if is_ready else None for is_ready in are_ready])
        results, undecided = [], []
        for block, part, own_rows, is_ready in zip(self.blocks, own, rows, are_ready):
            found = np.empty((len(part), width)), np.ones(len(part), bool)
            if is_ready:
                found = self._mesh(block).interpolate(part, 1.0, table, own_rows, gradient)
            results.append(found[0])
            undecided.append(found[1])
        return route.back(results, (width,)), route.back(undecided, (), bool)

    def _values_of(
        self, values: np.ndarray, vertices: Sequence[np.ndarray | slice | None]
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """A table that has the values of these vertices of each block, and for each block their rows in it."""
        nothing = np.empty(0, np.int64)
        ids = [nothing if each is None else _ids_by_vertex(block) for block, each in zip(self.blocks, vertices)]
        if self.driver.comm.size == 1:
            return values, ids
        wanted, rows, count = [nothing], [], 0
        for own_ids, chosen in zip(ids, vertices):
            rows.append(np.zeros_like(own_ids))
            if chosen is not None:
                wanted.append(own_ids[chosen])
                rows[-1][chosen] = np.arange(count, count + len(wanted[-1]))
                count += len(wanted[-1])
        return fetch_rows(self.driver, np.concatenate(wanted), self.bounds, values), rows

    def _exactly(self, values: np.ndarray, targets: Targets, gradient: bool) -> np.ndarray:
        driver, width = self.driver, self._width(values, gradient)

        def anchors_in(block: VertexBlock, points: np.ndarray) -> Anchors:
            return _triangulation(block).anchors(points, block.located) if gradient and len(points) else _NO_ANCHORS

        def stars_in(block: VertexBlock, anchors: Anchors) -> np.ndarray:
            return _triangulation(block).stars_of(anchors.vertices) if len(anchors.places) else anchors.vertices

        def used_vertices(block: VertexBlock, stars: np.ndarray) -> np.ndarray | slice | None:
            if not len(block.located):
                return None
            if driver.comm.size == 1 or len(block.located) > block.size:
                return slice(None)
            vertices = _triangulation(block).vertices_of(np.r_[block.located[block.located >= 0], stars])
            return np.unique(vertices[vertices >= 0])

        def evaluate(own: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
            def in_block(
                block: VertexBlock, points: np.ndarray, rows: np.ndarray, anchors: Anchors, stars: np.ndarray
            ) -> np.ndarray:
                field = LinearField.of(driver.backend, table, rows, len(points), self.frame.dims if gradient else 0)
                if len(points):
                    _triangulation(block).interpolate(points, block.located, field)
                if len(stars):
                    _triangulation(block).mend_gradients(anchors, stars, field)
                return field.results

            anchors = driver.map(anchors_in, self.blocks, own)
            if gradient:
                self.triangulator.prove_stars_of([each.vertices for each in anchors])
            stars = driver.map(stars_in, self.blocks, anchors)
            table, rows = self._values_of(values, driver.map(used_vertices, self.blocks, stars))
            return driver.map(in_block, self.blocks, own, rows, anchors, stars)

        return self._in_closed_hull(targets, evaluate, width)

    def weights(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        corners = self.frame.dims + 1

        def in_block(block: VertexBlock, points: np.ndarray) -> np.ndarray:
            """The weights and then the ids, which doubles hold exactly."""
            results, inside = np.full((len(points), 2 * corners), np.nan), block.located >= 0
            if inside.any():
                triangulation, simplices = _triangulation(block), block.located[inside]
                results[inside, :corners] = triangulation.weights(points[inside], simplices)
                results[inside, corners:] = _ids_by_vertex(block)[triangulation.vertices_of(simplices)]
            return results

        found = self._in_closed_hull(targets, lambda own: self.driver.map(in_block, self.blocks, own), 2 * corners)
        return np.nan_to_num(found[:, corners:], nan=-1).astype(np.int64), found[:, :corners]


class Nearest(Method):
    """The value of the nearest point, and among equals of the first row."""

    finder = HullFinder

    def _search(self, block: VertexBlock) -> NeighborSearch:
        search = self._copies.get(block.index)
        if not (isinstance(search, NeighborSearch) and len(search.ids) == block.size):
            backend = self._query_backend(3 * block.points.nbytes)
            tree = Tree(backend, backend.asarray(block.points)) if self.driver.device else block.tree()
            search = self._copies[block.index] = NeighborSearch(
                tree, backend.asarray(block.ids), 1, dims=self.frame.dims
            )
        return search

    def _rows(self, targets: Targets) -> np.ndarray:
        driver, points = self.driver, self._placed(targets)

        def mark_outside(own: Sequence[np.ndarray]) -> list[np.ndarray]:
            return [np.where(block.located < 0, np.nan, 0)[:, None] for block in self.blocks]

        def nearest_in(block: VertexBlock, own: np.ndarray) -> np.ndarray:
            if not len(own):
                return np.empty(0, np.int64)
            search = self._search(block)
            return to_host(search.around_points(search.backend.asarray(own), search.ids)[0])[:, 0].copy()

        inside: np.ndarray | slice = slice(None)
        if not all(self.frame.box.periodic):
            marks = self._in_closed_hull(Targets(points, True, targets.are_ordered), mark_outside, 1)
            inside = np.flatnonzero(~np.isnan(marks[:, 0]))
        route = Route.by_position(driver, self.vertices.partition, points[inside])
        own = route.send(points[inside])
        self.triangulator.ghosts.cover_neighbors(
            lambda block, tree: NeighborSearch(tree, block.ids, 1, dims=self.frame.dims), 1, own
        )
        each_block = map if driver.device else driver.map  # a device serves the calling thread
        rows = np.full(len(points), -1, np.int64)
        rows[inside] = route.back(list(each_block(nearest_in, self.blocks, own)), (), np.int64)
        return rows

    def evaluate(self, values: np.ndarray, targets: Targets, gradient: bool) -> np.ndarray:
        rows = self._rows(targets)
        results = np.full((len(rows), values.shape[1]), np.nan)
        results[rows >= 0] = fetch_rows(self.driver, rows[rows >= 0], self.bounds, values)
        return results

    def weights(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        rows = self._rows(targets)[:, None]
        return rows, np.where(rows < 0, np.nan, 1)
