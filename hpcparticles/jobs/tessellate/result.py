"""The result of the tessellate job."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Cloud, Result, Sketch, Table, joined_columns
from hpcparticles.data.storage import CORNERS, Attribute, Offsets, Rows
from hpcparticles.data.types import Comm, Corners
from hpcparticles.errors import InputError
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_POINTS, MOST_SHAPES, thinned


@dataclass(frozen=True, repr=False)
class Tessellation(Result):
    """The Voronoi cells of this rank's N particles, in input order.

    In the plane, `volumes` are areas, `areas` perimeters and faces edges; the shapes are always there, and the index is
    not. With `faces=False`, `volumes` is the only measure, and the others are None.

    Attributes
    ----------
    volumes, areas : array of shape (N,)
        Each cell's volume and surface.
    centroids : array of shape (N, d)
        NaN for an empty cell.
    index : array of int, of shape (N, 8)
        The Voronoi index. Column c counts the faces of c + 3 edges, and the last those of 10 or more.
    neighbor_offsets : array of shape (N + 1,)
        Cell i has the faces from `neighbor_offsets[i]` up to `neighbor_offsets[i + 1]`.
    neighbor_ids, neighbor_areas : array of shape (F,)
        The input row of the particle across each face, rising within a cell, and the face's area. The walls are -1 and
        -2 (lower and upper x) down to -6.
    vertices, vertex_offsets : arrays of shape (V, d) and (N + 1,), or None
        With shapes, cell i has the vertices from `vertex_offsets[i]` up to `vertex_offsets[i + 1]`.
    face_vertices, face_offsets : arrays of shape (C,) and (F + 1,), or None
        With shapes, face f has the corners `face_vertices[face_offsets[f]:face_offsets[f + 1]]`, counterclockwise from
        outside. They count from the cell's first vertex.
    positions, masses, ids, types, elements, radii : arrays of N rows, or None
        The input's.
    fields : dict of str to array of shape (N,)
        The values that were read with the input.
    box : pair of ndarray
        The lower and the upper corner of the box.
    lattice, origin : ndarray of shape (d, d) and (d,), or None
        The edges of a tilted box, as rows, and its corner.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> cells = hp.tessellate([[1, 1, 1], [3, 1, 1]], box=4)
    >>> cells.neighbor_ids[: cells.neighbor_offsets[1]].tolist()
    [-6, -5, -4, -3, -1, 1]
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
    fields: Annotated[dict[str, Array], Rows("fields/*")] = field(default_factory=dict)

    def count_indices(self, by: str | Sequence[str] = (), *, comm: Comm | None = None) -> Counter[tuple[Any, ...]]:
        """How many cells have each Voronoi index. The counts of several frames can be added.

        Parameters
        ----------
        by : str or several, optional
            Columns of the cells' table to count apart by, such as "type", "element" or "frame".
        comm : mpi4py communicator, optional
            The job's. Every rank then gets the counts of all cells.

        Returns
        -------
        collections.Counter
            Its keys are the values of `by`, and then the numbers of faces with 3, 4, … and 10 or more edges. Empty
            cells are not counted.

        Raises
        ------
        InputError
            For cells without faces, or in the plane.

        Examples
        --------
        >>> import hpcparticles as hp
        >>> hp.tessellate([[0, 0, 0], [1, 1, 1]], box=2, periodic=True).count_indices()
        Counter({(0, 6, 0, 8, 0, 0, 0, 0): 2})
        """
        ranks, names = Communicator.of(comm), [by] if isinstance(by, str) else list(by)
        if self.index is None:
            raise InputError("these cells have no Voronoi index, which needs three dimensions and the faces")
        if ranks.size != self.ranks:
            raise InputError(
                f"the cells are held by {self.ranks} ranks and counted by {ranks.size}; give the job's `comm`"
            )
        table = self._table(ranks)
        known = [name for name, column in table.items() if column.ndim == 1]
        if lacking := [name for name in names if name not in known]:
            raise InputError(f"`by` names {', '.join(lacking)}, and the cells have only {', '.join(known)}")
        columns = [*(table[name] for name in names), *to_host(self.index).T]
        is_counted = table["volume"] > 0
        own = Counter(zip(*(column[is_counted].tolist() for column in columns)))
        return sum(ranks.allgather(own), Counter())

    def _summary(self) -> str:
        faces = "" if self.neighbor_ids is None else f" with {len(self.neighbor_ids)} faces"
        return f"{len(self.volumes)} cells{faces}, volume {float(self.volumes.sum()):.9g}"

    def _face_counts(self) -> np.ndarray | None:
        return None if self.neighbor_offsets is None else np.diff(to_host(self.neighbor_offsets))

    def _table(self, comm: Communicator, **further: Array | None) -> Table:
        """Then come the fields, but for those that only repeat a column."""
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
            **further,
        }
        own = {name: to_host(column) for name, column in columns.items() if column is not None}
        repeated = [
            name
            for name in self.fields
            if name in own and not comm.any(not np.array_equal(own[name], self.fields[name]))
        ]
        return joined_columns(own, {name: values for name, values in self.fields.items() if name not in repeated})

    def _cloud(self, comm: Communicator) -> Cloud:
        lo, hi = self.box
        edges = np.diag(hi - lo) if self.lattice is None else self.lattice
        columns = self._table(comm, mass=self.masses)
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
