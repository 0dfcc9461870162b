"""The result of the tessellate job."""

from __future__ import annotations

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
    """

    kind = "tessellate"
    box: Annotated[Corners, CORNERS]
    volumes: Annotated[Array, Rows("volumes")]
    neighbor_offsets: Annotated[Array, Offsets("neighbors/offsets")]
    neighbor_ids: Annotated[Array, Rows("neighbors/ids", within="neighbors/offsets")]
    neighbor_areas: Annotated[Array, Rows("neighbors/areas", within="neighbors/offsets")]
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
        return f"{len(self.volumes)} cells with {len(self.neighbor_ids)} faces, volume {float(self.volumes.sum()):.9g}"

    def _table(self, comm: Communicator) -> Table:
        count, flat = len(self.volumes), len(self.box[0]) == 2
        frame = self.parameters.get("frame")
        columns: dict[str, np.ndarray | None] = {"frame": None if frame is None else np.full(count, frame)}
        rows = np.arange(count) + comm.bounds(count)[comm.rank]
        columns["id"] = rows if self.ids is None else self.ids

        def add(names: Iterable[str], table: np.ndarray | None) -> None:
            columns.update({} if table is None else dict(zip(names, to_host(table).T)))

        add("xyz", self.positions)
        columns |= {
            "radius": self.radii,
            "area" if flat else "volume": self.volumes,
            "perimeter" if flat else "area": self.areas,
        }
        columns["edges" if flat else "faces"] = np.diff(to_host(self.neighbor_offsets))
        add((f"centroid_{axis}" for axis in "xyz"), self.centroids)
        add((f"n{edges}" for edges in range(3, 11)), self.index)
        columns |= {"type": self.types, "element": self.elements}
        return {name: to_host(column) for name, column in columns.items() if column is not None}

    def _cloud(self, comm: Communicator) -> Cloud:
        lo, hi = self.box
        edges = np.diag(hi - lo) if self.lattice is None else self.lattice
        columns = self._table(comm) | ({} if self.masses is None else {"mass": to_host(self.masses)})
        return Cloud(columns, lo if self.origin is None else self.origin, edges, self.parameters.get("periodic", False))

    def _sketch(self, comm: Communicator) -> Sketch:
        assert self.positions is not None
        faces = self.neighbor_offsets[1:] - self.neighbor_offsets[:-1]
        return (
            self._polygons(comm)
            | thinned(comm, MOST_POINTS, positions=self.positions, volumes=self.volumes, faces=faces)
            | {"box": np.array(self.box)}
        )

    def _polygons(self, comm: Communicator) -> Sketch:
        """In the plane, each corner with its cell's number, area and center. Of very many cells, only some."""
        if len(self.box[0]) != 2 or self.vertices is None or self.vertex_offsets is None:
            return {}
        (lo, hi), bounds = self.box, comm.bounds(len(self.volumes))
        shown = lo + (hi - lo) * min(MOST_SHAPES / bounds[-1], 1) ** 0.5
        vertices, counts = to_host(self.vertices), np.diff(to_host(self.vertex_offsets))
        owners = np.repeat(np.arange(len(counts)), counts)
        centers = (
            np.column_stack([np.bincount(owners, column, len(counts)) for column in vertices.T])
            / np.maximum(counts, 1)[:, None]
        )
        rows = np.flatnonzero(((centers <= shown) | (shown >= hi)).all(axis=1)[owners])
        columns = (
            owners[rows] + bounds[comm.rank],
            to_host(self.volumes)[owners[rows]],
            vertices[rows],
            centers[owners[rows]],
        )
        return {"corners": comm.concatenate(np.column_stack(columns))}
