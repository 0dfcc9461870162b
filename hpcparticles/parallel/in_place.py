"""Finds the decomposition that the ranks' particles already have, so that they can stay where they are."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spatial.box import Box

_MOST_SAMPLES = 1024  # of a rank; a cut then misses the edge of its particles by about one in so many
_MOST_PROPOSERS = 128  # ranks that propose a cut; among 10⁵ in a k-d tree, one in 23 touches the first cut
_MOST_PROPOSALS = 1024  # along each axis
_MOST_OF_A_PROPOSER = 64
_LEAST_SIDE = 1 / 4  # of a group's ranks, which bounds the depth
_CLEAN_CUT = 0.01  # in a rank's particles; among cuts that misplace fewer, the one in the middle wins
MOST_MISPLACED = 1 / 3  # the share of the particles that may have to move


class OwnRegion(NamedTuple):
    """This rank's part of space. Together the parts are the leaves of a k-d tree, and the outer ones are infinite."""

    box: Box
    cuts: np.ndarray  # how many led to it, across each axis


def _proposals(group: Communicator, ordered: np.ndarray) -> np.ndarray:
    """Places for a cut along each axis: quantiles of some ranks' particles, which crowd at their ends."""
    count = min(group.size, _MOST_PROPOSERS)
    each = min(_MOST_PROPOSALS // count, _MOST_OF_A_PROPOSER)
    dims, samples = ordered.shape
    places = np.zeros((dims, count, each))
    proposers = (np.arange(count) + np.random.default_rng(0).random(count)) * (group.size / count)
    shares = (1 - np.cos(np.linspace(0, np.pi, each))) / 2
    own = ordered[:, np.rint(shares * (samples - 1)).astype(int)]
    own[:, -1] = np.nextafter(own[:, -1], np.inf)  # a point on a cut lies above it
    places[:, proposers.astype(int) == group.rank] = own[:, None]
    return group.sum(places).reshape(dims, -1)


def _best_cut(group: Communicator, ordered: np.ndarray) -> tuple[int, float, bool] | None:
    """Its axis and place, and whether this rank is below it. Each rank goes where most of its particles lie."""
    places = _proposals(group, ordered)
    below = np.array([np.searchsorted(*pair) for pair in zip(ordered, places)])
    below = below * _MOST_SAMPLES // ordered.shape[1]  # whole numbers, whose sums are the same on every rank
    is_below = 2 * below > _MOST_SAMPLES
    own = [np.minimum(below, _MOST_SAMPLES - below), below, is_below * _MOST_SAMPLES]
    misplaced, particles_below, ranks_below = group.sum(np.array(own)) / _MOST_SAMPLES
    fewer_ranks = np.minimum(ranks_below, group.size - ranks_below)
    is_allowed = (fewer_ranks >= _LEAST_SIDE * group.size) & (misplaced <= MOST_MISPLACED * group.size)
    if not is_allowed.any():
        return None
    costs = (misplaced + abs(particles_below - ranks_below) + _CLEAN_CUT) / np.maximum(fewer_ranks, 1)
    axis, best = np.unravel_index(np.where(is_allowed, costs, np.inf).argmin(), costs.shape)
    return int(axis), float(places[axis, best]), bool(is_below[axis, best])


def find_own_region(comm: Communicator, sample: np.ndarray) -> OwnRegion | None:
    """From a sample of each rank's particles. It is None on all ranks if planes do not part them.

    The ranks part into two groups at a time, so none hears of more cuts than its own. Their order does not matter.
    """
    if comm.any(not len(sample)):
        return None
    dims = sample.shape[1]
    ordered = np.sort(np.random.default_rng(0).permutation(sample)[:_MOST_SAMPLES].T, axis=1)
    lo, hi = np.full(dims, -np.inf), np.full(dims, np.inf)
    cuts = np.zeros(dims, int)
    group, is_parted = comm, True
    with contextlib.ExitStack() as groups:
        while group.size > 1:
            cut = _best_cut(group, ordered)
            if cut is None:
                is_parted = False
                break
            axis, place, is_below = cut
            (hi if is_below else lo)[axis] = np.clip(place, lo[axis], hi[axis])
            cuts[axis] += 1
            group = groups.enter_context(group.group(int(is_below)))
    return None if comm.any(not is_parted) else OwnRegion(Box(lo, hi), cuts)
