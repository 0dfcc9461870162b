"""The result of the tessellate job."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Cloud, Result, Sketch, Table
from hpcparticles.data.storage import CORNERS, Attribute, Offsets, Rows
from hpcparticles.data.types import Corners
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_POINTS, MOST_SHAPES, thinned


@dataclass(frozen=True, repr=False)
class Tessellation(Result):
    """The cells of this rank's particles, in input order.

    Cell i has the faces from `neighbor_offsets[i]` up to `neighbor_offsets[i + 1]`, by rising input row of the particle
    across them. The walls are -1 and -2 (lower and upper x) down to -6. With shapes, face f has the corners
    `face_vertices[face_offsets[f]:face_offsets[f + 1]]`, counterclockwise from outside, which count from the cell's
    first vertex, `vertices[vertex_offsets[i]]`. `positions`, `masses`, `ids`, `types`, `elements` and `radii` are
    the input's.

    `areas` is each cell's surface, and `centroids` its center, which is NaN for an empty cell. Column c of `index`
    counts the faces of c + 3 edges, and its last those of 10 or more. In the plane, `volumes` are areas, `areas`
    perimeters and faces edges; the shapes are always there, and the index is not.

    With `faces=False`, `volumes` is the only measure, and the others are None.
    """

    kind = "tessellate"
    box: Annotated[Corners, CORNERS]
    volumes: Annotated[Array, Rows("volumes")]
    neighbor_offsets: Annotated[Array | None, Offsets("neighbors/offsets")] = None
    neighbor_ids: Annotated[Array | None, Rows("neighbors/ids", within="neighbors/offsets")] = None
    neighbor_areas: Annotated[Array | None, Rows("neighbors/areas", within="neighbors/offsets")] = None
    vertex_offsets: Annotated[Array | None, Offsets("vertices/offsets")] = None
    vertices: Annotated[Array | None, Rows("vertices/points", within="vertices/offsets")] = None
    face_offsets: Annotated[Array | None, Offsets("faces/offsets", within="neighbors/offsets")] = None
    face_vertices: Annotated[Array | None, Rows("faces/vertices", within="faces/offsets")] = None
    positions: Annotated[Array | None, Rows("positions")] = None
    masses: Annotated[Array | None, Rows("masses")] = None
    ids: Annotated[Array | None, Rows("ids")] = None
    radii: Annotated[Array | None, Rows("radii")] = None
    areas: Annotated[Array | None, Rows("areas")] = None
    centroids: Annotated[Array | None, Rows("centroids")] = None
    index: Annotated[Array | None, Rows("index")] = None
    lattice: Annotated[np.ndarray | None, Attribute()] = None
    origin: Annotated[np.ndarray | None, Attribute()] = None
    types: Annotated[Array | None, Rows("types")] = None
    elements: Annotated[Array | None, Rows("elements")] = None

    def _summary(self) -> str:
        faces = "" if self.neighbor_ids is None else f" with {len(self.neighbor_ids)} faces"
        return f"{len(self.volumes)} cells{faces}, volume {float(self.volumes.sum()):.9g}"

    def _face_counts(self) -> np.ndarray | None:
        return None if self.neighbor_offsets is None else np.diff(to_host(self.neighbor_offsets))

    def _table(self, comm: Communicator) -> Table:
        count, frame = len(self.volumes), self.parameters.get("frame")
        volume, area, faces = ("area", "perimeter", "edges") if len(self.box[0]) == 2 else ("volume", "area", "faces")
        rows = np.arange(count) + comm.bounds(count)[comm.rank]
        columns = {
            "frame": None if frame is None else np.full(count, frame),
            "id": rows if self.ids is None else self.ids,
            **_named_columns("xyz", self.positions),
            "radius": self.radii,
            volume: self.volumes,
            area: self.areas,
            faces: self._face_counts(),
            **_named_columns((f"centroid_{axis}" for axis in "xyz"), self.centroids),
            **_named_columns((f"n{edges}" for edges in itertools.count(3)), self.index),
            "type": self.types,
            "element": self.elements,
        }
        return {name: to_host(column) for name, column in columns.items() if column is not None}

    def _cloud(self, comm: Communicator) -> Cloud:
        lo, hi = self.box
        edges = np.diag(hi - lo) if self.lattice is None else self.lattice
        columns = self._table(comm) | ({} if self.masses is None else {"mass": to_host(self.masses)})
        return Cloud(columns, lo if self.origin is None else self.origin, edges, self.parameters.get("periodic", False))

    def _sketch(self, comm: Communicator) -> Sketch:
        assert self.positions is not None
        columns = {"positions": self.positions, "volumes": self.volumes}
        if (faces := self._face_counts()) is not None:
            columns["faces"] = faces
        sketch: Sketch = {"box": np.array(self.box), "faces": np.empty(0)}
        return sketch | self._polygons(comm) | thinned(comm, MOST_POINTS, **columns)

    def _polygons(self, comm: Communicator) -> Sketch:
        """In the plane, each corner with its cell's number, area and center. Of very many cells, only some."""
        if len(self.box[0]) != 2 or self.vertices is None or self.vertex_offsets is None:
            return {}
        lo, hi = self.box
        bounds = comm.bounds(len(self.volumes))
        vertices, counts = to_host(self.vertices), np.diff(to_host(self.vertex_offsets))
        owners = np.repeat(np.arange(len(counts)), counts)
        sums = np.column_stack([np.bincount(owners, column, len(counts)) for column in vertices.T])
        centers = sums / np.maximum(counts, 1)[:, None]
        if bounds[-1] > MOST_SHAPES:
            shown_corner = lo + (hi - lo) * (MOST_SHAPES / bounds[-1]) ** 0.5
            is_shown = (centers <= shown_corner).all(axis=1)[owners]
            vertices, owners = vertices[is_shown], owners[is_shown]
        columns = owners + bounds[comm.rank], to_host(self.volumes)[owners], vertices, centers[owners]
        return {"corners": comm.concatenate(np.column_stack(columns))}


def _named_columns(names: Iterable[str], rows: Array | None) -> Table:
    return {} if rows is None else dict(zip(names, to_host(rows).T))
