"""What a job takes of memory."""

from __future__ import annotations

from typing import NamedTuple


def bytes_of(**parts: float) -> float:
    """The sum of named parts, so that a plan says what it counts."""
    return sum(parts.values())


class MemoryEstimate(NamedTuple):
    """The bytes that a job holds at its peak, over all ranks."""

    lasting: float
    passing: float = 0  # of which each block holds its share only while it is worked on
    trees: float = 0  # which blocks keep between their turns, unless memory is short
    dividing: float = 0  # what it costs to have more than one block

    @property
    def whole(self) -> float:
        return self.lasting + self.passing + self.trees

    def times(self, count: float) -> MemoryEstimate:
        return MemoryEstimate(*(count * part for part in self))

    def plus(self, *others: MemoryEstimate) -> MemoryEstimate:
        return MemoryEstimate(*map(sum, zip(self, *others)))

    def on_blocks(self, blocks: int, at_once: int, frugal: bool = False) -> float:
        share = min(at_once / blocks, 1)
        trees = self.trees * (share if frugal else 1)
        return self.lasting + self.dividing * (blocks > 1) + self.passing * share + trees
