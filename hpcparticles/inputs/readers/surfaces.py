"""PLY, OBJ, STL and OFF files, which trimesh parses. Every rank loads the whole file."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.types import PathLike
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.request import Columns, ReadRequest, find_name, first_of, particles_from
from hpcparticles.inputs.readers.text_file import TextFile, head_of, text_of, unpacked
from hpcparticles.inputs.reading import reading
from hpcparticles.parallel.communicator import Communicator

_STL_HEADER_BYTES = 84
_STL_TRIANGLE_BYTES = 50
_COPIES = 4  # of a file's bytes that are held while it is parsed, at the least
_PLY_HEADER_LINE = re.compile(rb"format \w+ [\d.]+|element \w+ \d+|property (list \w+ )?\w+ \S+")
_PLY_TYPES = {"char": "int8", "short": "int16", "int": "int32", "float": "float32"}  # the rest are NumPy's names
_FIRST_LINES = {"PLY": r"\s*ply\s*\n", "STL": r"\s*solid\b.*\s+facet\s", "OFF": r"(?:\s*#.*\n)*\s*C?OFF\b"}
_OBJ_VERTEX = re.compile(r"\n[ \t]*v(?:[ \t]+[-+]?[\d.][-+.\deE]*){3,7}[ \t]*[#\n]")


class Surface(NamedTuple):
    """A surface made of triangles.

    Attributes
    ----------
    vertices : ndarray of shape (n, 3)
        In the file's order. An STL file lists a vertex with each of its triangles; here it comes once.
    triangles : ndarray of shape (m, 3)
        Numbers of vertices. Polygons are split into triangles.

    Examples
    --------
    >>> import hpcparticles as hp, numpy as np
    >>> vertices, triangles = hp.Surface(np.eye(3), np.array([[0, 1, 2]]))
    >>> vertices[triangles].shape
    (1, 3, 3)
    """

    vertices: np.ndarray
    triangles: np.ndarray


def surface_format(path: Path, head: bytes, text: str) -> str | None:
    """`text` is the head as text, or empty if it is none."""
    triangles = int.from_bytes(head[_STL_HEADER_BYTES - 4 : _STL_HEADER_BYTES], "little")
    if triangles and path.stat().st_size == _STL_HEADER_BYTES + triangles * _STL_TRIANGLE_BYTES:
        return "binary STL"
    if re.match(rb"ply\s.*?format\s+binary", head, re.DOTALL):
        return "binary PLY"
    formats = (name for name, pattern in _FIRST_LINES.items() if re.match(pattern, text))
    return next(formats, "OBJ" if _OBJ_VERTEX.search(f"\n{text}\n") else None)


def _content(request: ReadRequest, format: str) -> bytes:
    """Text comes as UTF-8 with plain line ends."""
    data = bytearray()
    chunks: Iterator[bytes]
    with TextFile(request.path) if "binary" not in format else request.path.open("rb") as file:
        if isinstance(file, TextFile):
            chunks = (lines.data for lines, _ in file.own_blocks(Communicator()))
        else:
            stream = unpacked(file)
            chunks = iter(lambda: stream.read(1 << 22), b"")
        for chunk in chunks:
            data += chunk
            request.require_memory(_COPIES * len(data), "its vertices and faces")
    return bytes(data)


def _without_faces(header: bytes, body: bytes) -> tuple[bytes, bytes]:
    """trimesh reads binary faces only if all have as many corners, which should not keep it from the vertices."""
    match = re.match(rb"format binary.*\nelement vertex (\d+)\n((?:property \w+ \S+\n)+)(?=element|\Z)", header)
    if match is None:
        return header, body
    types = [name.decode() for name in re.findall(rb"property u?(\w+) ", match[2])]
    size = int(match[1]) * sum(np.dtype(_PLY_TYPES.get(name, name)).itemsize for name in types)
    return match[0], body[:size]


def _load_ply(data: bytes, with_faces: bool) -> tuple[np.ndarray, Any, Columns]:
    from trimesh.exchange.ply import load_ply

    end = re.search(rb"end_header[ \t]*\r?\n", data)
    if end is None:
        raise InputError("the file is truncated: its header has no end")
    # trimesh takes no blank lines, no comment before the format and no bool, and rounds text to single precision.
    lines = [b" ".join(line.split()) for line in data[: end.start()].splitlines()]
    lines = [line for line in lines if line and line != b"ply" and not line.startswith((b"comment", b"obj_info"))]
    if damaged := [line for line in lines if not _PLY_HEADER_LINE.fullmatch(line)]:
        raise InputError(f"its PLY header is damaged: {damaged[0][:60].decode(errors='replace')!r}")
    header = b"".join(line + b"\n" for line in lines)
    header = header.replace(b"property bool ", b"property uchar ")
    if b"format ascii" in header:
        header = re.sub(rb"property float(32)? ", b"property double ", header)
    body = data[end.end() :]
    if not with_faces:
        header, body = _without_faces(header, body)
    # It fails on vertices with no z, unless they go by another name.
    element = "vertex" if b" z\n" in header else "point"
    header = header.replace(b"element vertex ", f"element {element} ".encode())
    try:
        loaded = load_ply(
            io.BytesIO(b"ply\n" + header + b"end_header\n" + body), fix_texture=False, skip_materials=True
        )
    except ValueError as error:
        if "unexpected length" not in str(error):
            raise
        raise InputError("the file is truncated, or it is binary and mixes polygons; save it with triangles") from None
    stored = loaded["metadata"]["_ply_raw"].get(element)
    if not stored or not stored["length"]:
        raise InputError("it has no vertices")
    scalars = [name for name, kind in stored["properties"].items() if "(" not in kind]
    properties = {name: np.ravel(stored["data"][name]) for name in scalars}
    if any(len(values) != stored["length"] or values.dtype.hasobject for values in properties.values()):
        raise InputError(f"the file is truncated or damaged: its header claims {stored['length']} vertices")
    axes = "xyz" if element == "vertex" else "xy"
    return np.column_stack([properties[find_name(axis, properties)] for axis in axes]), loaded.get("faces"), properties


def _load_obj(data: bytes, with_faces: bool) -> tuple[np.ndarray, Any, Columns]:
    """Given textures, normals or materials, trimesh would split and renumber the vertices."""
    from trimesh.exchange.obj import load_obj

    data = data.replace(b"\\\n", b" ")
    vertices = [b" ".join([b"v", *line.split()[:3]]) for line in re.findall(rb"(?m)^[ \t]*v[ \t](.*)", data)]
    faces = b"\nf ".join([b"", *re.findall(rb"(?m)^[ \t]*f[ \t]([^#\n]*)", data)]) if with_faces else b""
    if b"-" in faces and re.search(rb"(?ms)^f\s.*^v\s", data):
        raise InputError("its faces count back from vertices in several places, which is not read; save it as PLY")
    loaded = load_obj(io.BytesIO(b"\n".join(vertices) + re.sub(rb"/\S*", b"", faces)), maintain_order=True)
    (loaded,) = loaded["geometry"].values() if "geometry" in loaded else (loaded,)
    if np.shape(loaded["vertices"]) != (len(vertices), 3):
        raise InputError("the file is truncated or damaged: a vertex is not three numbers")
    return loaded["vertices"], loaded.get("faces"), {}


def _load_stl(data: bytes) -> tuple[np.ndarray, Any, Columns]:
    from trimesh.exchange.stl import load_stl

    loaded = load_stl(io.BytesIO(data))
    solids = list(loaded["geometry"].values()) if "geometry" in loaded else [loaded]
    if not solids:
        raise InputError("the file is truncated: it has no whole solid")
    corners = np.concatenate([solid["vertices"] for solid in solids])
    _, firsts, numbers = np.unique(corners + 0.0, axis=0, return_index=True, return_inverse=True)  # -0 is 0
    return corners[np.sort(firsts)], firsts.argsort().argsort()[numbers].reshape(-1, 3), {}


def _load(request: ReadRequest, format: str, with_faces: bool) -> tuple[np.ndarray, Any, Columns]:
    """The vertices, the faces or None, and the vertices' properties."""
    data = _content(request, format)
    if "PLY" in format:
        return _load_ply(data, with_faces)
    if "STL" in format:
        return _load_stl(data)
    if format == "OBJ":
        return _load_obj(data, with_faces)
    from trimesh.exchange.off import load_off

    loaded = load_off(io.BytesIO(data))
    return loaded["vertices"], loaded["faces"], {}


def read_vertices(request: ReadRequest, format: str) -> Particles:
    request.allow(format)
    vertices, _, properties = _load(request, format, with_faces=False)
    columns = {"positions": vertices} | {name: properties[find_name(name, properties)] for name in request.fields}
    if mass := first_of(["mass"], properties):
        columns["masses"] = properties[mass]
    own = request.comm.share(len(vertices))
    columns = {name: values[own].astype(values.dtype.newbyteorder("=")) for name, values in columns.items()}
    return particles_from(columns, format.removeprefix("binary "))


def read_surface(path: PathLike) -> Surface:
    """The vertices and triangles in a PLY, OBJ, STL or OFF file.

    Parameters
    ----------
    path : str or Path
        Its format is told from its content.

    Returns
    -------
    Surface
        The pair of `vertices`, of shape (n, 3), and `triangles`, of shape (m, 3).

    Raises
    ------
    InputError
        If the file is missing or damaged, or has no triangles that can be read.

    Examples
    --------
    >>> import hpcparticles as hp, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sheet.obj")
    ...     _ = path.write_text("v 0 0 0\\nv 1 0 0\\nv 0 1 0\\nf 1 2 3\\n")
    ...     hp.read_surface(path).triangles.tolist()
    [[0, 1, 2]]
    """
    from trimesh.geometry import triangulate_quads

    with reading(path):
        head = head_of(Path(path))
        format = surface_format(Path(path), head, text_of(head))
        if format is None:
            raise InputError("it is no PLY, OBJ, STL or OFF file")
        vertices, faces, _ = _load(ReadRequest(Path(path), Communicator()), format, with_faces=True)
        triangles = np.reshape(triangulate_quads(faces) if faces is not None else [], (-1, 3)).astype(np.int64)
        if ((triangles < -len(vertices)) | (triangles >= len(vertices))).any():
            raise InputError(f"a face has a vertex that is not among its {len(vertices)}")
        return Surface(np.asarray(vertices, float), triangles % len(vertices))


def read_outline(path: Path) -> Surface | list[np.ndarray]:
    """A surface, or else rings: lines of x and y, perhaps under a heading, with an empty line between two rings."""
    with reading(path):
        head = head_of(path)
        if surface_format(path, head, text_of(head)) is None:
            rings: list[list[list[float]]] = [[]]
            with path.open("rb") as raw:
                lines = text_of(unpacked(raw).read()).splitlines()
            for number, line in enumerate(lines, 1):
                words = re.findall(r"[^\s,;]+", line.partition("#")[0])
                if not line.strip(" \t,;"):
                    rings.append([])
                elif len(words) == 2 and all(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", w) for w in words):
                    rings[-1].append([float(word) for word in words])
                elif words and [word.strip('"').lower() for word in words] != ["x", "y"]:
                    raise InputError(f"it is no PLY, OBJ, STL or OFF file, and line {number} is not a ring's x and y")
            return [np.array(ring) for ring in rings if ring]
    return read_surface(path)
