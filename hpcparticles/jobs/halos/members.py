"""The members of each group: their labels, their sums, and the peak that shrinking spheres find among them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hpcparticles.backend import Array, Backend, CpuBackend, Exports, to_host
from hpcparticles.backend.disk import DiskRows, row_chunks
from hpcparticles.jobs.halos.block import HaloBlock, Members, Space
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import place_rows, route_to_owners
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import FAR

_HEADERS = Exports("halos")
_OFFSET = slice(_HEADERS.SUM_OFFSET, _HEADERS.SUM_OFFSET + 3)
_MASS, _SQUARE, _COUNT = _HEADERS.SUM_MASS, _HEADERS.SUM_SQUARE, _HEADERS.SUM_COUNT
_SHRINK = 0.9  # of the radius, from one sphere to the next
_MOST_RADIUS = 2.5  # over the root mean square radius of the sphere before; it skips steps that would drop nothing
_LAST_SHARE, _LAST_COUNTS = 0.05, (8, 100)  # of the members, that the last sphere holds, and the bounds on that
_LEAST_RADIUS = 1e-13  # of the greatest coordinate, where particles coincide to rounding


def _collect(block: HaloBlock, numbers: np.ndarray) -> None:
    backend, xp = block.backend, block.backend.xp
    is_kept = numbers >= 0
    block.groups, own_places = np.unique(numbers[is_kept], return_inverse=True)
    points, rows, groups = xp.empty((0, 3)), xp.empty(0, np.int32), xp.empty(0, np.int32)
    if len(block.groups):
        places = xp.full(block.size + 1, -1, np.int32)  # the last is for the root -1
        places[block.fragments[backend.asarray(is_kept)]] = backend.asarray(own_places, np.int32)
        places = xp.take(places, block.roots)
        places[block.owned :] = -1
        tree = block.tree()
        groups = xp.take(places, tree.order)
        slots = xp.flatnonzero(groups >= 0)
        points = xp.stack([xp.take(axis, slots) for axis in tree.points], axis=1)
        rows, groups = xp.take(tree.order, slots), xp.take(groups, slots)
    masses = xp.full(len(rows), 1.0) if block.mass is None else xp.take(block.mass, rows)
    block.member_rows, block.members = rows, Members(points, masses, groups, backend.tuning.pass_rows)
    del block.roots, block.fragments


def _members_of(backend: Backend, chunk: Chunk, labels: np.ndarray) -> Iterator[tuple[Array, Array]]:
    """Their rows in the chunk and their groups, a part at a time. The labels start at its first input row."""
    if not len(chunk.points):
        return
    length = len(chunk.points) if chunk.rows is None else int(chunk.rows[-1]) + 1
    for start, part in row_chunks(labels[:length]):
        members = np.flatnonzero(part >= 0)
        rows = backend.asarray(start + members)
        yield rows if chunk.rows is None else backend.xp.searchsorted(chunk.rows, rows), backend.asarray(part[members])


class Groups:
    """Every rank gets all of each sum. `numbers` has the group of each fragment of each block."""

    def __init__(
        self, driver: Driver, blocks: list[HaloBlock], box: Box, sizes: np.ndarray, numbers: Sequence[np.ndarray]
    ) -> None:
        self.driver, self.backend, self.box, self.sizes = driver, driver.backend, box, sizes
        self.space = Space.of(box)
        driver.map(_collect, blocks, numbers)
        self.blocks = [block for block in blocks if len(block.groups)]
        self.masses = self._summed(self._masses_in, 1)[:, 0]
        if not self.masses.all():
            driver.map(self._weigh_massless_alike, self.blocks)

    def _weigh_massless_alike(self, block: HaloBlock) -> None:
        """So that a group of tracers has a center too."""
        members = block.members
        is_massless = self.backend.asarray(self.masses[block.groups] == 0)[members.groups]
        block.members = members._replace(masses=self.backend.xp.where(is_massless, 1.0, members.masses))

    def _masses_in(self, block: HaloBlock) -> Array:
        return self.backend.bincount(block.members.groups, len(block.groups), block.members.masses)[:, None]

    def _summed(
        self, of_block: Callable[[HaloBlock], Array], columns: int, wanted: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        totals = np.zeros((len(self.sizes), columns))
        for groups, sums in self.driver.map(lambda block: (block.groups, to_host(of_block(block))), self.blocks):
            totals[groups] += sums
        return self.driver.comm.sum(totals[wanted])

    def _launched(self, kernel: str, block: HaloBlock, *arguments: Array) -> Array:
        sums = self.backend.xp.zeros((len(block.groups), _HEADERS.SUM_COLUMNS))
        self.backend.launch(kernel, block.members.items, block.members, self.space, *arguments, sums)
        return sums

    def _member_labels(self, block: HaloBlock) -> tuple[np.ndarray, np.ndarray]:
        return to_host(block.ids[block.member_rows]), block.groups[to_host(block.members.groups)]

    def labels(self, bounds: Sequence[int]) -> np.ndarray:
        """For this rank's input rows. They lie on the disk if the blocks do."""
        host, comm = self.driver.on_host(), self.driver.comm
        first, count = bounds[comm.rank], bounds[comm.rank + 1] - bounds[comm.rank]
        none = np.empty(0, np.int64), np.empty(0, np.int64)
        if host.store is None:
            labels = np.full(count, -1)
            rows, numbers = map(np.concatenate, zip(none, *map(self._member_labels, self.blocks)))
            place_rows(host, rows, bounds, [(numbers, labels)])
            return labels

        step = int(host.points_in_memory)
        stretches = [host.store.list_of() for _ in range(0, count, step)]
        for place in range(comm.max(len(self.blocks))):
            rows, numbers = self._member_labels(self.blocks[place]) if place < len(self.blocks) else none
            arrived = route_to_owners(host, rows, bounds).send(np.column_stack([rows, numbers]))[0]
            for stretch, some in host.backend.split_by((arrived[:, 0] - first) // step, len(stretches)).items():
                stretches[stretch].extend([arrived[some]])
        stored = DiskRows(host.scratch, (count,))
        for start, parts in zip(range(0, count, step), stretches):
            labels = np.full(min(step, count - start), -1)
            for pairs in parts:
                labels[pairs[:, 0] - first - start] = pairs[:, 1]
            stored[start : start + len(labels)] = labels
        return np.asanyarray(stored.mapped()).view(np.int64)

    def means(self, chunks: Chunks, labels: np.ndarray, first_row: int, names: Sequence[str]) -> np.ndarray:
        """Of some columns, by mass. They are summed where they were read, and so need not go to the blocks."""
        backend, xp, count = self.backend, self.backend.xp, len(self.sizes)
        sums, is_massless = xp.zeros((len(names), count)), backend.asarray(self.masses == 0)
        for chunk in chunks:
            for rows, groups in _members_of(backend, chunk, labels[chunk.first - first_row :]):
                masses = xp.take(chunk.columns["mass"], rows) if "mass" in chunk.columns else 1.0
                weights = xp.where(xp.take(is_massless, groups), 1.0, masses)
                for place, name in enumerate(names):
                    sums[place] += backend.bincount(groups, count, xp.take(chunk.columns[name], rows) * weights)
        return (self.driver.comm.sum(to_host(sums)) / np.where(self.masses > 0, self.masses, self.sizes)).T.copy()

    def _moments(self, centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Of the groups whose radius is not 0."""
        backend = self.backend

        def of_block(block: HaloBlock) -> Array:
            spheres = backend.asarray(centers[block.groups]), backend.asarray(radii[block.groups])
            sums = self._launched("halos.sum_moments", block, *spheres, block.is_inside)
            if 2 * float(sums[:, _COUNT].sum()) < block.members.count:
                rows = backend.xp.flatnonzero(block.is_inside.view(bool))
                points, masses, groups = (backend.xp.take(each, rows, axis=0) for each in block.members[:3])
                block.members = Members(points, masses, groups, block.members.chunk)
                block.is_inside = block.is_inside[rows]
            return sums

        return self._summed(of_block, _HEADERS.SUM_COLUMNS, radii > 0)

    def _moved(self, centers: np.ndarray, moments: np.ndarray) -> np.ndarray:
        return self.box.wrap(CpuBackend(), centers + moments[:, _OFFSET] / moments[:, [_MASS]], in_place=True)

    def centers_of_mass(self) -> np.ndarray:
        """Each member counts in the image that is nearest to a rough center, which is a mean of phases."""
        box = self.box
        corner = self.backend.asarray(box.lo)
        phases = self._summed(lambda block: self._launched("halos.sum_phases", block, corner), _HEADERS.SUM_COLUMNS)
        turns = np.arctan2(phases[:, 3:], phases[:, :3]) / (2 * np.pi) % 1
        rough = box.lo + box.size * np.where(box.periodic, turns, 0.5)
        for block in self.blocks:
            block.is_inside = self.backend.xp.full(block.members.count, 1, np.uint8)
        return self._moved(rough, self._moments(rough, np.full(len(rough), FAR)))

    def peaks(self, centers_of_mass: np.ndarray) -> np.ndarray:
        """By the shrinking spheres of Power et al. (2003). It uses up the members, so it comes last."""
        centers, radii = centers_of_mass.copy(), np.full(len(self.sizes), FAR)
        last_counts = np.clip(_LAST_SHARE * self.sizes, *_LAST_COUNTS)
        least_radius = _LEAST_RADIUS * np.abs([self.box.lo, self.box.hi]).max()
        while len(shrinking := np.flatnonzero(radii)):
            moments = self._moments(centers, radii)
            goes_on = (moments[:, _COUNT] >= last_counts[shrinking]) & (moments[:, _MASS] > 0)
            radii[shrinking[~goes_on]] = 0
            shrinking, moments = shrinking[goes_on], moments[goes_on]
            centers[shrinking] = self._moved(centers[shrinking], moments)
            spreads = np.sqrt(moments[:, _SQUARE] / moments[:, _MASS])
            radii[shrinking] = np.minimum(_SHRINK * radii[shrinking], _MOST_RADIUS * spreads)
            radii[radii < least_radius] = 0
            self.blocks = [block for block in self.blocks if block.members.count]
        return centers
