"""Blocks from k-d bisection, weighted by work."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, Exports, to_host
from hpcparticles.parallel.bisection import find_cuts, levels_of
from hpcparticles.parallel.block_table import BlockTable
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.communicator import Communicator, Message, dealt_to, rank_of
from hpcparticles.parallel.in_place import MOST_MISPLACED, find_own_region
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import FAR

_SPATIAL = Exports("spatial")
_SAMPLES_PER_BLOCK = 1024  # a block's share then varies by about 1/√1024
_LEAST_SAMPLED_BLOCKS = 16  # fewer blocks get as many samples as these, which costs little
_PARTICLES_PER_EVEN_SAMPLE = 4  # evenly spread samples have less noise, so fewer do
_SAMPLE_BYTES = 80  # a position and a weight, twice while they are joined, and a quarter more for even samples
_SAMPLES_PER_ROOT = 54  # √(1024 × 225 / 80), for 225 bytes a particle in a block with its ghosts
_UNLIMITED_CUTS = 64
# A shuffle of all particles is a quarter of the work of TESS in the model for many ranks, so less than that is borne.
_MOST_KEPT_WORK = 1.15  # of a block, over the mean
_MOST_FURTHER_GHOSTS = 0.25  # for each particle
_GHOST_SPACINGS = 4  # the ghosts' depth on both sides of an axis; a cube of n particles had 12 n^(2/3) on 32 ranks


def _most_streamed_samples(points: float) -> int:
    """On a rank. With this root, the samples take no more memory than a block that gets its full share of them."""
    return max(int(_SAMPLES_PER_ROOT * math.sqrt(points)), _SAMPLES_PER_BLOCK * _LEAST_SAMPLED_BLOCKS)


def cutting_bytes(points: float) -> float:
    """What finding the cuts takes, on a rank that streams so many points."""
    return _SAMPLE_BYTES * min(_most_streamed_samples(points), points)


class Layers(NamedTuple):
    """At most so many blocks may lie behind each other along an axis."""

    axis: int
    most: float


class Partition:
    """Each block holds the points with lo <= x < hi, by its `corners`. The outer blocks reach to infinity."""

    def __init__(
        self,
        comm: Communicator,
        backend: Backend,
        count: int,
        points: np.ndarray,
        weights: np.ndarray,
        layers: Layers | None = None,
    ) -> None:
        """From each rank's sample of the work."""
        self.backend, self.count = backend, count
        self.dims = points.shape[1]
        self._axes = np.zeros(count, np.int32)
        self._cuts = np.zeros(count)
        if count > 1:
            spare = np.where(np.arange(3) < self.dims, _UNLIMITED_CUTS, 0)
            if layers:
                spare[layers.axis] = int(np.log2(layers.most))
            self._axes[:], self._cuts[:] = find_cuts(comm, count, points, weights, spare).T
            self._nest_cuts()
        self.axes, self.cuts = backend.asarray(self._axes), backend.asarray(self._cuts)

    def _nest_cuts(self) -> None:
        """A cut must not leave the range that it divides."""
        lo, hi = np.full((self.count, self.dims), -np.inf), np.full((self.count, self.dims), np.inf)
        for first, middle, _ in levels_of(self.count):
            axes = self._axes[middle]
            self._cuts[middle] = np.clip(self._cuts[middle], lo[first, axes], hi[first, axes])
            lo[middle], hi[middle] = lo[first], hi[first]
            hi[first, axes] = lo[middle, axes] = self._cuts[middle]

    @classmethod
    def even(cls, comm: Communicator, backend: Backend, count: int, box: Box) -> Partition:
        points = _even_sample(box, comm.share(_SAMPLES_PER_BLOCK // _PARTICLES_PER_EVEN_SAMPLE * count))
        return cls(comm, backend, count, points, np.ones(len(points)))

    @classmethod
    def balance(
        cls,
        comm: Communicator,
        backend: Backend,
        count: int,
        points: Array | Chunks,
        loads: Sequence[tuple[Box, float]] = (),
        work_at: Callable[[np.ndarray], np.ndarray] | None = None,
        layers: Layers | None = None,
        total: int | None = None,
        may_keep: bool = True,
    ) -> Partition:
        """Each point is a unit of work, or what `work_at` says. Each of `loads` is work spread evenly over a box.

        The `total` of all ranks' points, if it is known, saves a pass over them. With `may_keep`, the ranks' own
        decomposition is kept if it is good enough; its `locate` is collective, and see `prepare_copies`.
        """
        if count == 1:
            dims = 3 if isinstance(points, Chunks) else points.shape[1]
            return cls(comm, backend, 1, np.empty((0, dims)), np.empty(0))
        chunks = points if isinstance(points, Chunks) else Chunks.of(Chunk(points, {}))
        if total is None:
            total = comm.sum(chunks.count())
        size = _SAMPLES_PER_BLOCK * max(count, _LEAST_SAMPLED_BLOCKS)
        if not chunks.in_memory:
            size = min(size, comm.size * _most_streamed_samples(total / comm.size))
        share = min(size / max(total, 1), 1)
        parts, weights = [], []
        for chunk in chunks:
            sample = _stratified_sample(backend, chunk.points, share)
            work = work_at(sample) if work_at else np.ones(len(sample))
            parts.append(sample)
            weights.append(work * len(chunk.points) / max(len(sample), 1))
        if may_keep and not work_at and count >= comm.size > 1:
            parts, weights = [np.concatenate(parts)], [np.concatenate(weights)]
            if kept := KeptPartition.if_good(comm, backend, count, parts[0], weights[0], loads, layers):
                return kept
        even_size = size // _PARTICLES_PER_EVEN_SAMPLE
        for box, load in loads:
            parts.append(_even_sample(box, comm.share(even_size)))
            weights.append(np.full(len(parts[-1]), load / even_size))
        places, work = np.concatenate(parts), np.concatenate(weights)
        del parts, weights
        return cls(comm, backend, count, places, work, layers)

    def corners(self, block: int) -> Box:
        lo, hi = np.full(self.dims, -np.inf), np.full(self.dims, np.inf)
        first, last = 0, self.count
        while last - first > 1:
            middle = (first + last) // 2
            if block < middle:
                hi[self._axes[middle]] = self._cuts[middle]
                last = middle
            else:
                lo[self._axes[middle]] = self._cuts[middle]
                first = middle
        return Box(lo, hi)

    def region(self, block: int, box: Box) -> Box:
        own = self.corners(block)
        return Box(np.clip(own.lo, box.lo, box.hi), np.clip(own.hi, box.lo, box.hi))

    def locate(self, points: Array) -> Array:
        blocks = self.backend.xp.empty(len(points), np.int32)
        for rows in self.backend.launch_slices(len(points)):
            part = points[rows]
            self.backend.launch("parallel.locate_blocks", len(part), self, part, part.shape[1], blocks[rows])
        return blocks

    def prepare_copies(self, box: Box, margin: float) -> None:
        """All ranks call it before `copies`, unless the partition was made with `may_keep=False`."""

    def copies(self, points: Array, box: Box, margin: float, home: int) -> tuple[Array, Array, Array]:
        """The row, block and shift of every ghost of points in the plane or in space, for a reach known in advance."""
        backend = self.backend
        dims = points.shape[1]
        shifts = backend.asarray(box.image_shifts())
        own = self.region(home, box)
        corners = backend.asarray(np.pad([box.lo, box.hi, own.lo, own.hi], ((0, 0), (0, 3 - dims))))
        arguments = self, points, dims, corners, shifts, len(shifts), margin, home
        copies = backend.collect(
            "parallel.find_copies", len(points), *arguments, guess=len(points) // 8 + 64, columns=3
        )
        rows, blocks, images = (copies[:, column] for column in range(3))
        order = backend.sort_order(rows * len(shifts) + images)
        return rows[order], blocks[order], shifts[images[order], :dims]


class KeptPartition(Partition):
    """The decomposition that the ranks came with. Each cuts its own region into its blocks, and knows only theirs."""

    def __init__(self, comm: Communicator, backend: Backend, count: int, region: Box, inner: Partition) -> None:
        self.backend, self.count, self.dims = backend, count, inner.dims
        self._first = dealt_to(comm.rank, count, comm.size).start
        self._regions = [inner.region(block, region) for block in range(inner.count)]
        self._boxes = np.tile([[-FAR], [FAR]], (inner.count, 1, 3))
        self._boxes[..., : self.dims] = np.clip([[box.lo, box.hi] for box in self._regions], -FAR, FAR)
        self._table = BlockTable(comm, backend, count, self._boxes, np.zeros((1, 3)))

    @classmethod
    def if_good(
        cls,
        comm: Communicator,
        backend: Backend,
        count: int,
        sample: np.ndarray,
        weights: np.ndarray,
        loads: Sequence[tuple[Box, float]],
        layers: Layers | None,
    ) -> KeptPartition | None:
        """None unless few particles must move, the regions are not thin, and the work is even."""
        own = find_own_region(comm, sample)
        if own is None:
            return None
        is_inside = ((own.box.lo <= sample) & (sample < own.box.hi)).all(axis=1)
        if layers:
            layers = Layers(layers.axis, layers.most / 2 ** int(own.cuts[layers.axis]))
        is_unfit = (layers and layers.most < 1) or _further_ghosts(
            sample, weights.sum(), own.cuts
        ) > _MOST_FURTHER_GHOSTS
        unfit, misplaced, particles = comm.sum(np.array([bool(is_unfit), weights[~is_inside].sum(), weights.sum()]))
        if comm.any(unfit or misplaced > MOST_MISPLACED * particles):
            return None

        local = dealt_to(comm.rank, count, comm.size)
        spread, spread_weights = _loads_within(own.box, loads, len(local))
        points = np.concatenate([sample[is_inside], spread])
        inner = Partition(
            Communicator(), backend, len(local), points, np.r_[weights[is_inside], spread_weights], layers
        )
        kept = cls(comm, backend, count, own.box, inner)
        work = kept._work_of_blocks(comm, np.concatenate([sample, spread]), np.r_[weights, spread_weights])
        mean = (particles + sum(load for _, load in loads)) / count
        return None if comm.any(work.max() > _MOST_KEPT_WORK * mean) else kept

    def _work_of_blocks(self, comm: Communicator, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the local ones, from all ranks' samples."""
        blocks, places = np.unique(to_host(self.locate(self.backend.asarray(points))), return_inverse=True)
        sums = zip(blocks.tolist(), np.bincount(places, weights).tolist())
        messages = [Message(rank_of(block, self.count, comm.size), (block, work), []) for block, work in sums]
        total = np.zeros(len(self._regions))
        for _, (block, work), _ in comm.deliver(self.backend, messages):
            total[block - self._first] += work
        return total

    def corners(self, block: int) -> Box:
        return self._regions[block - self._first]

    def locate(self, points: Array) -> Array:
        backend, table = self.backend, self._table
        blocks = backend.xp.empty(len(points), np.int32)

        def search() -> Array:
            visits = backend.xp.zeros(table.extents.count, np.int64)
            entries = table.extents, backend.asarray(table.blocks), table.entry_of(self._first)
            for rows in backend.launch_slices(len(points)):
                part = points[rows]
                backend.launch(
                    "parallel.locate_in_regions", len(part), *entries, part, part.shape[1], visits, blocks[rows]
                )
            return visits

        visits = search()
        if table.is_grouped and table.open(table.groups_among(backend.xp.flatnonzero(visits))):
            search()
        return blocks

    def prepare_copies(self, box: Box, margin: float) -> None:
        shifts, boxes = box.image_shifts(), self._boxes.copy()
        for axis in np.flatnonzero(shifts.any(axis=0)):  # or else the outer regions would hold every image
            boxes[..., axis] = np.clip(boxes[..., axis], box.lo[axis], box.hi[axis])
        self._images = BlockTable(self._table.comm, self.backend, self.count, boxes, shifts)
        self._images.open_within(2 * margin)  # so that no rounding leaves a group closed

    def copies(self, points: Array, box: Box, margin: float, home: int) -> tuple[Array, Array, Array]:
        backend, table, own = self.backend, self._images, self.region(home, box)
        is_exposed = (points <= backend.asarray(own.lo + margin)) | (points >= backend.asarray(own.hi - margin))
        exposed = backend.xp.flatnonzero(is_exposed.any(axis=1))
        probes = backend.xp.zeros((len(exposed), _SPATIAL.PROBE_COLUMNS))
        probes[:, : self.dims], probes[:, _SPATIAL.PROBE_REACH] = points[exposed], margin
        pairs = table.matches(home, probes)
        pairs = pairs[backend.sort_order(pairs[:, 0] * table.extents.count * table.extents.images + pairs[:, 1])]
        entries, images = pairs[:, 1] // table.extents.images, pairs[:, 1] % table.extents.images
        return exposed[pairs[:, 0]], backend.asarray(table.blocks)[entries], -table.extents.shifts[images, : self.dims]


def _further_ghosts(sample: np.ndarray, particles: float, cuts: np.ndarray) -> float:
    """Roughly how many more ghosts a rank has for each of its particles than it would have in a cube."""
    widths = np.diff(np.quantile(sample, [0.05, 0.95], axis=0), axis=0)[0] / 0.9
    is_wide = widths > 0
    if (cuts[~is_wide] > 0).any():
        return math.inf
    dims = int(is_wide.sum())
    spacing = np.exp((np.log(widths[is_wide]).sum() - np.log(particles)) / dims)
    return float(_GHOST_SPACINGS * ((spacing / widths[cuts > 0]).sum() - dims / particles ** (1 / dims)))


def _loads_within(region: Box, loads: Sequence[tuple[Box, float]], blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that stand for the loads' parts in a region."""
    count = _SAMPLES_PER_BLOCK // _PARTICLES_PER_EVEN_SAMPLE * blocks
    points, weights = [np.empty((0, len(region.lo)))], [np.empty(0)]
    for box, load in loads:
        part = Box(np.clip(region.lo, box.lo, box.hi), np.clip(region.hi, box.lo, box.hi))
        has_size = box.size > 0
        is_met = (region.lo <= box.hi) & (box.lo < region.hi)
        if is_met.all():
            points.append(_even_sample(part, slice(0, count)))
            weights.append(np.full(count, load * np.prod(part.size[has_size] / box.size[has_size]) / count))
    return np.concatenate(points), np.concatenate(weights)


def _stratified_sample(backend: Backend, points: Array, share: float) -> np.ndarray:
    """One row at random from each of equal stretches, which no lattice can resonate with."""
    taken = math.ceil(share * len(points))
    stretch = len(points) / max(taken, 1)
    rows = (np.arange(taken) + np.random.default_rng(0).random(taken)) * stretch
    rows = backend.asarray(np.minimum(rows, len(points) - 1), np.int64)
    return to_host(backend.xp.take(points, rows, axis=0))


def _even_sample(box: Box, rows: slice) -> np.ndarray:
    """Points that fill a box evenly at every scale: an additive recurrence with irrational steps."""
    steps = np.sqrt([2.0, 3.0, 5.0])[: len(box.lo)]
    return box.lo + (np.arange(rows.start + 1, rows.stop + 1)[:, None] * steps % 1) * box.size
