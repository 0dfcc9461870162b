"""DTFE: a particle's density is 4 m over the volume of its Delaunay tetrahedra, and linear within each."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from hpcparticles.jobs.density.estimators.base import Estimator, Selection, merge_coincident
from hpcparticles.jobs.density.views.view import KernelPatch, View
from hpcparticles.jobs.triangulate.mesh import SIMPLICES_PER_POINT
from hpcparticles.jobs.triangulate.solver import ExactFrame, Triangulator, mesh_need
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.bricks import Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box, bounding_box


class DtfeEstimator(Estimator):
    """It takes its particles unturned, so that periodic images stay exact and every view has the same tetrahedra."""

    need = mesh_need(3).plus(MemoryEstimate(bytes_of(listed=40 * SIMPLICES_PER_POINT[3], stars=8)))

    def __init__(self, driver: Driver, view: View, selection: Selection) -> None:
        super().__init__(driver, view)
        self.frame, self._shared_weight = ExactFrame(view.box), ""
        with driver.phase("distribute"):
            pieces = selection.with_ids(self.backend).changed(
                lambda piece: piece._replace(points=self.frame.place(piece.points))
            )
            partition = Partition.balance(driver.comm, self.backend, driver.block_count, pieces, total=selection.total)
            self.blocks = distribute(driver, partition, pieces, ["ids"])
            driver.map(lambda block: merge_coincident(block, selection.weights), self.blocks)
        with driver.phase("triangulate"):
            triangulator = Triangulator(driver, self.blocks, self.frame)
            triangulator.prove_stars()
            self.halo = triangulator.halo
            driver.map(self._measure, self.blocks)
        self.images = view.images_near(view.box.diameter)

    def _turned(self, block: Block) -> np.ndarray:
        return self.view.turned(self.backend, block.points / self.frame.scale)

    def _measure(self, block: Block) -> None:
        """Keeps of the mesh what depositing needs."""
        mesh, simplices, stars = block.work.pop("mesh", None), np.empty((0, 4), np.int64), np.empty(0)
        if mesh:
            simplices, stars = mesh.simplices(np.arange(block.size)), mesh.star_volumes()
        volumes, used = np.empty(len(simplices)), np.zeros(block.size, bool)
        self.backend.launch("triangulate.simplex_volumes", len(volumes), block.points, simplices, volumes)
        used[simplices] = True
        reach = bounding_box(self.backend, self._turned(block)[used])
        block.work.update(simplices=simplices, volumes=volumes, stars=stars, reach=reach)

    def _densities(self, weight: str, block: Block, rows: np.ndarray | slice) -> np.ndarray:
        return 4 * (block.private[weight][rows] if weight in block.private else 1.0) / block.work["stars"][rows]

    def turns(self, weight: str, window: View, done: int = 0) -> Iterator[list[Patch]]:
        if weight != self._shared_weight:
            self._shared_weight = weight
            self.halo.ask_owners("ghost densities", functools.partial(self._densities, weight))
        return super().turns(weight, window, done)

    def reach(self, block: Block) -> Box:
        return block.work["reach"]

    def fill(self, patch: KernelPatch, block: Block, weight: str, image: int) -> None:
        densities = np.concatenate([self._densities(weight, block, slice(block.owned)), *block.work["ghost densities"]])
        arguments = self._turned(block), densities, block.work["simplices"], block.work["volumes"]
        self.backend.launch(
            "density.deposit_tetrahedra", len(block.work["volumes"]), patch, self.view.projected or 0, *arguments
        )
