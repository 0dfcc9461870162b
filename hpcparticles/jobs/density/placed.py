"""Takes particles in the plane, or in a tilted box, to the space in which the estimators work.

The plane becomes a thin layer about z = 0. In a tilted box, distances stay those of real space, and the particles lie
in the cell of the shortest edges. For a grid along the given edges, space is turned until the box stands as in LAMMPS.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.domain import Domain, tilted_domain
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.near_lattice import lies_near_lattice
from hpcparticles.jobs.density.views.view import Shear, Sight, View, transformed
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.spatial.box import Box, in_three_dimensions
from hpcparticles.spatial.lattice import TiltedBox

_RIGHT_ANGLE = 1e-9  # the cosine up to which an angle counts as one; a file's edges are rounded
_TRACE = 1e-14  # of an edge's length: some tens of roundings, where turning or shortening it makes a few


def _with_layer(tilted: TiltedBox, thickness: float) -> TiltedBox:
    if len(tilted.edges) == 3:
        return tilted
    edges = np.pad(tilted.edges, (0, 1))
    edges[2, 2] = thickness
    return TiltedBox(np.append(tilted.origin, -thickness / 2), edges, (*tilted.periodic, False))


def _standing_axes(tilted: TiltedBox) -> np.ndarray:
    """As rows. Each is its edge, made perpendicular to the earlier ones. Open edges come last, so walls are upright."""
    axes = np.zeros((3, 3))
    for number in np.argsort(np.logical_not(tilted.periodic), kind="stable"):
        across = tilted.edges[number] - tilted.edges[number] @ axes.T @ axes
        axes[number] = across / np.linalg.norm(across)
    return axes


def _directions(tilted: TiltedBox) -> np.ndarray:
    return tilted.edges / np.linalg.norm(tilted.edges, axis=1)[:, None]


def _right_handed(tilted: TiltedBox) -> TiltedBox:
    """The same region."""
    if np.linalg.det(tilted.edges) > 0:
        return tilted
    return TiltedBox(tilted.origin + tilted.edges[0], tilted.edges * [[-1], [1], [1]], tilted.periodic)


class PlacedSource(ParticleSource):
    """Its `box` is upright and in space. `cell` is the tilted box if a grid follows its edges."""

    def __init__(self, given: ParticleSource, thickness: float, follows_edges: bool) -> None:
        vars(self).update(vars(given))
        self.given, self.selects = given, False
        self.cell: TiltedBox | None = None
        self.lattice: TiltedBox | None = None
        self._axes: np.ndarray | None = None
        box = given.box
        if given.input.dims == 2:
            box = Box(np.append(box.lo, -thickness / 2), np.append(box.hi, thickness / 2), (*box.periodic, False))
        self.domain, self.held_in = Domain(box, given.has_walls), box
        if given.domain._tilted:
            tilted = _with_layer(given.domain._tilted, thickness)
            if follows_edges:
                self.cell, self._axes = tilted, _standing_axes(tilted)
                tilted = self._standing(tilted)
            self.lattice = _right_handed(_cleared(tilted.compact()))
            self.held_in = tilted_domain(self.lattice)._box
        self._placed = given.chunks().changed(self._place)

    def _standing(self, tilted: TiltedBox) -> TiltedBox:
        assert self._axes is not None
        return _cleared(TiltedBox(self._axes @ tilted.origin, tilted.edges @ self._axes.T, tilted.periodic))

    def _place(self, chunk: Chunk) -> Chunk:
        backend, box = self.backend, self.held_in
        points = in_three_dimensions(backend, backend.asarray(chunk.points, float))
        if self._axes is not None:
            points = transformed(backend, points, self._axes)
        if self.lattice:
            # Rounding must put no particle past a wall.
            lo, hi = np.where(box.periodic, [[-np.inf], [np.inf]], [box.lo, box.hi])
            points = self.lattice.wrap(backend, points)
            if self.has_upright_walls:
                points = backend.xp.minimum(backend.xp.maximum(points, backend.asarray(lo)), backend.asarray(hi))
        return chunk._replace(points=points)

    def chunks(self) -> Chunks:
        return self._placed

    def sum_of(self, column: str) -> float:
        return self.given.sum_of(column)

    @property
    def has_upright_walls(self) -> bool:
        """Whether those of each open edge lie across that axis of space."""
        return self.lattice is None or _open_edges_are_square(self.lattice, np.abs(_directions(self.lattice)))

    @property
    def has_square_open_edges(self) -> bool:
        assert self.cell
        return _open_edges_are_square(self.cell, _directions(self.cell) @ _directions(self.cell).T)

    def view_along_edges(self, shape: np.ndarray, project: Sight | None) -> View:
        assert self.cell
        standing = self._standing(self.cell)
        to_grid = np.linalg.inv(_directions(standing)).T
        corner = to_grid @ standing.origin
        spanned = Box(corner, corner + np.linalg.norm(standing.edges, axis=1), standing.periodic)
        view = View.create(spanned, shape, project, None)
        return replace(view, box=self.held_in, edge_directions=_directions(self.cell), shear=Shear(to_grid.ravel()))

    def lies_near_lattice(self) -> bool:
        """A crystal's planes lie across the shortest edges."""
        box, backend, dims = self.held_in, self.backend, self.input.dims
        cell = self.lattice or TiltedBox(box.lo, np.diag(box.size), box.periodic)
        sides = np.linalg.norm(cell.edges, axis=1)
        if dims == 2:
            sides[2] = np.sqrt(sides[:2].prod() / self.total)

        def along_edges(chunk: Chunk) -> Array:
            return transformed(backend, chunk.points - backend.asarray(cell.origin), cell.duals * sides[:, None])

        points = map(along_edges, self._placed)
        return lies_near_lattice(self.comm, backend, points, Box(np.zeros(3), sides), self.total, dims)


def _cleared(tilted: TiltedBox) -> TiltedBox:
    """With zeros where rounding has left a trace."""
    return replace(tilted, edges=np.where(np.abs(_directions(tilted)) < _TRACE, 0, tilted.edges))


def _open_edges_are_square(tilted: TiltedBox, cosines: np.ndarray) -> bool:
    """Whether the row and the column of each open edge are those of the unit matrix."""
    is_open = np.logical_not(tilted.periodic)
    misfits = np.abs(cosines - np.eye(3))
    return bool((misfits[is_open] < _RIGHT_ANGLE).all() and (misfits[:, is_open] < _RIGHT_ANGLE).all())
