"""Nodes on corners, and at equal steps along rings and sharp edges."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.nodes.facets import SHARP_COSINE
from hpcparticles.jobs.nodes.request import Spacing
from hpcparticles.jobs.nodes.shape import Chain, Shape, dots, lengths, mean_normals, unit

_SAMPLE_STEP = 0.5  # in spacings, for the integral of their inverse
_LEAST_ON_LOOP = 3
_CLOSINGS, _CLOSING = 5, 0.3  # samples close in on a crease so often, and keep this share of their way to it
_LEAST_SPREAD = 0.005  # of the normals along a direction, against the greatest; one in ten that turns by 32° gives 0.03
_ON_CREASE = 1e-3  # in spacings


class BoundaryNodes(NamedTuple):
    points: np.ndarray
    normals: np.ndarray
    patches: np.ndarray

    @classmethod
    def joined(cls, parts: list[BoundaryNodes]) -> BoundaryNodes:
        nothing = cls(np.empty((0, 3)), np.empty((0, 3)), np.empty(0, np.int64))
        return cls(*map(np.concatenate, zip(nothing, *parts)))

    def take(self, rows: np.ndarray) -> BoundaryNodes:
        return BoundaryNodes(*(column[rows] for column in self))


def _along(chain: Chain, spacing: Spacing) -> BoundaryNodes:
    """Without the corners at its ends."""
    arcs = np.r_[0, lengths(np.diff(chain.points, axis=0)).cumsum()]

    def points_at(places: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(places, arcs, column) for column in chain.points.T])

    samples = arcs
    while True:
        middles = (samples[1:] + samples[:-1]) / 2
        steps = np.diff(samples) / spacing(points_at(middles))
        if steps.max() <= _SAMPLE_STEP:
            break
        samples = np.sort(np.r_[samples, middles[steps > _SAMPLE_STEP]])
    count = max(round(steps.sum()), _LEAST_ON_LOOP if chain.is_loop else 1)
    shares = np.arange(0 if chain.is_loop else 1, count) / count
    places = np.interp(shares * steps.sum(), np.r_[0, steps.cumsum()], samples)
    sides = np.searchsorted(arcs, places, side="right") - 1
    return BoundaryNodes(points_at(places), chain.normals[sides], chain.patches[sides])


def _corners(chains: list[Chain]) -> BoundaryNodes:
    """Each once, with the mean normal of the chains that end there, and their first patch."""
    ends = [BoundaryNodes(*(column[[0, -1]] for column in chain[:3])) for chain in chains if not chain.is_loop]
    found = BoundaryNodes.joined(ends)
    if not ends:
        return found
    found = found.take(found.patches.argsort(kind="stable"))
    _, firsts, numbers = np.unique(found.points + 0.0, axis=0, return_index=True, return_inverse=True)
    normals = np.column_stack([np.bincount(numbers.ravel(), column) for column in found.normals.T])
    corners = found.take(firsts)
    return corners._replace(normals=mean_normals(normals, corners.normals)).take(firsts.argsort())


def edge_nodes(chains: list[Chain], spacing: Spacing) -> BoundaryNodes:
    """The corners come first."""
    return BoundaryNodes.joined([_corners(chains), *(_along(chain, spacing) for chain in chains)])


def crease_points(shape: Shape, points: np.ndarray, neighbors: np.ndarray, spacings: np.ndarray) -> np.ndarray:
    """Points on the corners, and then on the sharp edges, of a shape that knows of none.

    They lie where the tangent planes of neighboring `points` meet, as in dual contouring. Then those close in, and if
    their normals still differ, the crease is real.
    """
    normals = shape.faces(points)[0][neighbors]
    samples, creases, ranks = points[neighbors], points, np.zeros(len(points), int)
    for _ in range(_CLOSINGS):
        is_sharp = dots(normals, normals[:, :1]).min(axis=1) < SHARP_COSINE
        samples, normals, creases, spacings = (each[is_sharp] for each in (samples, normals, creases, spacings))
        spreads, axes = np.linalg.eigh(np.einsum("nka,nkb->nab", normals, normals))
        is_fixed = spreads > _LEAST_SPREAD * spreads[:, -1:]
        pulls = np.einsum("nk,nka,nab->nb", dots(samples - creases[:, None], normals), normals, axes)
        shifts = np.einsum("nab,nb->na", axes, pulls / np.where(is_fixed, spreads, np.inf))
        creases = creases + unit(shifts) * np.minimum(lengths(shifts), spacings)[:, None]
        ranks = is_fixed.sum(axis=1)
        closer = creases[:, None] + _CLOSING * (samples - creases[:, None])
        feet = shape.feet(closer.reshape(-1, 3), shape.size)[0]
        samples, normals = feet.reshape(closer.shape), shape.faces(feet)[0].reshape(closer.shape)
    feet, is_real = shape.feet(creases, _ON_CREASE * spacings)
    return feet[is_real][np.argsort(-ranks[is_real], kind="stable")]
