"""Neighbors whose Voronoi cells share a face."""

from __future__ import annotations

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.data.types import Running
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.tessellate.result import Tessellation
from hpcparticles.jobs.tessellate.run import tessellate
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import fetch_rows
from hpcparticles.spatial.images import Images

_SAME_VOLUME = 1e-10  # relative; cells are right to about 1e-12
_PAST_THE_FACE = 1 + 1e-7  # far above the rounding of a face's middle


def across_faces(
    driver: Driver, particle_input: ParticleInput, min_face: float | str, running: Running
) -> tuple[Tessellation, dict[str, np.ndarray]]:
    """The cells, and the arrays of the lists. `particle_input` is loaded.

    A face is most often shared with the nearest image of its particle. If that does not account for each cell's
    volume, the faces' shapes tell the images.
    """
    asked = particle_input.asked
    for shapes in (False, True):
        cells = tessellate(
            particle_input.particles,
            box=asked.box,
            periodic=asked.periodic,
            min_face=min_face,
            shapes=shapes,
            **running,
        )
        faces = _Faces(driver, particle_input, cells)
        if shapes or not faces.images.box.wraps or not driver.comm.any(not faces.fill_their_cells()):
            break
    return cells, faces.lists()


class _Faces:
    """Those between two particles."""

    def __init__(self, driver: Driver, particle_input: ParticleInput, cells: Tessellation) -> None:
        assert cells.domain
        backend, self._cells = driver.backend, cells
        self.images = Images(cells.domain._box, cells.domain._tilted)
        across = to_host(cells.neighbor_ids)
        self._faces = np.flatnonzero(across >= 0)
        self._rows = across[self._faces]
        self._owners = np.repeat(np.arange(len(cells.volumes)), np.diff(to_host(cells.neighbor_offsets)))[self._faces]
        self._areas = to_host(cells.neighbor_areas)[self._faces]
        points = backend.asarray(cells.positions, np.float64)
        others = fetch_rows(driver, backend.asarray(self._rows), particle_input.bounds, points)
        offsets = others - backend.xp.take(points, backend.asarray(self._owners), axis=0)
        if cells.vertices is None:
            self._vectors = to_host(self.images.nearest(backend, offsets))
        else:
            past = backend.asarray(self._middles(driver, points) * _PAST_THE_FACE)
            self._vectors = to_host(past + self.images.nearest(backend, offsets - past))
        self._distances = np.sqrt((self._vectors**2).sum(axis=1))

    def _middles(self, driver: Driver, points: np.ndarray) -> np.ndarray:
        """Of the faces, from their cells' particles."""
        cells, backend = self._cells, driver.backend
        face_offsets, firsts = to_host(cells.face_offsets), to_host(cells.vertex_offsets)[:-1]
        sizes = np.diff(face_offsets)
        starts = firsts.repeat(np.diff(to_host(cells.neighbor_offsets))).repeat(sizes)
        corners = to_host(cells.vertices)[starts + to_host(cells.face_vertices)]
        faces = np.arange(len(sizes)).repeat(sizes)
        sums = np.column_stack([np.bincount(faces, column, len(sizes)) for column in corners.T])
        # A cell lies about some image of its particle, which is then the nearest one to its centroid.
        centroids = to_host(cells.centroids)[self._owners]
        from_particle = self.images.nearest(backend, backend.asarray(centroids - to_host(points)[self._owners]))
        return np.asarray(sums[self._faces] / sizes[self._faces, None] - centroids + to_host(from_particle))

    def fill_their_cells(self) -> bool:
        """Whether the pyramids on the faces do, and no neighbor has a second image as near."""
        volumes, dims = to_host(self._cells.volumes), self._vectors.shape[1]
        filled = np.bincount(self._owners, self._areas * self._distances / (2 * dims), len(volumes))
        is_clear = 2 * self._distances * _PAST_THE_FACE < self.images.least_period
        return bool(is_clear.all() and (abs(filled - volumes) <= _SAME_VOLUME * volumes).all())

    def lists(self) -> dict[str, np.ndarray]:
        order = np.lexsort((self._distances, self._owners))  # the faces come by row
        counts = np.bincount(self._owners, minlength=len(self._cells.volumes))
        columns = {"indices": self._rows, "distances": self._distances, "vectors": self._vectors, "areas": self._areas}
        return {name: column[order] for name, column in columns.items()} | {"offsets": np.append(0, counts.cumsum())}
