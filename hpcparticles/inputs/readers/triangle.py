"""The .node files of Triangle and TetGen."""

from __future__ import annotations

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.readers.lines import Lines
from hpcparticles.inputs.readers.request import ReadRequest, find_name, joined, particles_from
from hpcparticles.inputs.readers.text import REAL, WHOLE, Dialect, Layout


def _counts(fields: list[str]) -> list[int] | None:
    """Of nodes, dimensions, attributes and markers."""
    counts = [int(field) for field in fields if field.isdecimal()]
    valid = len(counts) == len(fields) == 4 and counts[0] and counts[1] in (2, 3) and counts[3] <= 1
    return counts if valid else None


def is_node_file(head: list[str]) -> bool:
    rows = [fields for line in head[:200] if (fields := Dialect().split(line))][:3]
    counts = _counts(rows[0]) if len(rows) > 1 else None
    numbers = [row[0] for row in rows[1:]]
    return (
        counts is not None
        and counts[0] > 1
        and (len(rows[1]) == 1 + sum(counts[1:]) or len(rows) == 2)
        and numbers in (["0", "1"], ["1", "2"], ["0"], ["1"])
    )


def read_node_file(request: ReadRequest) -> Particles:
    request.allow("a .node file", "columns")
    with Lines(request.path) as lines:
        while not (fields := Dialect().split(lines.next())):
            pass
        count, dims, attributes, markers = map(int, fields)
        names = ["id", *"xyz"[:dims], *(f"attribute:{number}" for number in range(attributes)), *["marker"] * markers]

        def place(name: str) -> int:
            return (
                int(name) - 1
                if name.isdecimal() and 0 < int(name) <= len(names)
                else names.index(find_name(name, names))
            )

        chosen = [place(name) for name in request.columns or "xyz"[:dims]]
        others = {"ids": (0, WHOLE)} | ({"masses": (chosen[3], REAL)} if chosen[3:] else {})
        layout = Layout(len(names), chosen[:3], others | {name: (place(name), REAL) for name in request.fields})
        parts = [Dialect().parse(rows, first, layout) for first, rows, _ in lines.own_chunks(request.comm)]
    columns = joined([Dialect().parse([], 1, layout), *parts])
    if (total := request.comm.sum(len(columns["ids"]))) != count:
        raise InputError(f"the file is truncated or damaged: its first line counts {count} nodes, and it has {total}")
    return particles_from(columns, "Triangle or TetGen nodes")
