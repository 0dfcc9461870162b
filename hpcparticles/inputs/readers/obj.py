"""The vertices of OBJ files."""

from __future__ import annotations

from hpcparticles.data.particles import Particles
from hpcparticles.inputs.readers.lines import Lines
from hpcparticles.inputs.readers.request import ReadRequest, find_name, joined, particles_from
from hpcparticles.inputs.readers.text import Dialect, Layout


def is_obj(head: list[str]) -> bool:
    return any(line.split()[:1] == ["v"] and Dialect().number(line.split()[-1]) is not None for line in head)


def read_obj(request: ReadRequest) -> Particles:
    request.allow("OBJ")
    for field in request.fields:
        find_name(field, [])
    layout = Layout(3, range(3), {})
    parts = [Dialect().parse([], 1, layout)]
    with Lines(request.path) as text:
        for number, lines, _ in text.own_chunks(request.comm):
            # Other lines become empty ones, which keeps the numbering; weights and colors are cut off.
            rows = [
                " ".join(words[1:4] or "?") + "\n" if (words := line.split())[:1] == ["v"] else "\n" for line in lines
            ]
            parts.append(Dialect().parse(rows, number, layout))
    return particles_from(joined(parts), "OBJ")
