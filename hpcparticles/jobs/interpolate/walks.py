"""A block's triangulation as walks.h reads it, on the host or on a device."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.jobs.triangulate.frame import ExactFrame
from hpcparticles.jobs.triangulate.triangulation import BlockTriangulation, LinearField
from hpcparticles.spatial.tree import Tree

_SIMPLICES_PER_LANDMARK = 32  # their tree then costs about a hundredth of the triangulation
_TARGETS_PER_THREAD = 512  # fewer take less time than waking a thread does
_WALK_ROUNDING = 1e-10  # of a distance from a face: far above the 1e-16 of the farthest target, which is at 1e3
_HULL_WIDTH = 4  # at most, in the frame


class _Simplices(NamedTuple):
    """`Mesh` in walks.h."""

    points: Array
    rows: Array
    entries: Array
    landmarks: Array
    cell: Array
    margin: float
    periods: int
    owned: int
    dims: int


def _landmarks(backend: Backend, triangulation: BlockTriangulation) -> tuple[Tree, Array]:
    """A tree of some finite simplices, and the simplex in each of its slots."""
    simplices = np.arange(0, triangulation.used, _SIMPLICES_PER_LANDMARK)
    if not (triangulation.vertices_of(simplices) >= 0).all(axis=1).any():
        simplices = np.arange(triangulation.used)
    corners = triangulation.vertices_of(simplices)
    is_finite = (corners >= 0).all(axis=1)
    tree = Tree(backend, backend.asarray(triangulation.points[corners[is_finite]].mean(axis=1)))
    return tree, backend.asarray(simplices[is_finite], np.int32)[tree.order]


class Mesh:
    """The stars of the triangulation's own vertices are proven. `nudge` is the share by which a target may be moved."""

    def __init__(self, backend: Backend, triangulation: BlockTriangulation, frame: ExactFrame, nudge: float) -> None:
        self.backend, self.dims, self.vertices = backend, frame.dims, len(triangulation.rows)
        wraps = np.flatnonzero(frame.box.periodic)
        cell = np.zeros((1 + 2 * len(wraps), 3))
        cell[0, : self.dims] = frame.cell.origin
        cell[1::2, : self.dims] = frame.cell.edges[wraps]
        cell[2::2, : self.dims] = frame.cell.duals[wraps]
        tree, landmarks = _landmarks(backend, triangulation)
        simplices = _Simplices(
            points=backend.asarray(triangulation.points),
            rows=backend.asarray(triangulation.rows),
            entries=backend.asarray(triangulation.entries[: triangulation.used]),
            landmarks=landmarks,
            cell=backend.asarray(cell),
            margin=2 * _HULL_WIDTH * nudge + _WALK_ROUNDING,
            periods=len(wraps),
            owned=triangulation.owned,
            dims=self.dims,
        )
        self._structs = backend.settled(simplices), backend.settled(tree)

    def interpolate(
        self, targets: Array, scale: float, values: Array, rows: Array, gradient: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row of results for each target, and whether that row is undecided. `rows` are by vertex."""
        backend, count = self.backend, len(targets)
        gradient_axes = self.dims if gradient else 0
        field = LinearField.of(backend, backend.asarray(values), backend.asarray(rows), count, gradient_axes)
        undecided = backend.xp.empty(count, np.uint8)
        workers = backend.tuning.contended_workers if count < _TARGETS_PER_THREAD else None
        arguments = *self._structs, backend.asarray(targets), targets.shape[1], scale, field, undecided
        backend.launch("interpolate.walk_to_targets", count, *arguments, workers=workers)
        return to_host(field.results), to_host(undecided).view(bool)
