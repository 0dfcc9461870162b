"""Domains whose boundary is rings in the plane, or triangles in space."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Backend, Exports
from hpcparticles.errors import InputError
from hpcparticles.jobs.nodes.shape import SLACK, Chain, Shape, dots, lengths, mean_normals, padded, place_text, unit

_HEADERS = Exports("nodes")
SHARP_COSINE = np.cos(np.radians(32))  # just over the turn of a dodecagon, the coarsest polygon that means a circle
_STRAIGHT_COSINE = np.cos(np.radians(1))
_LONG_SIDE = 2  # in spacings; a gentle turn between two such sides is a corner too
_RAY = np.array([1, 0.0137035999, 0.0072973526])  # near an axis, to meet few boxes, and along no drawn edge
_BESIDE = 1e-9  # of the shape's size: far below any feature
_ROUNDING = 1e-13  # of the greatest coordinate: some hundreds of roundings
_SLIVER = 100  # in slacks; a narrower triangle may be folded over by the rounding of its corners


class _FacetTree(NamedTuple):
    corners: np.ndarray
    normals: np.ndarray
    boxes: np.ndarray
    count: int  # type: ignore[assignment]
    leaves: int
    dims: int


def _median_order(centers: np.ndarray) -> np.ndarray:
    """Halves each box of the tree along its longest side. Places past the last facet stay at the end."""
    count, size = len(centers), _HEADERS.FACETS_PER_LEAF
    while size < count:
        size *= 2
    columns = np.pad(centers.T, ((0, 0), (0, size - count)), constant_values=np.nan)
    order = np.arange(size)
    while size > _HEADERS.FACETS_PER_LEAF:
        groups = columns.take(order, axis=1).reshape(3, -1, size)
        sides = np.fmax.reduce(groups, axis=2) - np.fmin.reduce(groups, axis=2)
        keys = groups[sides.argmax(axis=0), np.arange(groups.shape[1])]
        order = np.take_along_axis(order.reshape(-1, size), keys.argsort(axis=1, kind="stable"), axis=1).ravel()
        size //= 2
    return order[:count]


def _boxes(corners: np.ndarray, slack: float) -> np.ndarray:
    """Of the kernels' tree."""
    firsts = np.arange(0, len(corners), _HEADERS.FACETS_PER_LEAF) * corners.shape[1]
    leaves = 1 << (len(firsts) - 1).bit_length()
    lo, hi = np.full((2 * leaves, 3), np.inf), np.full((2 * leaves, 3), -np.inf)
    lo[leaves:][: len(firsts)] = np.minimum.reduceat(corners.reshape(-1, 3), firsts) - slack
    hi[leaves:][: len(firsts)] = np.maximum.reduceat(corners.reshape(-1, 3), firsts) + slack
    while leaves := leaves // 2:
        left, right = slice(2 * leaves, 4 * leaves, 2), slice(2 * leaves + 1, 4 * leaves, 2)
        lo[leaves : 2 * leaves] = np.minimum(lo[left], lo[right])
        hi[leaves : 2 * leaves] = np.maximum(hi[left], hi[right])
    limit = np.finfo(np.float32).max.item() ** 3  # finite when squared
    return np.clip(np.stack([lo, hi], axis=1), -limit, limit)


class Facets(Shape):
    """`corners` has shape (facets, dims, 3). A point is inside if a ray from it crosses an odd number of them."""

    patches: np.ndarray

    def __init__(self, backend: Backend, corners: np.ndarray, is_closed: bool = True) -> None:
        dims = corners.shape[1]
        vertices = corners.reshape(-1, 3)[:, :dims]
        super().__init__(np.array([each.min() for each in vertices.T]), np.array([each.max() for each in vertices.T]))
        self._backend = backend
        self._slack = min(SLACK * self.magnitude, 100 * SLACK * self.size)  # far from the origin, it is in doubles
        self._beside = max(_BESIDE * self.size, _ROUNDING * self.magnitude)
        second = np.array([0, 0, 1.0]) if dims == 2 else corners[:, 2] - corners[:, 0]
        self.normals = unit(np.cross(corners[:, 1] - corners[:, 0], second))
        self._centers = np.einsum("fcx->fx", corners) / dims
        self._order = order = _median_order(self._centers)
        boxes = _boxes(corners[order], self._slack)
        self._tree = _FacetTree(corners[order], self.normals[order], boxes, len(order), len(boxes) // 2, dims)
        if is_closed:
            self.normals[order[self._is_inside_beside(order, 1)]] *= -1
            self._tree.normals[:] = self.normals[order]

    def _is_inside_beside(self, facets: np.ndarray, sense: int) -> np.ndarray:
        return self.contains(self._centers[facets] + sense * self._beside * self.normals[facets])

    def _nearest(self, points: np.ndarray, reaches: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        feet, facets = np.empty((len(points), 3)), np.empty(len(points), np.int64)
        arguments = self._tree, np.ascontiguousarray(points), np.zeros(len(points)) + reaches, feet, facets
        self._backend.launch("nodes.find_feet", len(points), *arguments)
        return feet, facets

    def _crossings(self, starts: np.ndarray, ends: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
        counts, facets = np.zeros((2, len(starts)), np.int64)
        segments = np.ascontiguousarray(starts), np.ascontiguousarray(ends)
        self._backend.launch("nodes.count_crossings", len(starts), self._tree, *segments, margin, counts, facets)
        return counts, self._order[facets]

    def _first_crossing(
        self, starts: np.ndarray, ends: np.ndarray, margin: float
    ) -> tuple[int, int, np.ndarray] | None:
        """The first segment that passes through a facet, that facet, and the place."""
        counts, facets = self._crossings(starts, ends, margin)
        if not counts.any():
            return None
        row = int((counts > 0).argmax())
        before, after = (np.array([starts[row], ends[row]]) - self._centers[facets[row]]) @ self.normals[facets[row]]
        return row, facets[row], (ends[row] * before - starts[row] * after) / (before - after)

    def feet(self, points: np.ndarray, reaches: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        feet, facets = self._nearest(points, reaches)
        return feet, facets >= 0

    def contains(self, points: np.ndarray) -> np.ndarray:
        rays = np.maximum(self.hi[0] + self.size - points[:, :1], 0) * padded(_RAY[None, : self.dims])
        return self._crossings(points, points + rays, 0.0)[0] % 2 == 1

    def faces(self, feet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        facets = self._order[self._nearest(feet, self.size)[1]]
        return self.normals[facets], self.patches[facets]

    def detours(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        cosines = np.empty(len(starts))
        self._backend.launch("nodes.measure_detours", len(starts), self._tree, starts, ends, self._slack, cosines)
        return cosines


def _chains(
    points: np.ndarray, normals: np.ndarray, patches: np.ndarray, is_closed: bool, spacings: np.ndarray
) -> Iterator[Chain]:
    """Cuts a path at its corners. If it is closed, its last point is its first."""
    sides = np.diff(points, axis=0)
    cosines = dots(unit(sides), np.roll(unit(sides), 1, axis=0))
    is_long = np.minimum(lengths(sides), np.roll(lengths(sides), 1)) >= _LONG_SIDE * spacings[:-1]
    is_corner = cosines < np.where(is_long, _STRAIGHT_COSINE, SHARP_COSINE)
    is_corner[0] |= not is_closed
    cuts = np.flatnonzero(is_corner).tolist() or [0]
    for first, last in itertools.pairwise([*cuts, cuts[0] + len(sides)]):
        own = np.arange(first, last) % len(sides)
        yield Chain(points[np.r_[own, own[-1] + 1]], normals[own], patches[own], not is_corner.any())


class Rings(Facets):
    """Each ring has shape (n, 2), and does not repeat its first point."""

    def __init__(self, backend: Backend, rings: list[np.ndarray]) -> None:
        self._paths = [padded(np.r_[ring, ring[:1]]) for ring in rings]
        corners = np.concatenate([np.stack([path[:-1], path[1:]], axis=1) for path in self._paths])
        super().__init__(backend, corners)
        self.patches = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
        if crossing := self._first_crossing(corners[:, 0], corners[:, 1], self._beside):
            self._refuse_crossing(*crossing)
        self._require_one_sense(corners)

    def _refuse_crossing(self, side: int, other: int, place: np.ndarray) -> None:
        ring, crossed = self.patches[[side, other]]
        whom = "itself" if ring == crossed else f"ring {crossed}"
        raise InputError(f"ring {ring} of `domain` crosses {whom} at {place_text(place[:2])}")

    def _require_one_sense(self, corners: np.ndarray) -> None:
        """A crossing right at a vertex shows as a change of the side on which the inside lies."""
        sides = np.arange(len(corners))
        self._is_wall = self._is_inside_beside(sides, -1) & ~self._is_inside_beside(sides, 1)
        walls = sides[self._is_wall]
        is_left = np.cross(corners[walls, 1] - corners[walls, 0], self.normals[walls])[:, 2] > 0
        changes = walls[1:][np.diff(is_left) & (np.diff(self.patches[walls]) == 0)]
        if len(changes):
            place = corners[changes[0], 0]
            touching = np.flatnonzero((corners[:, 0] == place).all(axis=1))
            self._refuse_crossing(changes[0], touching[self.patches[touching].argmax()], place)

    def chains(self, spacing: Callable[[np.ndarray], np.ndarray]) -> list[Chain]:
        if not self._is_wall.all():
            side = self._is_wall.argmin()
            raise InputError(
                f"ring {self.patches[side]} of `domain` runs along another side at "
                f"{place_text(self._centers[side, :2])}, where nodes would coincide; give the gap a width"
            )
        bounds = itertools.pairwise(np.cumsum([0, *(len(path) - 1 for path in self._paths)]))
        return [
            chain
            for path, (first, last) in zip(self._paths, bounds)
            for chain in _chains(path, self.normals[first:last], self.patches[first:last], True, spacing(path))
        ]


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of a graph with these edges, numbered by their least members."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(first), bool), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _welded(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The triangles with one number for equal vertices, and without those that then repeat one."""
    order = np.lexsort(vertices.T)
    is_new = np.r_[True, np.diff(vertices[order], axis=0).any(axis=1)]
    numbers = np.empty_like(order)
    numbers[order] = order[is_new][is_new.cumsum() - 1]
    triangles = numbers[triangles]
    return triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


class Triangles(Facets):
    """Patches are the smooth parts between sharp edges. An open surface keeps its winding, and its rim is an edge."""

    def __init__(self, backend: Backend, vertices: np.ndarray, triangles: np.ndarray, may_be_open: bool) -> None:
        triangles = _welded(vertices, triangles)
        if not len(triangles):
            raise InputError("the surface of `domain` has no triangles")
        tails, heads = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
        keys = np.minimum(tails, heads) * len(vertices) + np.maximum(tails, heads)
        order = keys.argsort(kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        uses = np.diff(firsts, append=len(keys))
        one, other = order[firsts], order[firsts + uses - 1]
        rim = one[uses % 2 == 1]
        if len(rim) and not may_be_open:
            raise InputError(
                f"the surface of `domain` is not closed: it has a hole at the edge from "
                f"{place_text(vertices[tails[rim[0]]])} to {place_text(vertices[heads[rim[0]]])}, one of {len(rim)} "
                f"open edges; close it, or place nodes on it with `interior=False`"
            )
        super().__init__(backend, vertices[triangles], not len(rim))
        self._is_solid = not may_be_open
        if self._is_solid and (
            crossing := self._first_crossing(vertices[tails[one]], vertices[heads[one]], self._slack)
        ):
            raise InputError(f"the surface of `domain` crosses itself at {place_text(crossing[2])}")
        left, right = self.normals[one // 3], self.normals[other // 3]
        is_sliver = ~(left.any(axis=1) & right.any(axis=1))
        is_smooth = (uses == 2) & ((dots(left, right) > SHARP_COSINE) | is_sliver)
        self.patches = components(len(triangles), one[is_smooth] // 3, other[is_smooth] // 3)
        one, other = one[~is_smooth], other[~is_smooth]
        self._vertices, self._triangles = vertices, triangles
        self._edges = np.column_stack([tails[one], heads[one]])
        self._edge_normals = mean_normals(left[~is_smooth] + right[~is_smooth], left[~is_smooth])
        self._edge_patches = np.minimum(self.patches[one // 3], self.patches[other // 3])

    def _require_walls(self) -> None:
        """Each triangle has the inside behind it. One that lies on another has the same on both sides."""
        corners = self._tree.corners
        first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
        widths = lengths(np.cross(first, second)) / (lengths(first) + lengths(second))
        facets = self._order[widths > _SLIVER * self._slack]
        is_wall = self._is_inside_beside(facets, -1) & ~self._is_inside_beside(facets, 1)
        if not is_wall.all():
            raise InputError(
                f"the surface of `domain` runs along itself at {place_text(self._centers[facets[is_wall.argmin()]])}, "
                f"where nodes would coincide; give the gap a width"
            )

    def _tips(self) -> list[Chain]:
        """Corners at which no sharp edge ends, as a cone's. Each is a chain of no length."""
        triangles, count = self._triangles, len(self._vertices)
        sums = [np.bincount(triangles.ravel(), np.repeat(column, 3), count) for column in self.normals.T]
        normals = unit(np.column_stack(sums))
        is_whole = lengths(self.normals) > 0
        is_steep = (dots(normals[triangles], self.normals[:, None]) < SHARP_COSINE) & is_whole[:, None]
        facets, places = np.nonzero(is_steep & ~np.isin(triangles, self._edges))
        tips, firsts = np.unique(triangles[facets, places], return_index=True)
        return [
            Chain(self._vertices[[tip, tip]], normals[[tip]], self.patches[[facet]], False)
            for tip, facet in zip(tips, facets[firsts])
        ]

    def _paths(self) -> Iterator[tuple[list[int], list[int], bool]]:
        """The vertices and the sharp edges from one junction to the next, and then those of each loop."""
        edges = self._edges.tolist()
        edges_at = defaultdict(list)
        for edge, ends in enumerate(edges):
            for vertex in ends:
                edges_at[vertex].append(edge)
        junctions = {vertex for vertex, own in edges_at.items() if len(own) != 2}
        for start in [*sorted(junctions), *edges_at]:
            while edges_at[start]:
                path, walked = [start], list[int]()
                while not walked or (edges_at[path[-1]] and path[-1] not in junctions):
                    walked.append(edges_at[path[-1]].pop())
                    path.append(sum(edges[walked[-1]]) - path[-1])
                    edges_at[path[-1]].remove(walked[-1])
                yield path, walked, start not in junctions

    def chains(self, spacing: Callable[[np.ndarray], np.ndarray]) -> list[Chain]:
        if self._is_solid:
            self._require_walls()
        chains = self._tips()
        for path, edges, is_closed in self._paths():
            points = self._vertices[path]
            chains += _chains(points, self._edge_normals[edges], self._edge_patches[edges], is_closed, spacing(points))
        return chains
