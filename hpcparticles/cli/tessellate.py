"""Finds each particle's Voronoi or radical cell: its volume, surface, centroid, index, neighbors and faces."""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.result import Table
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.outputs.output import require_space
from hpcparticles.outputs.tables import write_table
from hpcparticles.parallel.communicator import Communicator

EXAMPLE = "hpcparticles tessellate halo.h5 -o cells.h5"
_BYTES_WITHOUT_FACES, _BYTES_WITH_FACES, _BYTES_WITH_SHAPES = 40, 360, 1800  # of a usual cell in a file
_BYTES_OF_COUNTS = 100_000  # a liquid has some thousands of indices
_OWN_COLUMNS = ("type", "element", "frame")


def _radii(text: str) -> str | float | dict[str, float]:
    try:
        if "=" in text:
            return {kind.strip(): float(radius) for kind, radius in (pair.split("=") for pair in text.split(","))}
        return float(text) if "." in text and text[0] in "-+.0123456789" else text
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a column's name, or a list such as Cu=1.28,Zr=1.6") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--lattice",
        type=shared.numbers,
        metavar="AX,AY,AZ,BX,…",
        help="the edges of a tilted box; by default the file's",
    )
    parser.add_argument("--origin", type=shared.numbers, metavar="X,Y,Z", help="the corner of that box")
    parser.add_argument(
        "--radii",
        type=_radii,
        metavar="NAME|TYPE=R,…",
        help="for radical cells: a column of the file, or one for each type",
    )
    parser.add_argument(
        "--min-face",
        default=0.0,
        metavar="AREA|SHARE",
        help="leave smaller faces out of the neighbors and the index; a share is such as 1%%",
    )
    parser.add_argument("--min-edge", default=0.0, metavar="LENGTH", help="leave shorter edges out of the index")
    parser.add_argument(
        "--field", action="append", default=[], metavar="NAME", help="a value of the file to keep; may be repeated"
    )
    parser.add_argument(
        "--count-indices", action="store_true", help="write a .csv of how many cells of all frames have each index"
    )
    parser.add_argument(
        "--by",
        action="append",
        default=[],
        metavar="type|element|frame|NAME",
        help="count those apart; may be repeated",
    )
    shared.add_frames(parser)
    parser.add_argument("--no-faces", dest="faces", action="store_false", help="find only the volumes, which is faster")
    parser.add_argument("--shapes", action="store_true", help="write each cell's vertices and faces too")
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, .csv, .xyz, .dump, .vtp, .vtu, or a picture: .png, .svg or .pdf")


def _tessellate(session: Session, particles: hp.Particles) -> hp.Tessellation:
    options, dims = session.options, particles.positions.shape[1]
    shapes = options.shapes or options.output.suffix.lower() == ".vtu"
    cell_bytes = _BYTES_WITH_FACES if options.faces else _BYTES_WITHOUT_FACES
    cell_bytes = (_BYTES_WITH_SHAPES if shapes else cell_bytes) + 8 * len(particles.fields)
    require_space(
        session.comm, options.output, _BYTES_OF_COUNTS if options.count_indices else particles.total * cell_bytes
    )
    lattice = options.lattice
    if lattice and len(lattice) == dims**2:
        lattice = np.reshape(lattice, (dims, dims))
    settings = {name: getattr(options, name) for name in ("origin", "radii", "min_face", "min_edge", "faces")}
    cells = hp.tessellate(
        particles, lattice=lattice, shapes=shapes, **settings, **session.domain(particles), **session.running
    )
    _summarize(session, cells, particles.total)
    return cells


def _summarize(session: Session, cells: hp.Tessellation, count: int) -> None:
    lo, hi = cells.box
    volume, faces = ("volume", "faces") if len(lo) == 3 else ("area", "edges")
    in_cells = session.comm.sum(float(cells.volumes.sum()))
    in_box = abs(np.linalg.det(np.diag(hi - lo) if cells.lattice is None else cells.lattice))
    session.note_box(cells)
    session.summary[volume] = f"{in_cells:.12g} in cells, {in_box:.12g} in the box"
    if cells.neighbor_ids is not None:
        session.summary[faces] = f"{session.comm.sum(len(cells.neighbor_ids)) / count:.2f} a cell"


def _fields_for(radii: object) -> list[str]:
    if isinstance(radii, dict):
        return ["type"]
    return [radii] if isinstance(radii, str) else []


class _IndexTable(NamedTuple):
    """As much of a result as a table needs."""

    counts: Counter[tuple[Any, ...]]
    by: list[str]

    def _table(self, comm: Communicator) -> Table:
        """The most common first, within each group. A share is of the group's cells."""
        width, totals = len(self.by), Counter[tuple[Any, ...]]()
        for key, count in self.counts.items():
            totals[key[:width]] += count
        keys = sorted(self.counts, key=lambda key: (key[:width], -self.counts[key], key))
        rows = [(*key, self.counts[key], self.counts[key] / totals[key[:width]]) for key in keys]
        names = [*self.by, *(f"n{3 + column}" for column in range(len(keys[0]) - width)), "count", "share"]
        return {name: np.array(column)[comm.share(len(rows))] for name, column in zip(names, zip(*rows))}


def _count_indices(session: Session, frames: Iterable[hp.Tessellation]) -> None:
    options, counts = session.options, Counter[tuple[Any, ...]]()
    for cells in frames:
        counts += cells.count_indices(options.by, comm=session.world)
    session.summary["indices"] = f"{len(counts)} kinds among {counts.total()} cells"
    with session.writing() as files:
        write_table(files, options.output, cast(hp.Tessellation, _IndexTable(counts, options.by)))


def run(world: Comm | None, options: argparse.Namespace) -> None:
    fields = [*_fields_for(options.radii), *(name for names in options.field for name in names.split(","))]
    fields += [name for name in options.by if name not in _OWN_COLUMNS]
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        frames = (_tessellate(session, each) for each in session.frames(list(dict.fromkeys(fields))))
        if not options.count_indices:
            if options.by:
                raise InputError("--by goes with --count-indices")
            session.save_frames(frames)
            return
        if options.output.suffix.lower() != ".csv" or options.png or options.shapes or options.field:
            raise InputError("--count-indices writes a .csv, and does not go with --png, --shapes or --field")
        _count_indices(session, frames)
