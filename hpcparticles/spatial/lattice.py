"""Tilted boxes."""

from __future__ import annotations

import functools
import itertools
import operator
from dataclasses import dataclass

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.errors import InputError
from hpcparticles.spatial.box import LARGEST_COORDINATE

_MOST_REDUCTIONS = 10_000  # only a guard; each step shortens an edge, as in Euclid's algorithm
_CLEARLY_SHORTER = 1 - 1e-12  # beyond rounding, so that equal edges are not swapped for ever
_LEAST_VOLUME = 1e-12  # of edges of unit length; it leaves four digits of a fraction
_ON_THE_WALL = 1e-13  # in edges: a point that rounding has put so little below a wall is not wrapped
_TIE = 1e-9  # relative: lattices of high symmetry have exact ties, which a linear solve only rounds


def _reduced(edges: np.ndarray) -> np.ndarray:
    """The shortest edges of the same periodic lattice, by the greedy reduction, which is Minkowski's up to three."""
    for _ in range(_MOST_REDUCTIONS):
        edges = edges[np.argsort(np.linalg.norm(edges, axis=1), kind="stable")]
        for last in range(1, len(edges)):
            middle = np.rint(np.linalg.lstsq(edges[:last].T, edges[last], rcond=None)[0])
            trials = edges[last] - (middle + np.array(list(itertools.product((0, -1, 1), repeat=last)))) @ edges[:last]
            lengths = np.linalg.norm(trials, axis=1)
            if lengths.min() < np.linalg.norm(edges[last]) * _CLEARLY_SHORTER:
                edges[last] = trials[lengths.argmin()]
                break
        else:
            break
    return edges


@dataclass(frozen=True)
class TiltedBox:
    """A parallelepiped from `origin` along the rows of `edges`, in two or three dimensions."""

    origin: np.ndarray
    edges: np.ndarray
    periodic: tuple[bool, ...]

    @classmethod
    def parse(cls, lattice: object, origin: object, periodic: tuple[bool, ...]) -> TiltedBox:
        dims = len(periodic)
        try:
            edges = to_host(lattice).astype(float)
            corner = np.zeros(dims) if origin is None else to_host(origin).astype(float)
        except (TypeError, ValueError):
            edges = corner = np.zeros(0)
        has_shape = edges.shape == (dims, dims) and corner.shape == (dims,)
        if not (has_shape and np.abs([corner, *edges]).max() < LARGEST_COORDINATE):
            raise InputError(f"lattice must be {dims} edges of {dims} finite numbers each, from an origin of {dims}")
        lengths = np.linalg.norm(edges, axis=1)
        if lengths.min() < 1 / LARGEST_COORDINATE or abs(np.linalg.det(edges / lengths[:, None])) < _LEAST_VOLUME:
            raise InputError(f"the lattice is singular: its edges {edges.tolist()} enclose nothing")
        return cls(corner, edges, periodic)

    @functools.cached_property
    def duals(self) -> np.ndarray:
        """Their products with an offset give it in edges."""
        return np.linalg.inv(self.edges).T

    def corners(self) -> np.ndarray:
        return self.origin + np.array(list(itertools.product((0, 1), repeat=len(self.edges)))) @ self.edges

    def compact(self) -> TiltedBox:
        """The same periods and walls, with the shortest periodic edges, and the open ones across those."""
        wraps = np.array(self.periodic)
        edges = self.edges.copy()
        if wraps.any():
            edges[wraps] = _reduced(edges[wraps])
            edges[~wraps] -= edges[~wraps] @ np.linalg.pinv(edges[wraps]) @ edges[wraps]
        return TiltedBox(self.origin, edges, self.periodic)

    def fractions(self, backend: Backend, points: Array) -> list[Array]:
        """Along each edge. Unlike a matrix product, this rounds the same however many rows a rank has."""
        offsets = [points[:, axis].astype(float, copy=False) - start for axis, start in enumerate(self.origin.tolist())]
        return [functools.reduce(operator.add, map(operator.mul, offsets, dual)) for dual in self.duals.tolist()]

    def wrap(self, backend: Backend, points: Array) -> Array:
        for fraction, edge, periodic in zip(self.fractions(backend, points), self.edges, self.periodic):
            if periodic:
                points = points - backend.xp.floor(fraction + _ON_THE_WALL)[:, None] * backend.asarray(edge)
        return points

    def cell_reach(self) -> np.ndarray:
        """How far along each periodic edge, in edges, a place may be from the nearest image of a point."""
        wraps = np.array(self.periodic)
        reach = np.zeros(len(self.edges))
        if not wraps.any():
            return reach
        # The corners of the Wigner-Seitz cell are among the places that are equally far from some nearby images.
        metric = self.edges[wraps] @ self.edges[wraps].T
        dims = int(wraps.sum())
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=dims) if any(step)])
        normals = steps @ metric
        levels = np.einsum("ij,jk,ik->i", steps, metric, steps) / 2
        groups = np.array(list(itertools.combinations(range(len(steps)), dims)))
        groups = groups[np.abs(np.linalg.det(steps[groups])) > 0.5]
        corners = np.linalg.solve(normals[groups], levels[groups][..., None])[..., 0]
        reach[wraps] = np.abs(corners[(corners @ normals.T <= levels * (1 + _TIE)).all(axis=1)]).max(axis=0)
        return reach

    def image_shifts(self) -> np.ndarray:
        """Of each image whose particles can shape a cell, the nearest first."""
        most = np.ceil(2 * self.cell_reach() - _TIE).astype(int)
        shifts = np.array(list(itertools.product(*(range(-each, each + 1) for each in most)))) @ self.edges
        return shifts[np.argsort(np.linalg.norm(shifts, axis=1), kind="stable")]
