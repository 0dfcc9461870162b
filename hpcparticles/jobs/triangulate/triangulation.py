"""The triangulation of one block's points, to which ghosts can be added."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Exports
from hpcparticles.backend.base import Backend
from hpcparticles.backend.cpu import launches_under_way
from hpcparticles.errors import InputError
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.spatial.box import bounding_box
from hpcparticles.spatial.curves import curve_keys

HEADERS = Exports("triangulate")
SIMPLICES_PER_POINT = {2: 2.05, 3: 7.2}  # uniform points have 2 and 6.77; the rest is for free entries and the hull
SIMPLEX_BYTES = bytes_of(vertices=16, links=16, sphere=32, proven=1)
_MOST_PER_POINT, _ALWAYS_ALLOWED = 40, 4_000_000  # simplices, beyond which their growth counts as quadratic
_FEWEST_ENTRIES = 64
_FIRST_CAVITY_FACES = 1024  # a usual cavity has about 25
_POINTS_PER_TIE = 50  # a tie costs about as much as inserting several points
_ROUND_BITS, _FIRST_ROUND = 3, 256  # each round of insertion is eight times the last
_KEY_BITS = 60  # the four bits above them hold the round
_CACHE_LINE = 64
# Of a star's volume. A flat simplex that has more lies among others as flat, as where the axes have unlike scales.
_NEGLIGIBLE_SHARE = 1e-5
# Of the volume of a star's simplices that are not flat. On the hull of a turned lattice that is rounded to 1e-4 of its
# spacing, the flat ones are long, and some have more than a tenth of this.
_SHARE_BESIDE_SOLID = 1e-3
_NO_LIMIT = np.iinfo(np.int64).max


def aligned_rows(make: Callable[[int, type], np.ndarray], count: int, width: int, dtype: type) -> np.ndarray:
    """An array from `np.empty` or `np.zeros` that starts a line of the cache."""
    numbers = make(count * width + _CACHE_LINE, dtype)
    skipped = -numbers.ctypes.data % _CACHE_LINE // numbers.itemsize
    return numbers[skipped : skipped + count * width].reshape(count, width)


def spanning_rows(backend: Backend, points: np.ndarray, dims: int) -> np.ndarray:
    """The first rows that span a simplex, or as much of one as the points allow."""
    picked = np.full(dims + 1, -1)
    backend.launch("triangulate.pick_corners", len(points), points, dims, picked, workers=1)
    return picked[picked >= 0]


def along_curve(backend: Backend, points: np.ndarray, dims: int, in_rounds: bool = False) -> np.ndarray:
    """An order in which each point is near the last. Random rounds of growing size keep the cavities small."""
    if len(points) < 2:
        return np.arange(len(points))
    own_axes = np.ascontiguousarray(points[:, :dims])
    keys = curve_keys(backend, own_axes, bounding_box(backend, own_axes), "z")
    if dims == 2:
        keys >>= np.uint64(64 - _KEY_BITS)
    if in_rounds:
        last_round = int(math.log2(max(len(points) / _FIRST_ROUND, 1))) // _ROUND_BITS
        rounds_early = np.log2(1 - np.random.default_rng(0).random(len(points), np.float32)) / -_ROUND_BITS
        rounds = last_round - np.minimum(rounds_early, last_round).astype(np.uint64)
        keys |= rounds << np.uint64(_KEY_BITS)
    return np.argsort(keys)


class _InsertionScratch(NamedTuple):
    words: np.ndarray
    most_faces: int
    local_numbers: np.ndarray


class LinearField(NamedTuple):
    """See barycentric.h."""

    values: Array
    rows: Array
    columns: int
    results: Array
    has_gradients: bool

    @classmethod
    def of(cls, backend: Backend, values: Array, rows: Array, targets: int, gradient_axes: int) -> LinearField:
        columns = values.shape[1]
        results = backend.xp.empty((targets, columns * (1 + gradient_axes)))
        return cls(values, rows, columns, results, gradient_axes > 0)


class _StarSums(NamedTuple):
    slots: np.ndarray
    negligible: np.ndarray
    sums: np.ndarray


class Anchors(NamedTuple):
    """Targets whose own simplex may not give their gradient; see gradients.h."""

    places: np.ndarray  # among the targets
    vertices: np.ndarray
    volumes: np.ndarray


class BlockTriangulation:
    """The kernels' `Triangulation`. Vertices are numbered in the order of insertion; `rows` has their rows."""

    def __init__(self, backend: Backend, dims: int, owned: int) -> None:
        self.backend = backend
        self.dims = dims
        self.owned = owned
        self.points = np.empty((0, 3))
        self.rows = np.empty(0, np.int32)
        self.entries = np.empty((0, HEADERS.ENTRY_WORDS), np.int32)
        self.proven = np.empty(0, np.uint8)
        self.counters = np.zeros(HEADERS.COUNTERS, np.int64)

    @property
    def capacity(self) -> int:
        return len(self.entries)

    @property
    def used(self) -> int:
        """Entries, some of which are free or at infinity."""
        return int(self.counters[HEADERS.USED_ENTRIES])

    def _reserve(self, capacity: int) -> None:
        if capacity <= self.capacity:
            return
        capacity = min(capacity + capacity // 16, HEADERS.MOST_SIMPLICES)  # the spare part is for later ghosts
        entries = aligned_rows(np.empty, capacity, HEADERS.ENTRY_WORDS, np.int32)
        entries[: self.used] = self.entries[: self.used]
        self.entries = entries
        proven = np.zeros(capacity, np.uint8)
        proven[: self.used] = self.proven[: self.used]
        self.proven = proven

    def _append(self, points: np.ndarray, rows: np.ndarray) -> None:
        order = along_curve(self.backend, points, self.dims, in_rounds=True)
        points, rows = np.take(points, order, axis=0), rows.astype(np.int32, copy=False)[order]
        if len(self.rows):
            self.points = np.concatenate([self.points, points])
            self.rows = np.concatenate([self.rows, rows])
            return
        for place, spanning in enumerate(spanning_rows(self.backend, points, self.dims).tolist()):
            points[[place, spanning]] = points[[spanning, place]]
            rows[[place, spanning]] = rows[[spanning, place]]
        self.points, self.rows = points, rows

    def _insert(self, most_ties: int = _NO_LIMIT) -> bool:
        """As many vertices as the entries hold. Gives whether all are in."""
        status, most_faces = np.empty(1, np.int32), _FIRST_CAVITY_FACES
        local_numbers = np.empty(len(self.points) + 1, np.int32)
        while True:
            words = np.empty(most_faces * HEADERS.SCRATCH_WORDS_PER_FACE, np.int32)
            scratch = _InsertionScratch(words, most_faces, local_numbers)
            try:
                launches_under_way[id(self)] = lambda: self.counters[HEADERS.INSERTED_VERTICES] / len(self.points)
                self.backend.launch("triangulate.insert_points", 1, self, scratch, len(self.points), most_ties, status)
            finally:
                launches_under_way.pop(id(self), None)
            if status[0] != HEADERS.NEEDS_SCRATCH:
                return bool(status[0] == HEADERS.ALL_INSERTED)
            most_faces *= 8

    def _usual_capacity(self, vertices: int) -> int:
        return int(SIMPLICES_PER_POINT[self.dims] * vertices) + _FEWEST_ENTRIES

    def add(self, points: np.ndarray, rows: np.ndarray) -> None:
        """Inserts points, which have these rows in their block. The first ones that are added must span a simplex."""
        vertices = len(self.rows) + len(rows)
        too_large = InputError(
            f"a block of {vertices} points has more than the {HEADERS.MOST_SIMPLICES} simplices that one block can "
            "hold; give more `blocks`"
        )
        if self._usual_capacity(vertices) > HEADERS.MOST_SIMPLICES:
            raise too_large
        self._append(points, rows)
        self._reserve(self._usual_capacity(vertices))
        while not self._insert():
            grown = 3 * self.capacity // 2
            if grown > _MOST_PER_POINT * vertices + _ALWAYS_ALLOWED:
                raise InputError(
                    f"{self.counters[HEADERS.INSERTED_VERTICES]} of the points make {self.used} tetrahedra, so their "
                    "number grows quadratically, as for points on skew lines or a curve; add a little noise to them"
                )
            if self.capacity == HEADERS.MOST_SIMPLICES:
                raise too_large
            self._reserve(grown)

    @classmethod
    def if_easy(cls, backend: Backend, points: np.ndarray) -> BlockTriangulation | None:
        """In three dimensions. None for points that are slow to triangulate, as lattices and curves are."""
        if len(spanning_rows(backend, points, 3)) < 4:
            return None
        triangulation = cls(backend, 3, len(points))
        triangulation._append(points, np.arange(len(points), dtype=np.int32))
        triangulation._reserve(triangulation._usual_capacity(len(points)))
        return triangulation if triangulation._insert(len(points) // _POINTS_PER_TIE) else None

    def _listed(self, kernel: str, dtype: type, *labels: np.ndarray) -> np.ndarray:
        listed: np.ndarray = np.empty((self.used + 1, self.dims + 1), dtype)
        count = np.zeros(1, np.int64)
        self.backend.launch(kernel, self.used, self, *labels, listed, count, workers=1)
        return listed[: count[0]]

    def simplices_by_label(self, labels: np.ndarray) -> np.ndarray:
        """Those that are this block's, by the labels of their rows."""
        return self._listed("triangulate.list_simplices_by_label", np.int64, labels[self.rows])

    def simplices_by_row(self) -> np.ndarray:
        return self._listed("triangulate.list_simplices_by_row", np.int32)

    def _by_row(self, by_vertex: np.ndarray) -> np.ndarray:
        by_row = np.empty_like(by_vertex)
        by_row[self.rows] = by_vertex
        return by_row

    def star_volumes(self) -> np.ndarray:
        """Of the simplices that meet at each of the block's own points."""
        volumes = np.zeros(len(self.rows))
        self.backend.launch("triangulate.add_star_volumes", self.used, self, volumes, workers=1)
        return self._by_row(volumes)[: self.owned]

    def star_links(self) -> np.ndarray:
        """For each row, 4 × a tetrahedron that has it, plus its corner there; or -1 for the twin of another point."""
        links = np.full(len(self.rows), -1)
        self.backend.launch("triangulate.enter_stars", self.used, self, links, workers=1)
        return self._by_row(links)

    def locate(self, targets: np.ndarray) -> np.ndarray:
        """The simplex around each target. Outside the hull, the complement of one at infinity."""
        located = np.empty(len(targets), np.int32)
        self._launch_on(targets, "triangulate.locate_points", located)
        return located

    def vertices_of(self, simplices: np.ndarray) -> np.ndarray:
        """Negative for the vertex at infinity, and in an entry that is free."""
        return self.entries[simplices, : self.dims + 1]

    def interpolate(self, targets: np.ndarray, located: np.ndarray, field: LinearField) -> None:
        """Fills the field's results. They are NaN outside the hull."""
        self._launch_on(targets, "triangulate.interpolate_linearly", located, field)

    def weights(self, targets: np.ndarray, simplices: np.ndarray) -> np.ndarray:
        """Of the vertices of each target's simplex."""
        weights = np.empty((len(targets), self.dims + 1))
        self.backend.launch("triangulate.list_weights", len(targets), self, targets, simplices, weights)
        return weights

    def anchors(self, targets: np.ndarray, located: np.ndarray) -> Anchors:
        vertices, volumes = np.full(len(targets), -1, np.int32), np.zeros(len(targets))
        self._launch_on(targets, "triangulate.find_anchors", located, vertices, volumes)
        places = np.flatnonzero(vertices >= 0)
        return Anchors(places, vertices[places], volumes[places])

    def stars_of(self, vertices: np.ndarray) -> np.ndarray:
        """The simplices that have any of these vertices, those at infinity too."""
        if not len(vertices):
            return np.empty(0, np.int32)
        is_wanted, marks = np.zeros(len(self.rows), np.uint8), np.empty(self.used, np.uint8)
        is_wanted[vertices] = 1
        self.backend.launch("triangulate.mark_stars", self.used, self, is_wanted, marks)
        return np.flatnonzero(marks.view(bool)).astype(np.int32)

    def mend_gradients(self, anchors: Anchors, stars: np.ndarray, field: LinearField) -> None:
        """Gives the anchored targets the mean gradient of their anchor's star."""
        vertices, places = np.unique(anchors.vertices, return_inverse=True)
        slots = np.full(len(self.rows), -1, np.int32)
        slots[vertices] = np.arange(len(vertices))

        def summed(field: LinearField, negligible: np.ndarray) -> np.ndarray:
            sums = _StarSums(slots, negligible, np.zeros((len(vertices), 1 + self.dims * field.columns)))
            self.backend.launch("triangulate.add_star_gradients", len(stars), self, stars, field, sums, workers=1)
            return sums.sums

        whole, solid = (summed(field._replace(columns=0), np.full(len(vertices), most))[:, 0] for most in (0.0, np.inf))
        negligible = np.maximum(_NEGLIGIBLE_SHARE * whole, _SHARE_BESIDE_SOLID * solid)
        sums = summed(field, negligible)
        is_negligible = anchors.volumes <= negligible[places]
        means = sums[:, 1:] / sums[:, :1]
        field.results[anchors.places[is_negligible], field.columns :] = means[places[is_negligible]]

    def _launch_on(self, targets: np.ndarray, kernel: str, *arguments: object) -> None:
        items = math.ceil(len(targets) / HEADERS.TARGETS_PER_ITEM)
        self.backend.launch(kernel, items, self, targets, len(targets), *arguments)

    def unproven(self, clearances: np.ndarray, simplices: np.ndarray | None = None) -> np.ndarray:
        """Marks for these simplices, or for all entries, of which only the block's own stars count."""
        marks = np.empty(self.used if simplices is None else len(simplices), np.uint8)
        self.backend.launch("triangulate.mark_unproven", len(marks), self, simplices, clearances[self.rows], marks)
        return marks.view(bool)

    def probes(self, simplices: np.ndarray) -> np.ndarray:
        probes = np.empty((len(simplices), HEADERS.SIMPLEX_PROBE_COLUMNS))
        self.backend.launch("triangulate.simplex_probes", len(probes), self, simplices.astype(np.int32), probes)
        return probes
