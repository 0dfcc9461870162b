"""The boxes of the blocks, as far as a rank needs them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, CpuBackend, to_host
from hpcparticles.parallel.bisection import levels_of
from hpcparticles.parallel.communicator import Communicator, Message, dealt_to
from hpcparticles.spatial.tree import LOWER, UPPER

_MOST_UNGROUPED_RANKS = 512  # whose whole table is 50 kB, and costs less than the exchanges that would spare it


class Extents(NamedTuple):
    """See routing.h."""

    boxes: Array
    shifts: Array
    count: int  # type: ignore[assignment]
    images: int


def _with_ranges(boxes: np.ndarray) -> np.ndarray:
    """Appends the bounds of each range of entries, at the place of its middle one."""
    count = len(boxes)
    boxes = np.concatenate([boxes, boxes])
    for first, middle, last in reversed(list(levels_of(count))):
        lower, upper = (
            boxes[np.where(stop - start > 1, count + (start + stop) // 2, start)]
            for start, stop in ((first, middle), (middle, last))
        )
        boxes[count + middle, LOWER] = np.minimum(lower, upper)[:, LOWER]
        boxes[count + middle, UPPER] = np.maximum(lower, upper)[:, UPPER]
    return boxes


def _around(boxes: np.ndarray) -> np.ndarray:
    return np.array([boxes[:, LOWER].min(axis=0, initial=np.inf), boxes[:, UPPER].max(axis=0, initial=-np.inf)])


class BlockTable:
    """Many ranks form √P groups. Another group is one entry, with the box around its blocks, until `open` is called.

    `blocks` has each entry's block, or the complement (~) of its group's number. Making a table is collective.
    """

    def __init__(self, comm: Communicator, backend: Backend, count: int, own: np.ndarray, shifts: np.ndarray) -> None:
        """`own` has the corners of this rank's part of `count` blocks, in the shape (n, 2, 3)."""
        self.comm, self.backend, self.count = comm, backend, count
        self._own, self._shifts = own, backend.asarray(shifts)
        self.is_grouped = comm.size > _MOST_UNGROUPED_RANKS
        self._group_size = math.isqrt(comm.size) if self.is_grouped else comm.size
        self._group = comm.rank // self._group_size
        if self.is_grouped:
            with comm.group(self._group) as members:
                held = members.concatenate(own)
            is_first = comm.rank % self._group_size == 0
            signs = np.array([[-1], [1]])  # so that one maximum serves both corners
            corners = np.full((-(-comm.size // self._group_size), 2, 3), -np.inf)
            if is_first:
                corners[self._group] = _around(held) * signs
            self.group_boxes = comm.max(corners) * signs
        else:
            held = comm.concatenate(own)
            self.group_boxes = _around(held)[None]
        self._held = {self._group: held}
        self._assemble()

    def _assemble(self) -> None:
        boxes = list(self.group_boxes[:, None])
        blocks = list(~np.arange(len(boxes))[:, None])
        for group, held in self._held.items():
            first = dealt_to(group * self._group_size, self.count, self.comm.size).start
            boxes[group] = held
            blocks[group] = np.arange(first, first + len(held))
        self.blocks = np.concatenate(blocks)
        self._entry_offset = sum(map(len, blocks[: self._group])) - int(blocks[self._group][:1].sum())
        tree = self.backend.asarray(_with_ranges(np.concatenate(boxes)))
        self.extents = Extents(tree, self._shifts, len(self.blocks), len(self._shifts))

    def entry_of(self, local_block: int) -> int:
        return local_block + self._entry_offset

    def matches(self, local_block: int, probes: Array) -> Array:
        """See match_probes in routing.h."""
        arguments = self.extents, self.entry_of(local_block), probes
        return self.backend.collect("parallel.match_probes", len(probes), *arguments, guess=4 * len(probes), columns=2)

    def groups_among(self, entries: Array) -> list[int]:
        blocks = self.blocks[to_host(entries)]
        return np.unique(~blocks[blocks < 0]).tolist()

    def open_within(self, margin: float) -> None:
        """Opens the groups that have an image so near this rank's blocks. It is collective."""
        if self.is_grouped:
            own, images = _around(self._own), self.group_boxes + to_host(self._shifts)[:, None, None]
            is_near = (images[:, :, LOWER] - margin <= own[UPPER]) & (images[:, :, UPPER] + margin >= own[LOWER])
            self.open(np.flatnonzero(is_near.all(axis=2).any(axis=0)).tolist())

    def open(self, groups: Iterable[int]) -> bool:
        """Fetches their blocks' boxes, which renumbers the entries. It is collective, and says whether any came."""
        comm, host = self.comm, CpuBackend()
        requests = []
        for group in sorted(set(groups)):
            members = range(comm.size)[group * self._group_size :][: self._group_size]
            requests.append(Message(members[comm.rank % len(members)], None, []))
        if not comm.any(requests):
            return False
        answers = [Message(asker, None, [self._held[self._group]]) for asker, _, _ in comm.deliver(host, requests)]
        for member, _, (boxes,) in comm.deliver(host, answers):
            self._held[member // self._group_size] = boxes
        if requests:
            self._assemble()
        return bool(requests)
