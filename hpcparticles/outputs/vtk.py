"""VTK's formats, for ParaView: grids, points with values, and Voronoi cells as polyhedra."""

from __future__ import annotations

import math
from pathlib import Path
from xml.sax.saxutils import quoteattr

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Grid, Result, Table
from hpcparticles.errors import InputError
from hpcparticles.jobs.tessellate.result import Tessellation
from hpcparticles.outputs.atoms import numbered_names, positions_in_space
from hpcparticles.outputs.output import Stretches, write_binary
from hpcparticles.outputs.slabs import grid_of, reversed_stretches
from hpcparticles.parallel.communicator import Communicator

_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}
_EMPTY_CELL, _POLYGON, _POLYHEDRON = 0, 7, 42


def _quoted(text: object) -> str:
    return quoteattr("".join(each if each.isprintable() else "?" for each in str(text)))


def _numbers(values: ArrayLike) -> str:
    return " ".join(map(repr, np.ravel(values).tolist()))


class _File:
    """XML, with the arrays as raw bytes behind it. Each `array` gives the tag that points at one."""

    def __init__(self, comm: Communicator) -> None:
        self.comm, self.size = comm, 0
        self.arrays: list[tuple[int, int, Stretches]] = []  # where each starts, its length, and its parts

    def stream(self, name: str, dtype: np.dtype, components: int, count: int, stretches: Stretches) -> str:
        """The stretches are at places in the array, which has `count` numbers."""
        start, kind = self.size, f"{_TYPE_NAMES[dtype.kind]}{8 * dtype.itemsize}"
        in_bytes = (
            (place * dtype.itemsize, np.ascontiguousarray(rows, dtype.newbyteorder("<"))) for place, rows in stretches
        )
        self.arrays.append((start, count * dtype.itemsize, in_bytes))
        self.size += 8 + count * dtype.itemsize
        place = f'format="appended" offset="{start}"'
        return f'<DataArray type="{kind}" Name={_quoted(name)} NumberOfComponents="{components}" {place}/>\n'

    def array(self, name: str, rows: np.ndarray) -> str:
        """Of which each rank has some rows."""
        bounds, dtype = self.comm.bounds(rows.size), np.result_type(*self.comm.allgather(rows.dtype), np.uint8)
        return self.stream(name, dtype, math.prod(rows.shape[1:]), bounds[-1], [(bounds[self.comm.rank], rows)])

    def table(self, table: Table) -> str:
        """Names, such as elements, become their numbers in alphabetical order."""
        tags = []
        for name, values in table.items():
            tags.append(self.array(name, numbered_names(self.comm, values) if values.dtype.kind == "U" else values))
        return "".join(tags)

    def before(self, count: int) -> int:
        """The sum of a count over the earlier ranks."""
        return self.comm.bounds(count)[self.comm.rank]

    def write(self, path: Path, kind: str, attributes: str, piece: str) -> None:
        head = (
            f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
            f'header_type="UInt64">\n'
            f'<{kind}{attributes}>\n{piece}</{kind}>\n<AppendedData encoding="raw">\n_'
        ).encode()
        tail = b"\n</AppendedData>\n</VTKFile>\n"
        texts = {0: head, len(head) + self.size: tail}
        texts |= {len(head) + start: length.to_bytes(8, "little") for start, length, _ in self.arrays}
        stretches = ((len(head) + start + 8 + place, rows) for start, _, parts in self.arrays for place, rows in parts)
        write_binary(self.comm, path, len(head) + self.size + len(tail), texts, stretches)


def _placing(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corner, the spacing and the axes as columns. An image lies in the plane z = 0."""
    missing = 3 - len(grid.shape)
    axes = np.eye(3) if missing or grid.axes is None else grid.axes.T
    return axes @ np.pad(grid.origin, (0, missing)), np.pad(grid.spacing, (0, missing), constant_values=1), axes


def write_image_data(comm: Communicator, path: Path, result: Result) -> None:
    grid, file = grid_of(result, path), _File(comm)
    extent = " ".join(f"0 {size}" for size in (*grid.shape, 0, 0)[:3])
    tags = [
        file.stream(
            name, np.dtype(float), 1, math.prod(grid.shape), reversed_stretches(comm, grid, name, path.resolve().parent)
        )
        for name in grid.maps
    ]
    corner, spacing, axes = map(_numbers, _placing(grid))
    attributes = f' WholeExtent="{extent}" Origin="{corner}" Spacing="{spacing}" Direction="{axes}"'
    values = f"<CellData Scalars={_quoted(next(iter(grid.maps)))}>\n{''.join(tags)}</CellData>\n"
    file.write(path, "ImageData", attributes, f'<Piece Extent="{extent}">\n{values}</Piece>\n')


def add_vtk_hdf(grid: Grid, file: h5py.File) -> None:
    """The group by which ParaView reads our maps in place. Its first axis is our last, so `Direction` turns them."""
    dims = len(grid.shape)
    (corner, spacing, axes), order = _placing(grid), [*range(dims - 1, -1, -1), *range(dims, 3)]
    group = file.create_group("VTKHDF")
    group.attrs.update(Version=[1, 0], Type=np.bytes_("ImageData"), Origin=corner, Spacing=spacing[order])
    group.attrs["WholeExtent"] = np.ravel([(0, size) for size in (*grid.shape[::-1], 0, 0)[:3]])
    group.attrs["Direction"] = axes[:, order].ravel()
    for name, path in grid.paths.items():
        group[f"CellData/{name.replace('/', '_')}"] = h5py.SoftLink(f"/{path}")


def write_points(comm: Communicator, path: Path, result: Result | Particles) -> None:
    table, file = result._cloud(comm).table, _File(comm)
    points = positions_in_space(table)
    rows, total = file.before(len(points)) + np.arange(len(points)), comm.sum(len(points))
    values = file.table({name: column for name, column in table.items() if name not in ("x", "y", "z")})
    piece = (
        f'<Piece NumberOfPoints="{total}" NumberOfVerts="{total}">\n<PointData>\n{values}</PointData>\n'
        f"<Points>\n{file.array('Points', points)}</Points>\n"
        f"<Verts>\n{file.array('connectivity', rows)}{file.array('offsets', rows + 1)}</Verts>\n</Piece>\n"
    )
    file.write(path, "PolyData", "", piece)


def _face_stream(cells: Tessellation, first_vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell that has faces: their count, and each one's count of corners and corners. Also where each ends."""
    faces, starts, corners = (
        to_host(each) for each in (cells.neighbor_offsets, cells.face_offsets, cells.face_vertices)
    )
    face_counts, corner_counts = np.diff(faces), np.diff(starts)
    stream = np.insert(
        corners + np.repeat(np.repeat(first_vertices, face_counts), corner_counts), starts[:-1], corner_counts
    )
    cell_starts, filled = starts[faces] + faces, face_counts > 0
    return np.insert(stream, cell_starts[:-1][filled], face_counts[filled]), cell_starts[1:] + filled.cumsum()


def write_polyhedra(comm: Communicator, path: Path, cells: Tessellation) -> None:
    if cells.vertices is None or cells.vertex_offsets is None:
        raise InputError(f"{path} takes the cells' shapes, which these lack; make them with shapes=True")
    file, vertices, offsets = _File(comm), to_host(cells.vertices), to_host(cells.vertex_offsets)
    first, counts, is_flat = file.before(len(vertices)), np.diff(offsets), vertices.shape[1] == 2
    order = np.arange(len(vertices))
    if is_flat:
        owners = np.repeat(np.arange(len(counts)), counts)
        x, y = (column - np.bincount(owners, column, len(counts))[owners] / counts[owners] for column in vertices.T)
        order = np.lexsort((np.arctan2(y, x), owners))
    types = np.where(counts > 0, _POLYGON if is_flat else _POLYHEDRON, _EMPTY_CELL).astype(np.uint8)
    tags = (
        file.array("connectivity", order + first)
        + file.array("offsets", offsets[1:] + first)
        + file.array("types", types)
    )
    if not is_flat:
        stream, ends = _face_stream(cells, offsets[:-1] + first)
        tags += file.array("faces", stream) + file.array(
            "faceoffsets", np.where(counts > 0, ends + file.before(len(stream)), -1)
        )
    points = file.array("Points", np.pad(vertices, ((0, 0), (0, int(is_flat)))))
    piece = (
        f'<Piece NumberOfPoints="{comm.sum(len(vertices))}" NumberOfCells="{comm.sum(len(counts))}">\n'
        f"<CellData>\n{file.table(cells._table(comm))}</CellData>\n<Points>\n{points}</Points>\n<Cells>\n{tags}</Cells>\n</Piece>\n"
    )
    file.write(path, "UnstructuredGrid", "", piece)
