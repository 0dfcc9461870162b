"""The triangulation of one block's points, to which ghosts can be added."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.backend.base import Backend
from hpcparticles.errors import InputError
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.parallel.ghosts import PROBE_COLUMNS
from hpcparticles.spatial.box import bounding_box
from hpcparticles.spatial.curves import curve_keys

_USED, _FREE, _LAST, _INSERTED, _TIES = range(5)  # as MeshState
SIMPLICES_PER_POINT = {2: 2.05, 3: 7.2}
SIMPLEX_BYTES = bytes_of(vertices=16, links=16, sphere=32, proven=1)
SIMPLEX_PROBE_COLUMNS = PROBE_COLUMNS + 12  # a ball, and then the corners; as in proofs.h
_MOST_PER_POINT, _ALWAYS_ALLOWED, _MOST_SIMPLICES = 40, 4_000_000, 1 << 30
_ENTRY_WORDS = 16  # of a MeshEntry
_POINTS_PER_TIE = 50  # a tie costs about as much as inserting several points
_ROUND_BITS, _FIRST_ROUND = 3, 256  # each round of insertion is eight times the last


def spanning_rows(backend: Backend, points: np.ndarray, dims: int) -> np.ndarray:
    """The first rows that span a simplex, or as much of one as the points allow."""
    picked = np.full(dims + 1, -1)
    backend.launch("triangulate.pick_corners", 1, points, len(points), dims, picked)
    return picked[picked >= 0]


def along_curve(backend: Backend, points: np.ndarray, dims: int, in_rounds: bool = False) -> np.ndarray:
    """An order in which each point is near the last. Random rounds of growing size keep the cavities small."""
    if len(points) < 2:
        return np.arange(len(points))
    flat = np.ascontiguousarray(points[:, :dims])
    keys = curve_keys(backend, flat, bounding_box(backend, flat), "z") >> np.uint64(4 * (dims == 2))
    if in_rounds:
        rounds = max(int(math.log2(max(len(points) / _FIRST_ROUND, 1))) // _ROUND_BITS, 0)
        early = np.log2(1 - np.random.default_rng(0).random(len(points), np.float32)) / -_ROUND_BITS
        keys |= (rounds - np.minimum(early, rounds).astype(np.uint64)) << np.uint64(60)
    return np.argsort(keys)


class Mesh:
    """Vertices are numbered in the order of insertion; `rows` gives each one's row in the block."""

    def __init__(self, backend: Backend, dims: int, owned: int) -> None:
        self.backend, self.dims, self.owned = backend, dims, owned
        self.points, self.rows = np.empty((0, 3)), np.empty(0, np.int32)
        self.table, self.proven = np.empty((0, _ENTRY_WORDS), np.int32), np.empty(0, np.uint8)
        self.state, self.most_ties = np.array([0, -1, 0, 0, 0]), np.iinfo(np.int64).max

    @property
    def capacity(self) -> int:
        return len(self.table)

    @property
    def used(self) -> int:
        """Places of the table, some of which are free or at infinity."""
        return int(self.state[_USED])

    def _make_room(self, capacity: int) -> None:
        words = np.empty((capacity + 1) * _ENTRY_WORDS, np.int32)
        skipped = -words.ctypes.data // words.itemsize % _ENTRY_WORDS  # so that no entry straddles two cache lines
        table, proven = words[skipped : skipped - _ENTRY_WORDS].reshape(capacity, -1), np.zeros(capacity, np.uint8)
        table[: self.used], proven[: self.used] = self.table[: self.used], self.proven[: self.used]
        self.table, self.proven = table, proven

    def _take_new(self, points: np.ndarray) -> None:
        known = len(self.rows)
        order = along_curve(self.backend, points[known:], self.dims, in_rounds=True) + known
        if not known:
            first = spanning_rows(self.backend, np.take(points, order, axis=0), self.dims)
            order = np.concatenate([order[first], np.delete(order, first)])
        self.points = np.concatenate([self.points, np.take(points, order, axis=0)])
        self.rows = np.concatenate([self.rows, order.astype(np.int32)])

    def _insert(self, capacity: int) -> bool:
        """With room for at least so many simplices. Gives whether all points are in."""
        if capacity > self.capacity:
            self._make_room(capacity + capacity // 16)
        self.backend.launch("triangulate.insert_points", 1, self, len(self.points))
        return bool(self.state[_INSERTED] == len(self.points))

    @property
    def _usual_capacity(self) -> int:
        return int(SIMPLICES_PER_POINT[self.dims] * len(self.points)) + 64

    def extend(self, points: np.ndarray) -> None:
        """Inserts those of a block's points that are new. The first ones must span a simplex."""
        self._take_new(points)
        capacity, most = self._usual_capacity, min(_MOST_PER_POINT * len(points) + _ALWAYS_ALLOWED, _MOST_SIMPLICES)
        while capacity <= most:
            if self._insert(capacity):
                return
            capacity = 3 * self.capacity // 2
        raise InputError(
            f"{self.state[_INSERTED]} of the points make {self.used} tetrahedra, so their number grows "
            "quadratically, as for points on skew lines or a curve; add a little noise to them"
        )

    @classmethod
    def if_easy(cls, backend: Backend, points: np.ndarray) -> Mesh | None:
        """In three dimensions. None for points that are slow to triangulate, as lattices and curves are."""
        if len(spanning_rows(backend, points, 3)) < 4:
            return None
        mesh = cls(backend, 3, len(points))
        mesh.most_ties = len(points) // _POINTS_PER_TIE
        mesh._take_new(points)
        return mesh if mesh._insert(mesh._usual_capacity) else None

    def simplices(self, labels: np.ndarray) -> np.ndarray:
        """Those that are this block's, by the labels of their rows."""
        listed, count = np.empty((self.used + 1, self.dims + 1), np.int64), np.zeros(1, np.int64)
        self.backend.launch("triangulate.list_simplices", 1, self, labels[self.rows], listed, count)
        return listed[: count[0]]

    def star_volumes(self) -> np.ndarray:
        """Of the tetrahedra that meet at each of the block's own points."""
        by_vertex, by_row = np.zeros(len(self.rows)), np.empty(len(self.rows))
        self.backend.launch("triangulate.add_star_volumes", self.used, self, by_vertex, workers=1)
        by_row[self.rows] = by_vertex
        return by_row[: self.owned]

    def star_entries(self) -> np.ndarray:
        """For each row, 4 × a tetrahedron that has it, plus its corner there; or -1 for the twin of another point."""
        by_vertex, by_row = np.full(len(self.rows), -1), np.empty(len(self.rows), np.int64)
        self.backend.launch("triangulate.enter_stars", self.used, self, by_vertex, workers=1)
        by_row[self.rows] = by_vertex
        return by_row

    def locate(self, targets: np.ndarray) -> np.ndarray:
        simplices = np.empty(len(targets), np.int64)
        self.backend.launch("triangulate.locate_points", len(targets), self, targets, simplices)
        return simplices

    def doubtful(self, clearances: np.ndarray, simplices: np.ndarray | None = None) -> np.ndarray:
        """Marks for these simplices, or for all places of the table, of which only the block's own stars count."""
        marks = np.empty(self.used if simplices is None else len(simplices), np.uint8)
        self.backend.launch("triangulate.mark_doubtful", len(marks), self, simplices, clearances[self.rows], marks)
        return marks.view(bool)

    def probes(self, simplices: np.ndarray) -> np.ndarray:
        probes = np.empty((len(simplices), SIMPLEX_PROBE_COLUMNS))
        self.backend.launch("triangulate.simplex_probes", len(probes), self, simplices, probes)
        return probes
