"""The result of the tessellate job."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.hints import Corners
from hpcparticles.result import Result


@dataclass(frozen=True, repr=False)
class Tessellation(Result):
    """The cells of this rank's particles, in input order.

    Cell i has the faces from `neighbor_offsets[i]` up to `neighbor_offsets[i + 1]`, by rising input row of the particle
    across them. The walls are -1 and -2 (lower and upper x) down to -6. With shapes, face f has the corners
    `face_vertices[face_offsets[f]:face_offsets[f + 1]]`, counterclockwise from outside, which count from the cell's
    first vertex, `vertices[vertex_offsets[i]]`. `positions`, `masses`, `ids` and `radii` are the input's.

    `areas` is each cell's surface, and `centroids` its center, which is NaN for an empty cell. Column c of `index`
    counts the faces of c + 3 edges, and its last those of 10 or more. In the plane, `volumes` are areas, `areas`
    perimeters and faces edges; the shapes are always there, and the index is not.
    """

    kind = "tessellate"
    box: Corners
    volumes: Array
    neighbor_offsets: Array
    neighbor_ids: Array
    neighbor_areas: Array
    vertex_offsets: Array | None = None
    vertices: Array | None = None
    face_offsets: Array | None = None
    face_vertices: Array | None = None
    positions: Array | None = None
    masses: Array | None = None
    ids: Array | None = None
    radii: Array | None = None
    areas: Array | None = None
    centroids: Array | None = None
    index: Array | None = None
    lattice: np.ndarray | None = None
    origin: np.ndarray | None = None

    def _summary(self) -> str:
        return f"{len(self.volumes)} cells with {len(self.neighbor_ids)} faces, volume {float(self.volumes.sum()):.9g}"
