"""Nodes on corners, and at equal steps along rings and sharp edges."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.nodes.request import Spacing
from hpcparticles.jobs.nodes.shape import Chain, lengths, unit

_SAMPLE_STEP = 0.5  # in spacings, for the integral of their inverse
_LEAST_ON_LOOP = 3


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
    return BoundaryNodes(found.points[firsts], unit(normals), found.patches[firsts]).take(firsts.argsort())


def edge_nodes(chains: list[Chain], spacing: Spacing) -> BoundaryNodes:
    """The corners come first."""
    return BoundaryNodes.joined([_corners(chains), *(_along(chain, spacing) for chain in chains)])
