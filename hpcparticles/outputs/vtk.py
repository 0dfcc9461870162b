"""VTK's formats, for ParaView: grids, points with values, and Voronoi cells as polyhedra."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Grid, Result, Table
from hpcparticles.errors import InputError
from hpcparticles.outputs.atoms import take_positions
from hpcparticles.outputs.columns import coded, plain_columns
from hpcparticles.outputs.names import distinct_names, printable
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.slabs import grid_of, reversed_runs
from hpcparticles.outputs.text_rows import encoded
from hpcparticles.outputs.writing import Placed, write_binary

if TYPE_CHECKING:
    from hpcparticles.jobs.tessellate.result import Tessellation

_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;"})
_TYPE_NAMES = {"f": "Float", "i": "Int", "u": "UInt"}
_EMPTY_CELL, _POLYGON, _POLYHEDRON = 0, 7, 42
_LENGTH_BYTES = 8  # before each array
_RESERVED = ["vtkGhostType", "vtkGhostLevels"]  # by which VTK hides cells


def _quoted(text: str) -> str:
    return f'"{text.translate(_ENTITIES)}"'


def _numbers(values: ArrayLike) -> str:
    return " ".join(map(repr, np.ravel(values).tolist()))


def _element(tag: str, content: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>\n{content}</{tag}>\n"


class _Array(NamedTuple):
    start: int
    size: int  # in bytes
    parts: Iterable[Placed]


class _XmlFile:
    """XML, with the arrays as raw bytes behind it. Each method that adds arrays gives the tags that point at them."""

    def __init__(self, files: OutputFiles) -> None:
        self.files = files
        self.comm = files.comm
        self._size = 0
        self._arrays: list[_Array] = []
        self._legends: list[str] = []

    def add_runs(
        self, name: str, dtype: np.dtype, components: int, count: int, runs: Iterable[tuple[int, np.ndarray]]
    ) -> str:
        """Each run of values comes with its place in the array, which has `count` numbers."""
        stored = dtype.newbyteorder("<")
        parts = ((place * dtype.itemsize, np.ascontiguousarray(values, stored)) for place, values in runs)
        array = _Array(self._size, count * dtype.itemsize, parts)
        self._arrays.append(array)
        self._size += _LENGTH_BYTES + array.size
        kind = f"{_TYPE_NAMES[dtype.kind]}{8 * dtype.itemsize}"
        place = f'format="appended" offset="{array.start}"'
        return f'<DataArray type="{kind}" Name={_quoted(name)} NumberOfComponents="{components}" {place}/>\n'

    def add_array(self, name: str, rows: np.ndarray) -> str:
        """Of which each rank has some rows."""
        bounds = self.comm.bounds(rows.size)
        dtype = np.result_type(*self.comm.allgather(rows.dtype), np.uint8)
        return self.add_runs(name, dtype, math.prod(rows.shape[1:]), bounds[-1], [(bounds[self.comm.rank], rows)])

    def _numbered(self, name: str, text: np.ndarray) -> np.ndarray:
        """From 1 in alphabetical order, so that they can be colored. The words go into the field data."""
        places, words = coded(self.comm, text)
        letters = _numbers(np.frombuffer(b"".join(encoded(word) + b"\0" for word in words), np.int8))
        attributes = f' type="String" Name={_quoted(name)} NumberOfTuples="{len(words)}" format="ascii"'
        self._legends.append(_element("Array", letters + "\n", attributes))
        return places + 1

    def add_table(self, table: Table) -> str:
        columns = {name: each for name, each in plain_columns(self.comm, table).items() if each.shape[1:] != (0,)}
        tags = []
        for name, values in zip(distinct_names(list(columns), printable, _RESERVED), columns.values()):
            tags.append(self.add_array(name, self._numbered(name, values) if values.dtype.kind == "U" else values))
        return "".join(tags)

    def before(self, count: int) -> int:
        """The sum of a count over the earlier ranks."""
        return self.comm.bounds(count)[self.comm.rank]

    def write(self, path: Path, kind: str, piece: str, attributes: str = "") -> None:
        legends = _element("FieldData", "".join(self._legends)) if self._legends else ""
        head = (
            '<?xml version="1.0"?>\n'
            f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f'{_element(kind, legends + piece, attributes)}<AppendedData encoding="raw">\n_'
        ).encode()
        tail = b"\n</AppendedData>\n</VTKFile>\n"
        headers = {0: head, len(head) + self._size: tail}
        for array in self._arrays:
            headers[len(head) + array.start] = array.size.to_bytes(_LENGTH_BYTES, "little")
        parts = (
            (len(head) + array.start + _LENGTH_BYTES + offset, values)
            for array in self._arrays
            for offset, values in array.parts
        )
        write_binary(self.files, path, len(head) + self._size + len(tail), headers, parts)


def shear_of(grid: Grid) -> np.ndarray | None:
    """The directions of axes that are not perpendicular, as columns, with the first along x and the second in z = 0."""
    cosines = np.eye(1) if grid.axes is None else grid.axes @ grid.axes.T
    return None if np.allclose(cosines, np.eye(len(cosines)), rtol=0, atol=1e-12) else np.linalg.cholesky(cosines).T


def _placing(grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corner, the spacing and the axes as columns. An image lies in the plane z = 0."""
    missing = 3 - len(grid.shape)
    axes = np.eye(3) if missing or grid.axes is None else grid.axes.T
    if missing and (shear := shear_of(grid)) is not None:
        axes[:2, :2] = shear
    return axes @ np.pad(grid.origin, (0, missing)), np.pad(grid.spacing, (0, missing), constant_values=1), axes


def write_image_data(files: OutputFiles, path: Path, result: Result) -> None:
    grid = grid_of(result, path)
    file = _XmlFile(files)
    names = distinct_names(list(grid.maps), printable, _RESERVED)
    tags = []
    for name, own_name in zip(names, grid.maps):
        runs = reversed_runs(files.comm, grid, own_name, path.resolve().parent)
        tags.append(file.add_runs(name, np.dtype(float), 1, math.prod(grid.shape), runs))
    extent = " ".join(f"0 {size}" for size in (*grid.shape, 0, 0)[:3])
    corner, spacing, axes = map(_numbers, _placing(grid))
    values = _element("CellData", "".join(tags), f" Scalars={_quoted(names[0])}")
    attributes = f' WholeExtent="{extent}" Origin="{corner}" Spacing="{spacing}" Direction="{axes}"'
    file.write(path, "ImageData", _element("Piece", values, f' Extent="{extent}"'), attributes)


def add_vtk_hdf(grid: Grid, file: h5py.File, stored_paths: Mapping[str, str]) -> None:
    """The group by which ParaView reads our maps in place. Its first axis is our last, so `Direction` swaps them."""
    dims = len(grid.shape)
    corner, spacing, axes = _placing(grid)
    order = [*reversed(range(dims)), *range(dims, 3)]
    group = file.create_group("VTKHDF")
    group.attrs.update(Version=[1, 0], Type=np.bytes_("ImageData"), Origin=corner, Spacing=spacing[order])
    group.attrs["WholeExtent"] = np.ravel([(0, size) for size in (*grid.shape[::-1], 0, 0)[:3]])
    group.attrs["Direction"] = axes[:, order].ravel()
    names = distinct_names(list(grid.paths), lambda name: re.sub(r"[/.]", "_", printable(name)), _RESERVED)
    for name, path in zip(names, grid.paths.values()):
        group[f"CellData/{name}"] = h5py.SoftLink(f"/{stored_paths.get(path, path)}")


def write_points(files: OutputFiles, path: Path, result: Result | Particles) -> None:
    cloud = result._cloud(files.comm)
    file = _XmlFile(files)
    table = dict(cloud.table)
    points = take_positions(table, len(cloud.origin))
    rows = file.before(len(points)) + np.arange(len(points))
    total = files.comm.sum(len(points))
    content = _element("PointData", file.add_table(table))
    content += _element("Points", file.add_array("Points", points))
    content += _element("Verts", file.add_array("connectivity", rows) + file.add_array("offsets", rows + 1))
    file.write(path, "PolyData", _element("Piece", content, f' NumberOfPoints="{total}" NumberOfVerts="{total}"'))


def _face_stream(cells: Tessellation, first_vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell that has faces: their count, and each one's count of corners and corners. Also where each ends."""
    first_faces = to_host(cells.neighbor_offsets)
    first_corners = to_host(cells.face_offsets)
    face_counts = np.diff(first_faces)
    corner_counts = np.diff(first_corners)
    corners = to_host(cells.face_vertices) + np.repeat(np.repeat(first_vertices, face_counts), corner_counts)
    faces = np.insert(corners, first_corners[:-1], corner_counts)
    cell_starts = first_corners[first_faces] + first_faces
    filled = face_counts > 0
    return np.insert(faces, cell_starts[:-1][filled], face_counts[filled]), cell_starts[1:] + filled.cumsum()


def _around_polygons(vertices: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The order that goes counterclockwise around one cell in the plane after another."""
    owners = np.repeat(np.arange(len(counts)), counts)
    x, y = (column - np.bincount(owners, column, len(counts))[owners] / counts[owners] for column in vertices.T)
    return np.lexsort((np.arctan2(y, x), owners))


def write_polyhedra(files: OutputFiles, path: Path, cells: Tessellation) -> None:
    if cells.vertices is None or cells.vertex_offsets is None:
        raise InputError(f"{path} takes the cells' shapes, which these lack; make them with shapes=True")
    comm = files.comm
    file = _XmlFile(files)
    vertices = to_host(cells.vertices)
    offsets = to_host(cells.vertex_offsets)
    counts = np.diff(offsets)
    first = file.before(len(vertices))
    is_flat = vertices.shape[1] == 2
    order = _around_polygons(vertices, counts) if is_flat else np.arange(len(vertices))
    types = np.where(counts > 0, _POLYGON if is_flat else _POLYHEDRON, _EMPTY_CELL)
    shapes = file.add_array("connectivity", order + first)
    shapes += file.add_array("offsets", offsets[1:] + first)
    shapes += file.add_array("types", types.astype(np.uint8))
    if not is_flat:
        stream, ends = _face_stream(cells, offsets[:-1] + first)
        shapes += file.add_array("faces", stream)
        shapes += file.add_array("faceoffsets", np.where(counts > 0, ends + file.before(len(stream)), -1))
    content = _element("CellData", file.add_table(cells._table(comm)))
    content += _element("Points", file.add_array("Points", np.pad(vertices, ((0, 0), (0, 3 - vertices.shape[1])))))
    content += _element("Cells", shapes)
    sizes = f' NumberOfPoints="{comm.sum(len(vertices))}" NumberOfCells="{comm.sum(len(counts))}"'
    file.write(path, "UnstructuredGrid", _element("Piece", content, sizes))
