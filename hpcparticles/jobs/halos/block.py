"""What a block keeps while halos are found."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.parallel.blocks import Block, block_state, owned_column, shared_column
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.neighbors import FAR


class Space(NamedTuple):
    """As in space.h."""

    periods: list[float]

    @classmethod
    def of(cls, box: Box) -> Space:
        return cls(np.where(box.periodic, box.size, FAR).tolist())


class Members(NamedTuple):
    """Owned particles that are in groups, as in spheres.h. `groups` are places in their block's list."""

    points: Array
    masses: Array
    groups: Array
    chunk: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.groups)

    @property
    def items(self) -> int:
        return -(-self.count // self.chunk)


class HaloBlock(Block):
    """A fragment is a part of a group that is connected within the block and its ghosts."""

    ids: Array = shared_column()  # the input rows
    mass: Array | None = owned_column(optional=True)
    is_attached: Array | None = owned_column(optional=True)  # or else linked, as all ghosts are
    exports: dict[int, Array] = block_state()  # the rows that each other block has as ghosts
    roots: Array = block_state()  # for each row, the one that stands for its fragment; -1 if it is attached to none
    counts: Array = block_state()  # of the owned rows under each root
    firsts: Array = block_state()  # under each root, the row with the least id
    fragments: Array = block_state()  # the roots of those that may be in a group
    groups: np.ndarray = block_state()  # the numbers of those that it has members of
    member_rows: Array = block_state()
    members: Members = block_state()
    is_inside: Array = block_state(mutable=True)  # for each member, whether it is still in its group's sphere
    tree_masses: tuple[Array, Array] = block_state()  # of each slot and each node
