"""The .node files of Triangle and TetGen."""

from __future__ import annotations

import itertools

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.request import ReadRequest, find_name, particles_from
from hpcparticles.inputs.readers.text_file import TextFile
from hpcparticles.inputs.readers.text_rows import REAL, WHOLE, Dialect, RowReader


def _cells(line: str) -> list[str]:
    return Dialect().split(line.partition("#")[0])


def is_node_file(head: list[str]) -> bool:
    """It starts with the numbers of nodes, dimensions, attributes and markers, and its rows are numbered."""
    rows = list(itertools.islice(filter(None, map(_cells, head)), 3))
    if len(rows) < 2 or len(rows[0]) != 4 or not all(cell.isdecimal() for cell in rows[0]):
        return False
    count, dims, attributes, markers = map(int, rows[0])
    is_as_wide = len(rows[1]) == 1 + dims + attributes + markers or len(rows) == 2
    is_numbered = [row[0] for row in rows[1:]] in (["0", "1"], ["1", "2"], ["0"], ["1"])
    return count > 1 and dims in (2, 3) and markers <= 1 and attributes < 10_000 and is_as_wide and is_numbered


def read_node_file(request: ReadRequest) -> Particles:
    request.allow("a .node file", "columns")
    with TextFile(request.path) as text:
        count, dims, attributes, markers = map(int, next(filter(None, map(_cells, iter(text.next, "")))))
        names = ["id", *"xyz"[:dims], *(f"attribute:{number}" for number in range(attributes))]
        if markers:
            names.append("marker")

        def place(name: str) -> int:
            is_number = name.isdecimal() and 0 < int(name) <= len(names)
            return int(name) - 1 if is_number else names.index(find_name(name, names))

        chosen = [place(name) for name in request.columns or "xyz"[:dims]]
        others = {"ids": (0, WHOLE)} | {name: (place(name), REAL) for name in request.fields}
        if chosen[3:]:
            others["masses"] = chosen[3], REAL
        reader = RowReader(request, len(names), chosen[:3], others)
        for lines, _ in text.own_blocks(request.comm):
            reader.add(lines)
    columns = reader.finish()
    if (total := request.comm.sum(len(columns["ids"]))) != count:
        raise InputError(f"the file is truncated or damaged: its first line counts {count} nodes, and it has {total}")
    return particles_from(columns, "Triangle or TetGen nodes")
