"""Moves complex values between the blocks' dots and a periodic mesh over the unit square."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.fourier.gridding import Dots, Gridding
from hpcparticles.fourier.windows import MOST_TAPS, Window
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.slabs import Patch, Slabs
from hpcparticles.spatial.box import Box


class ComplexGridding(Gridding):
    """A lone block's patch holds the whole mesh within a rim, and so needs no copy."""

    def __init__(
        self, driver: Driver, window: Window, shape: tuple[int, int], dtype: np.dtype, blocks: Sequence[Dots]
    ) -> None:
        super().__init__(driver, window, shape, np.zeros(2), 1 / np.array(shape), dtype)
        self.complex, self.blocks = np.result_type(dtype, np.complex64), blocks
        self.slabs = Slabs(driver, shape, self.complex)
        self.lone = driver.block_count == driver.comm.size == 1 and min(shape) > MOST_TAPS
        if self.lone:
            blocks[0].extent = Box(np.zeros(2), np.ones(2))

    def _new_patch(self, dots: Dots) -> Patch:
        first, mesh = self._patch(dots)
        return Patch(first, self.backend.xp.zeros(mesh.shape, self.complex))

    def _launch(self, dots: Dots, source: Array, target: Array, spreads: bool) -> None:
        arrays = source.view(self.dtype), target.view(self.dtype)
        for runs in self._run_sets(dots):
            arguments = self._patch(dots)[1], self.coefficients, dots, runs, *arrays, spreads
            self.backend.launch(f"fourier.grid_complex_{self.dtype}", len(runs), *arguments)

    def _core(self, patch: Patch) -> Array:
        return patch.values[tuple(slice(-first, count - first) for first, count in zip(patch.start, self.slabs.shape))]

    def _rims(self, patch: Patch) -> list[tuple[Array, Array]]:
        """Each side of the rim, and the nodes that it repeats."""
        pairs, values = [], patch.values[:, :-MOST_TAPS]
        for lines, first, count in zip((values, values.T), patch.start, self.slabs.shape):
            pairs += [
                (lines[:-first], lines[count : count - first]),
                (lines[count - first :], lines[-first : len(lines) - count]),
            ]
        return pairs

    def to_mesh(self, values: Sequence[Array]) -> Array:
        """This rank's slab, from the values of each block's dots."""
        patches = [self._new_patch(dots) for dots in self.blocks]
        self.driver.map(
            lambda dots, own, patch: self._launch(dots, own, patch.values, True), self.blocks, values, patches
        )
        if not self.lone:
            return self.slabs.add([Patch(first, nodes[:, :-MOST_TAPS]) for first, nodes in patches])
        for rim, nodes in self._rims(patches[0]):
            nodes += rim
        return self._core(patches[0])

    def from_mesh(self, fill: Callable[[Array], None]) -> list[Array]:
        """The values at each block's dots, of the mesh whose slab `fill` writes."""
        patches = [self._new_patch(dots) for dots in self.blocks]
        fill(
            slab := self._core(patches[0]) if self.lone else self.backend.xp.empty(self.slabs.local_shape, self.complex)
        )
        if self.lone:
            for rim, nodes in self._rims(patches[0]):
                rim[...] = nodes
        else:
            self.slabs.fetch([slab], [Patch(first, nodes[None, :, :-MOST_TAPS]) for first, nodes in patches])
        values = [self.backend.xp.empty(dots.owned, self.complex) for dots in self.blocks]
        self.driver.map(
            lambda dots, own, patch: self._launch(dots, patch.values, own, False), self.blocks, values, patches
        )
        return values
