"""Finds the cuts of a partition, a level of its tree at a time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.parallel.communicator import Communicator, Message
from hpcparticles.spatial.box import in_three_dimensions
from hpcparticles.spatial.neighbors import FAR

_BINS = 64  # of a histogram; each round narrows a cut's place by this factor
_MOST_ROUNDS = 6  # which leave it within 2⁻³⁶ of its range
_BALANCE = 0.02  # in blocks' weights: a cut this near to its goal is final
_BULK = (0.15, 0.85)  # the quantiles between which an axis's width is taken, so that outliers do not pick the axis
_WIDTH_STRIDE = 7  # every so many samples tell those widths
_TINY = 1e-290  # in place of a zero that divides; _BINS over it is finite
_SHARED_LEVELS = 5  # that many ranks cut together, before they part into a group for each range
_LEAST_GROUP = 4  # ranks and blocks in each such group
_GREATEST_WEIGHT = 1 << 20  # sums of whole numbers are the same on every rank


class Level(NamedTuple):
    """Ranges of blocks, each of which splits at its middle one."""

    first: np.ndarray
    middle: np.ndarray
    last: np.ndarray


def levels_of(count: int) -> Iterator[Level]:
    first, last = np.array([0]), np.array([count])
    while (wide := last - first > 1).any():
        level = Level(first[wide], (first[wide] + last[wide]) // 2, last[wide])
        yield level
        first, last = np.r_[level.first, level.middle], np.r_[level.middle, level.last]


class Samples:
    """This rank's weighted points, each with the first block of the range that it has got to."""

    def __init__(self, comm: Communicator, count: int, points: np.ndarray, weights: np.ndarray) -> None:
        self.comm, self.count = comm, count
        self.host = CpuBackend()
        self.points = in_three_dimensions(self.host, np.ascontiguousarray(points, float))
        heaviest = max(comm.max(float(weights.max(initial=0))), _TINY)
        self.weights = np.ceil(weights * (_GREATEST_WEIGHT / heaviest)).astype(np.int64)
        self.ranges = np.zeros(len(points), np.int32)

    def enter(self, level: Level) -> np.ndarray:
        """Returns the lower and upper corners of each range's points."""
        self.places = np.full(self.count, -1, np.int32)
        self.places[level.first] = np.arange(len(level.first))
        boxes = np.tile([[FAR] * 3, [-FAR] * 3], (len(level.first), 1, 1))
        self.host.launch("parallel.bound_samples", len(self.points), self, boxes)
        signs = np.array([[-1], [1]])  # so that one maximum serves both corners
        boxes = self.comm.max(boxes * signs) * signs
        is_empty = boxes[:, :1] > boxes[:, 1:]
        return np.where(is_empty, 0, boxes).transpose(1, 0, 2)

    def weigh(self, axes: np.ndarray, lo: np.ndarray, hi: np.ndarray, stride: int = 1) -> np.ndarray:
        """The share of each range's weight below each edge of equal bins, along some of its axes."""
        sums = np.zeros((*axes.shape, _BINS + 2), np.int64)
        scales = _BINS / np.maximum(hi - lo, _TINY)
        histograms = axes.shape[1], axes.astype(np.int32), np.ascontiguousarray(lo), scales
        items = -(-len(self.points) // stride)
        self.host.launch("parallel.weigh_samples", items, stride, self, *histograms, _BINS, sums)
        running = np.cumsum(self.comm.sum(sums), axis=2)
        return running[..., :-1] / np.maximum(running[..., -1:], 1)

    def split(self, level: Level, axes: np.ndarray, cuts: np.ndarray) -> None:
        self.host.launch(
            "parallel.split_samples", len(self.points), self, axes.astype(np.int32), cuts, level.middle.astype(np.int32)
        )


def _widest_axes(samples: Samples, lo: np.ndarray, hi: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    below = samples.weigh(np.tile(np.arange(3), (len(lo), 1)), lo, hi, _WIDTH_STRIDE)
    bulk_bins = ((below > _BULK[0]) & (below < _BULK[1])).sum(axis=2)
    widths = (bulk_bins + 0.5) * (hi - lo)
    return np.where(allowed, widths, -1).argmax(axis=1)


def _cut_level(samples: Samples, level: Level, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Across the axis on which the bulk is widest. Histograms close in on the place, so no rank gathers any points."""
    lo, hi = samples.enter(level)
    axes = _widest_axes(samples, lo, hi, allowed)
    ranges = np.arange(len(axes))
    blocks = level.last - level.first
    wanted = (level.middle - level.first) / blocks
    lo, hi = lo[ranges, axes], hi[ranges, axes]
    for _ in range(_MOST_ROUNDS):
        below = samples.weigh(axes[:, None], lo[:, None], hi[:, None])[:, 0]
        edge = np.clip((below <= wanted[:, None]).sum(axis=1) - 1, 0, _BINS - 1)
        step = (hi - lo) / _BINS
        lo, hi = lo + edge * step, lo + (edge + 1) * step
        shortfall = wanted - below[ranges, edge]
        excess = below[ranges, edge + 1] - wanted
        if (np.minimum(shortfall, excess) * blocks < _BALANCE).all():
            break
    return axes, np.asarray(np.where(shortfall <= excess, lo, hi))


def find_cuts(comm: Communicator, count: int, points: np.ndarray, weights: np.ndarray, spare: np.ndarray) -> np.ndarray:
    """For each block, the axis and the place of the cut that it is the first above. Row 0 has no meaning.

    At most `spare[axis]` cuts across an axis may follow each other.
    """
    cuts = np.zeros((count, 2))
    spare = np.tile(spare, (count, 1))
    samples = Samples(comm, count, points, weights)
    is_large = min(count, comm.size) >= _LEAST_GROUP << _SHARED_LEVELS
    starts = [0]
    with comm.unchecked():
        for level in itertools.islice(levels_of(count), _SHARED_LEVELS if is_large else None):
            axes, places = _cut_level(samples, level, spare[level.first] > 0)
            cuts[level.middle] = np.transpose([axes, places])
            samples.split(level, axes, places)
            spare[level.first, axes] -= 1
            spare[level.middle] = spare[level.first]
            starts += level.middle.tolist()
    if not is_large:
        return cuts
    bounds = np.array([*sorted(starts), count])
    own = comm.rank * len(starts) // comm.size
    rows = _sent_to_groups(comm, np.c_[points, weights], np.searchsorted(bounds, samples.ranges), len(starts))
    with comm.group(own) as group:
        finer = find_cuts(group, bounds[own + 1] - bounds[own], rows[:, :-1], rows[:, -1], spare[bounds[own]])
    finer[0] = cuts[bounds[own]]
    return comm.concatenate(finer[:0] if group.rank else finer)


def _sent_to_groups(comm: Communicator, rows: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The ranks form `count` groups in runs. Each row goes to a member of the one that it names."""
    firsts = -(-comm.size * np.arange(count + 1) // count)
    members = (firsts[:-1] + comm.rank % np.diff(firsts)).tolist()
    messages = [Message(members[group], None, [rows[groups == group]]) for group in np.unique(groups).tolist()]
    return np.concatenate([rows[:0], *(message.arrays[0] for message in comm.deliver(CpuBackend(), messages))])
