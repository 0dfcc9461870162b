"""DTFE: a particle's density is 4 m over the volume of its Delaunay tetrahedra, and linear within each.

In an open box, a particle near a wall has further vertices on it, which share its density and add to its volume. So the
tetrahedra fill the box, the field levels off toward a wall, and the mass is exact.

Profiled: the triangulation is a third of the time of an image, here as in `exact`, and the integrals over pixels are
another third.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Sequence

import numpy as np

from hpcparticles.jobs.density.estimators.base import Estimator, Selection, Weights, merge_coincident
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.jobs.triangulate.frame import ExactFrame
from hpcparticles.jobs.triangulate.solver import DelaunayBlock, Triangulator, triangulation_memory
from hpcparticles.jobs.triangulate.triangulation import SIMPLICES_PER_POINT
from hpcparticles.jobs.triangulate.walls import Feet, wall_feet
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import block_state, distribute
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.lattice import TiltedBox

# Of the coordinates' size: thousands of their roundings, along a direction that no face of a lattice holds.
_ASIDE = 5e-13 * np.sqrt([2.0, 3.0, 5.0])
# A flat one with a doubled corner spreads its mass as that corner's barycentric coordinate, and the three add up to 1.
_TRIANGLE_AS_TETRAHEDRA = [[0, 0, 1, 2], [1, 1, 2, 0], [2, 2, 0, 1]]


class DtfeBlock(DelaunayBlock):
    wall_parents: np.ndarray | None = block_state(optional=True)  # for each of the last owned rows, its particle's
    tetrahedra: np.ndarray = block_state()  # by rows
    volumes: np.ndarray = block_state()  # of the tetrahedra
    star_volumes: np.ndarray = block_state()  # for each owned row, its share of its simplices
    reach: Box = block_state()
    ghost_densities: list[np.ndarray] = block_state()  # for each run of ghosts

    def add_wall_vertices(self, feet: Feet) -> None:
        """They are owned rows, with the columns of their particles. The ghosts are dropped."""
        self.drop_ghosts()
        self.keep_rows(np.r_[: self.owned, feet.rows], np.concatenate([self.points, feet.points]))
        self.wall_parents = feet.rows


class DtfeEstimator(Estimator):
    """It takes its particles unrotated, so that periodic images stay exact and every view has the same tetrahedra."""

    runs_on_host = True  # but a device takes the deposits
    memory_per_particle = triangulation_memory(3).plus(
        MemoryEstimate(bytes_of(listed=24 * SIMPLICES_PER_POINT[3], stars=8))
    )

    def __init__(self, driver: Driver, view: View, selection: Selection) -> None:
        super().__init__(driver, view)
        self.dims = view.dims
        axes, cell = slice(self.dims), view.lattice
        box = Box(view.box.lo[axes], view.box.hi[axes], view.box.periodic[axes])
        self.frame = ExactFrame(box, cell and TiltedBox(cell.origin[axes], cell.edges[axes, axes], box.periodic))
        self._depositor = driver.device.with_host_arrays() if driver.device else self.backend
        self._turns = threading.Lock() if driver.device else contextlib.nullcontext()  # of the threads, at one device
        self._shared_weights: list[str] = []
        with driver.phase("distribute"):
            chunks = selection.chunks.changed(lambda chunk: chunk._replace(points=self.frame.place(chunk.points)))
            partition = Partition.balance(driver.comm, self.backend, driver.block_count, chunks, total=selection.total)
            self.blocks = distribute(driver, partition, chunks, DtfeBlock)
            driver.map(lambda block: merge_coincident(block, selection.weights), self.blocks)
        with driver.phase("triangulate"):
            if not all(self.frame.box.periodic):
                feet = wall_feet(driver, self.blocks, self.frame.box, self.frame.shifts)
                driver.map(DtfeBlock.add_wall_vertices, self.blocks, feet)
            triangulator = Triangulator(driver, self.blocks, self.frame)
            triangulator.prove_stars()
            self.ghosts = triangulator.ghosts
            driver.map(self._measure, self.blocks)
        self.images = view.images_near(view.box.diameter)

    def _rotated(self, block: DtfeBlock) -> np.ndarray:
        return self.view.along_grid(self.backend, self.view.rotated(self.backend, block.points / self.frame.scale))

    def _measure(self, block: DtfeBlock) -> None:
        """Keeps of the triangulation what depositing needs."""
        tetrahedra, stars = np.empty((0, self.dims + 1), np.int32), np.empty(0)
        if block.triangulation is not None:
            tetrahedra, stars = block.triangulation.simplices_by_row(), block.triangulation.star_volumes()
        block.drop_triangulation()
        if (parents := block.wall_parents) is not None:
            on_walls = slice(block.owned - len(parents), None)
            np.add.at(stars, parents, stars[on_walls].copy())
            stars[on_walls] = stars[parents]
        volumes = np.empty(len(tetrahedra))
        self.backend.launch("triangulate.simplex_volumes", len(volumes), block.points, tetrahedra, self.dims, volumes)
        if self.dims == 2:
            tetrahedra, volumes = tetrahedra[:, _TRIANGLE_AS_TETRAHEDRA].reshape(-1, 4), volumes.repeat(3) / 3
        is_used = np.zeros(block.size, bool)
        is_used[tetrahedra] = True
        block.reach = bounding_box(self.backend, self._rotated(block)[is_used])
        block.tetrahedra = np.ascontiguousarray(tetrahedra)
        block.volumes = volumes
        block.star_volumes = stars / (self.dims + 1)

    def prepare(self, weights: Sequence[str], window: View) -> None:
        if list(weights) != self._shared_weights:
            self._shared_weights = list(weights)
            self.ghosts.ask_owners("ghost_densities", functools.partial(_densities, weights))

    def reach(self, block: DtfeBlock) -> Box:
        return block.reach

    def fill_maps(self, patch: KernelPatch, block: DtfeBlock, weights: Sequence[str], image: int) -> None:
        by_row = np.concatenate([_densities(weights, block, slice(block.owned)), *block.ghost_densities])
        densities = Weights(by_row, len(weights), patch.values[0].size)
        geometry: tuple[object, ...] = self.view.projected or 0, self._rotated(block), block.tetrahedra
        with self._turns, self._depositor.active():
            if self.view.is_slice:
                by_row *= self.frame.scale**3  # the stars' volumes are the frame's
                patch = patch.on_grid(patch.grid._replace(origin=patch.grid.origin + self._aside))
                self._depositor.launch("density.slice_tetrahedra", len(block.volumes), patch, densities, *geometry)
            else:
                geometry += (block.volumes,)
                self._depositor.launch("density.deposit_tetrahedra", len(block.volumes), patch, densities, *geometry)

    @property
    def _aside(self) -> np.ndarray:
        """By which a slice's pixels move off the faces. At an upper wall they move in."""
        view = self.view
        size = np.abs([view.box.lo, view.box.hi]).max() + np.abs(view.grid.origin).max()
        middle = view.span(*view.visible)
        is_inward = (view.box.lo + view.box.hi) @ view.axes.T >= middle.lo + middle.hi
        return np.where(is_inward, _ASIDE, -_ASIDE) * size


def _densities(weights: Sequence[str], block: DtfeBlock, rows: np.ndarray | slice) -> np.ndarray:
    """A column for each weight."""
    stars = block.star_volumes[rows]
    masses = [block.named_columns[name][rows] if name in block.named_columns else 1.0 for name in weights]
    return np.column_stack([each / stars for each in masses])
