"""Stencils that are not simply the k nearest nodes: those within a domain, and those that span survey lines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.errors import InputError
from hpcparticles.jobs.nodes.request import DomainLike, for_agreement, is_sphere, shape_of
from hpcparticles.jobs.nodes.shape import Implicit, Shape, dots, lengths, place_text, unit
from hpcparticles.parallel.agreement import require_agreement
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import NeighborSearch

# A chord of a wall that turns by under 60° only grazes it. Without those, a stencil on a hole would lack its neighbors.
GRAZING_COSINE = 0.5
_WIDENINGS = (2, 4, 12)  # of k, among which k nodes in sight are sought
_ON_ONE_LINE = 4  # nodes that give its direction
_LINE_GAP = 2  # in lengths of that stretch
_LEAST_LINES = 3  # a closed curve shows two
Widened = Callable[[int], NeighborSearch]  # the same search for another k


class Found(NamedTuple):
    slots: Array
    distances: Array


def nodes_at(search: NeighborSearch, slots: Array) -> Array:
    """The positions, with the axes last."""
    axes = [axis[slots] for axis in search.index.points if axis is not None]
    return search.backend.xp.stack(axes, axis=axes[0].ndim)


def _in_parts(search: NeighborSearch, rows: np.ndarray) -> list[np.ndarray]:
    return [rows[first : first + search.batch_rows] for first in range(0, len(rows), search.batch_rows)]


def _store(search: NeighborSearch, target: Found, rows: np.ndarray, wide: Found, is_chosen: np.ndarray) -> None:
    backend = search.backend
    places = backend.asarray(np.flatnonzero(is_chosen).reshape(len(rows), search.k))
    for column, values in zip(target, wide):
        column[backend.asarray(rows)] = values.reshape(-1)[places]


@dataclass(frozen=True)
class Sight:
    """Keeps stencils to the nodes that their centers can see. A ghost is seen where its anchor is."""

    shape: Shape
    ghost_rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # of the input, in rising order
    anchors: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    unstretch: np.ndarray = field(default_factory=lambda: np.eye(3))  # undoes the metric
    widening = _WIDENINGS[-1]

    @classmethod
    def of(cls, driver: Driver, domain: DomainLike, extent: Box) -> Sight:
        require_agreement(driver.comm, {"domain": for_agreement(domain)})
        if is_sphere(domain):
            raise InputError('for nodes on a sphere, give `surface="sphere"` in place of `domain`')
        shape = (
            Implicit(domain, extent, clips=False) if callable(domain) else shape_of(driver.on_host().backend, domain)
        )
        if shape.dims != len(extent.lo):
            raise InputError(f"`domain` has {shape.dims} dimensions, and the nodes have {len(extent.lo)}")
        return cls(shape)

    def _sees(self, search: NeighborSearch, centers: np.ndarray, slots: Array) -> np.ndarray:
        ends = to_host(nodes_at(search, slots.reshape(-1))) @ self.unstretch.T
        ids = to_host(search.ids[slots.reshape(-1)])
        is_ghost = np.isin(ids, self.ghost_rows)
        ends[is_ghost] = self.anchors[np.searchsorted(self.ghost_rows, ids[is_ghost])]
        cosines = self.shape.detours(np.repeat(centers, slots.shape[1], axis=0), ends)
        return cosines.reshape(slots.shape) > GRAZING_COSINE

    def revise(self, widened: Widened, search: NeighborSearch, centers: Array, found: Found) -> None:
        """In place."""
        backend, k = search.backend, search.k
        own = to_host(centers) @ self.unstretch.T
        reaches = to_host(found.distances[:, -1]) * np.linalg.norm(self.unstretch, 2)
        rows = np.flatnonzero(self.shape.feet(own, reaches)[1])
        rows = rows[~self._sees(search, own[rows], found.slots[backend.asarray(rows)]).all(axis=1)]
        for widening in _WIDENINGS:
            if not len(rows):
                return
            wider, left = widened(widening * k), []
            for some in _in_parts(wider, rows):
                wide = Found(*wider.around_points(centers[backend.asarray(some)]))
                sees = self._sees(search, own[some], wide.slots)
                counts = sees.cumsum(axis=1)
                has_enough = counts[:, -1] >= k
                _store(search, found, some[has_enough], wide, sees & (counts <= k) & has_enough[:, None])
                left.append(some[~has_enough])
            rows = np.concatenate(left)
        if len(rows):
            raise InputError(
                f"from {place_text(own[rows[0], : self.shape.dims])}, fewer than {k} of the nearest {wider.k} nodes "
                f"can be reached within `domain`; use more nodes there, or a smaller k"
            )


@dataclass
class Spread:
    """Spreads each stencil over `widening` times as many nodes, which must lie along several lines in the plane."""

    widening: int
    _balance: int = 0  # of the stencils that span several, against the others

    def revise(self, widened: Widened, search: NeighborSearch, centers: Array, found: Found) -> None:
        """In place."""
        backend, wider = search.backend, widened(self.widening * search.k)
        for some in _in_parts(wider, np.arange(len(centers))):
            wide = Found(*wider.around_points(centers[backend.asarray(some)]))
            self._balance += int(np.where(_lines(to_host(nodes_at(search, wide.slots))) >= _LEAST_LINES, 1, -1).sum())
            gaps = backend.xp.empty(wide.slots.shape)
            backend.launch("stencils.spread_stencils", len(some), search.index.points, *wide, wider.k, search.k, gaps)
            _store(search, found, some, wide, to_host(gaps) < 0)

    def require_lines(self, driver: Driver) -> None:
        if driver.comm.sum(self._balance) <= 0:
            raise InputError("the nodes lie along no lines")


def _lines(nodes: np.ndarray) -> np.ndarray:
    """How many lines each row's nodes form, in a strip that crosses the first one's at a right angle."""
    offsets = nodes - nodes[:, :1]
    last = min(_ON_ONE_LINE, nodes.shape[1] - 1)
    stretch = offsets[np.arange(len(nodes)), np.argpartition(dots(offsets, offsets), last, axis=1)[:, last]]
    length, along = lengths(stretch)[:, None], unit(stretch)[:, None]
    across = offsets[..., 1] * along[..., 0] - offsets[..., 0] * along[..., 1]
    layers = np.sort(np.where(abs(dots(offsets, along)) <= length, across, 0), axis=1)
    return 1 + (np.diff(layers, axis=1) > _LINE_GAP * length).sum(axis=1)
