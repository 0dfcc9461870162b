"""Moves values between the dots of the blocks and a mesh that is held in slabs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend import Array, Backend
from hpcparticles.fourier.windows import MOST_TAPS, Window
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.cells import CellGrid, Cells


class Dots:
    """One block's dots, then its ghosts, sorted into cells. `extent` holds them all."""

    def __init__(self, backend: Backend, points: Array, owned: int, cell_side: float) -> None:
        self.owned = owned
        self.extent = bounding_box(backend, points) if len(points) else Box(*np.zeros((2, points.shape[1])))
        self.cells = Cells(backend, points, CellGrid.over(self.extent, cell_side))
        self.points, self.order = self.cells.points, self.cells.order

    def run_sets(self, reach: float) -> list[Array]:
        """Runs of slots, in sets that can go at once, for a kernel whose writes span `reach`."""
        xp, grid, count = self.cells.backend.xp, self.cells.grid, len(self.order)
        if (tuning := self.cells.backend.tuning).shared_sums:
            slots = tuning.team_size
            starts = xp.arange(0, count, slots, dtype=np.int32)
            return [xp.stack([starts, xp.minimum(starts + slots, count)], axis=1)]
        # Strips of cells that are wider than that, the even ones and then the odd ones.
        step = math.ceil(reach / grid.side) * math.prod(grid.shape[1:])
        cuts = np.append(self.cells.starts[:-1:step], self.cells.starts[-1:])
        runs = np.column_stack([cuts[:-1], cuts[1:]])
        return [runs[0::2].copy(), runs[1::2].copy()]


class Mesh(NamedTuple):
    origin: np.ndarray
    inverse_spacing: np.ndarray
    shape: tuple[int, int]
    width: int
    degree: int


class Gridding:
    """Node (i, j) of the mesh is at `origin` + (i, j) × `spacing`. Windows that pass its ends wrap around."""

    def __init__(
        self,
        driver: Driver,
        window: Window,
        shape: Sequence[int],
        origin: np.ndarray,
        spacing: np.ndarray,
        dtype: DTypeLike,
    ) -> None:
        self.driver, self.backend, self.window = driver, driver.backend, window
        self.origin, self.spacing, self.dtype = origin, spacing, np.dtype(dtype)
        self.slabs = Bricks.slabs(driver, shape, dtype)
        self.coefficients = self.backend.asarray(window.coefficients, dtype)

    def _patch(self, dots: Dots) -> tuple[tuple[int, ...], Mesh]:
        """The first node and the mesh of the patch under a block's dots."""
        width = self.window.width
        first, last = (
            np.floor((corner - self.origin) / self.spacing + 1 - width / 2 + nudge).astype(int)
            for corner, nudge in ((dots.extent.lo, -1e-6), (dots.extent.hi, 1e-6))
        )
        rows, columns = (last - first + width).tolist()
        origin = self.origin + (first - 1 + width / 2) * self.spacing
        mesh = Mesh(origin, 1 / self.spacing, (rows, columns + MOST_TAPS), width, len(self.coefficients) - 1)
        return tuple(first.tolist()), mesh

    def _run_sets(self, dots: Dots) -> list[Array]:
        return dots.run_sets((self.window.width + 1) * self.spacing[0])

    def spread(self, blocks: Sequence[Dots]) -> Array:
        """This rank's slab of the sum of the dots' windows."""

        def spread_block(dots: Dots) -> Patch:
            first, mesh = self._patch(dots)
            patch = self.backend.xp.zeros(mesh.shape, self.dtype)
            for runs in self._run_sets(dots):
                self.backend.launch(
                    f"fourier.spread_{self.dtype}", len(runs), mesh, self.coefficients, dots, runs, patch
                )
            return Patch(first, patch[:, :-MOST_TAPS])

        return self.slabs.add(self.driver.map(spread_block, blocks))

    def interpolate(
        self, blocks: Sequence[Dots], slabs: Sequence[Array], extras: Sequence[Array | None]
    ) -> list[Array]:
        """The values of two planes at each block's own dots, plus its `extras`, by plane and slot, or None."""
        layouts = [self._patch(dots) for dots in blocks]
        patches = [self.backend.xp.zeros((2, *mesh.shape), self.dtype) for _, mesh in layouts]
        self.slabs.fetch(slabs, [Patch(first, patch[:, :, :-MOST_TAPS]) for (first, _), patch in zip(layouts, patches)])

        def interpolate_block(
            dots: Dots, layout: tuple[tuple[int, ...], Mesh], patch: Array, extra: Array | None
        ) -> Array:
            values = self.backend.xp.empty((dots.owned, 2))
            arguments = layout[1], self.coefficients, dots, patch, extra, values
            self.backend.launch(f"fourier.interpolate_{self.dtype}", len(dots.order), *arguments)
            return values

        return list(self.driver.map(interpolate_block, blocks, layouts, patches, extras))
