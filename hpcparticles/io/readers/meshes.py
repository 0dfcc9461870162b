"""The vertices of PLY and OBJ files."""

from __future__ import annotations

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.io.readers.request import Particles, Request, find_name, particles_from, read_records, require_size
from hpcparticles.io.readers.table import named_columns
from hpcparticles.io.readers.text import Dialect, Lines, open_text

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


def read_ply(request: Request, is_text: bool) -> Particles:
    request.allow("PLY")
    with open_text(request.path) if is_text else request.path.open(encoding="latin-1", newline="") as stream:
        lines = Lines(stream)
        order, elements, offset = _ply_header(lines)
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
        axes, mass = ["x", "y", *["z"] * ("z" in names)], ["mass"] * ("mass" in names)
        wanted = [find_name(each, names) for each in (*axes, *mass, *request.fields)]
        if order:
            require_size(request.path, offset + count * record.itemsize)
            own = request.own_rows(count)
            records = read_records(request.path, offset, record, own.start, own.stop)
            rows = np.column_stack([records[each] for each in wanted])
        else:
            rows = lines.own_rows(request, count, len(names), [names.index(each) for each in wanted])
    return particles_from(named_columns(rows, len(axes), ["masses"] * len(mass) + list(request.fields)), "PLY")


def is_obj(head: list[str]) -> bool:
    return any(line.split()[:1] == ["v"] and Dialect().number(line.split()[-1]) is not None for line in head)


def read_obj(request: Request) -> Particles:
    request.allow("OBJ")
    for field in request.fields:
        find_name(field, [])
    parts, done, size, comm = [np.empty((0, 3))], 0, request.path.stat().st_size, request.comm
    with open_text(request.path) as stream:
        number = 1
        while lines := stream.readlines(1 << 21):
            if min(done * comm.size // size, comm.size - 1) == comm.rank:
                # Other lines become empty ones, which keeps the numbering; weights and colors are cut off.
                rows = [
                    " ".join(words[1:4] or "?") + "\n" if (words := line.split())[:1] == ["v"] else "\n"
                    for line in lines
                ]
                parts.append(Dialect().parse(rows, number, 3, range(3)))
            number, done = number + len(lines), done + sum(map(len, lines))
    return particles_from({"positions": np.concatenate(parts)}, "OBJ")
