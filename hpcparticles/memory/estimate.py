"""What a job takes of memory."""

from __future__ import annotations

from typing import NamedTuple


def bytes_of(**parts: float) -> float:
    """The sum of named parts, so that an estimate says what it counts."""
    return sum(parts.values())


class MemoryEstimate(NamedTuple):
    """The bytes that a job holds at its peak, over all ranks."""

    lasting: float
    passing: float = 0  # of which each block holds its share only while it is worked on
    trees: float = 0  # which blocks keep between steps, unless memory is short
    dividing: float = 0  # what it costs to have more than one block

    @property
    def whole(self) -> float:
        return self.lasting + self.passing + self.trees

    def times(self, count: float) -> MemoryEstimate:
        return MemoryEstimate(*(count * part for part in self))

    def plus(self, *others: MemoryEstimate) -> MemoryEstimate:
        return MemoryEstimate(*map(sum, zip(self, *others)))

    def on_blocks(self, blocks: int, at_once: int, keeps_trees: bool = True) -> float:
        """When `at_once` of the blocks are worked on at a time."""
        share = min(at_once / blocks, 1)
        trees = self.trees if keeps_trees else self.trees * share
        dividing = self.dividing if blocks > 1 else 0
        return self.lasting + dividing + self.passing * share + trees
