"""The vertices of PLY files."""

from __future__ import annotations

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.lines import Lines, packer_of
from hpcparticles.inputs.readers.request import (
    Particles,
    ReadRequest,
    find_name,
    particles_from,
    read_records,
    require_size,
)
from hpcparticles.inputs.readers.text import REAL, Layout

_PLY_TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_PLY_TYPES |= {np.dtype(code).name: code for code in _PLY_TYPES.values()}
_PLY_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


def _ply_header(lines: Lines) -> tuple[str, list[tuple[str, int, list[list[str]]]], int]:
    """The byte order, each element's name, count and properties, and the header's length."""
    order, elements, size = None, [], 0
    while (words := (line := lines.next()).split()) != ["end_header"]:
        size += len(line)
        if not line or size > 1 << 20:
            raise InputError("the file is truncated: its header has no end")
        if words[:1] == ["format"]:
            order = _PLY_ORDERS.get(words[1])
        elif words[:1] == ["element"]:
            elements.append((words[1], int(words[2]), list[list[str]]()))
        elif words[:1] == ["property"]:
            elements[-1][2].append(words[1:])
    if order is None or any(count < 0 for _, count, _ in elements):
        raise InputError("its header is damaged")
    return order, elements, size + len(line)


def read_ply(request: ReadRequest, is_text: bool) -> Particles:
    request.allow("PLY")
    with Lines(request.path, None if is_text else "latin-1") as lines:
        order, elements, offset = _ply_header(lines)
        if order and packer_of(request.path):
            raise InputError("it is a compressed binary file; unpack it first")
        if order and is_text:  # a binary body that happens to look like text
            return read_ply(request, is_text=False)
        for name, count, properties in elements:
            if any(words[0] == "list" for words in properties) and (order or name == "vertex"):
                raise InputError("a list property in or before the vertices is not supported")
            record = np.dtype([(words[1], order + _PLY_TYPES[words[0]]) for words in properties if order])
            if name == "vertex":
                break
            offset += count * record.itemsize
            lines.skip(0 if order else count)
        else:
            raise InputError("it has no vertices")
        names = [words[1] for words in properties]
        axes = [find_name(axis, names) for axis in ("x", "y", *["z"] * ("z" in names))]
        others = {"masses": "mass"} if "mass" in names else {}
        others |= {field: find_name(field, names) for field in request.fields}
        if order:
            require_size(request.path, offset + count * record.itemsize)
            own = request.own_rows(count)
            records = read_records(request.path, offset, record, own.start, own.stop)
            columns = {"positions": np.column_stack([records[axis] for axis in axes])}
            columns |= {field: records[name].copy() for field, name in others.items()}
        else:
            places = {field: (names.index(name), REAL) for field, name in others.items()}
            columns = lines.own_rows(request, count, Layout(len(names), list(map(names.index, axes)), places))
    return particles_from(columns, "PLY")
