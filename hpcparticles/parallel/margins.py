"""Ghosts for interactions whose reach is known in advance."""

from __future__ import annotations

from collections.abc import Sequence

from hpcparticles.backend import Array
from hpcparticles.parallel.driver import Driver, Letter
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box


class Margins:
    """Which of each local block's rows, that start with a position, other blocks and periodic images need."""

    def __init__(self, driver: Driver, partition: Partition, box: Box, reach: float, rows: Sequence[Array]) -> None:
        self.driver = driver
        self.dims = len(box.lo)
        backend = driver.backend

        def plan(home: int, own: Array) -> list[tuple[int, Array, Array]]:
            if partition.count == 1 and not box.wraps:
                return []
            sources, blocks, shifts = partition.copies(backend.asarray(own[:, : self.dims]), box, reach, home)
            return [
                (block, sources[some], shifts[some])
                for block, some in backend.split_by(blocks, partition.count).items()
            ]

        self._plans = driver.map(plan, driver.local_blocks, rows)
        driver.count(owned=sum(map(len, rows)), ghosts=sum(len(sent) for own in self._plans for _, sent, _ in own))

    def share(
        self, values: Sequence[Array], places: Sequence[Array] | None = None, shifted: bool = False
    ) -> list[list[Array]]:
        """The ghosts' values for each block, always in one order. `places` tells where in `values` each row is."""
        letters: list[Letter] = []
        for number, (own, plan) in enumerate(zip(values, self._plans)):
            for block, rows, shifts in plan:
                copies = own[rows if places is None else places[number][rows]]
                if shifted:
                    copies[:, : self.dims] += shifts
                letters.append((block, None, [copies]))
        return [[arrays[0] for _, arrays in inbox] for inbox in self.driver.post(letters)]
