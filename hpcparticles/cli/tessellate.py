"""Finds each particle's Voronoi or radical cell: its volume, surface, centroid, index, neighbors and faces."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles tessellate halo.h5 -o cells.h5"
_BYTES_WITHOUT_FACES, _BYTES_WITH_FACES, _BYTES_WITH_SHAPES = 40, 360, 1800  # of a usual cell in a file


def _radii(text: str) -> str | float | dict[str, float]:
    try:
        if "=" in text:
            return {kind.strip(): float(radius) for kind, radius in (pair.split("=") for pair in text.split(","))}
        return float(text) if "." in text and text[0] in "-+.0123456789" else text
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a column's name, or a list such as Cu=1.28,Zr=1.6") from None


def _frames(text: str) -> slice:
    parts = ["", ""] if text == "all" else text.split(":")
    try:
        if len(parts) in (2, 3):
            return slice(*(int(part) if part else None for part in parts))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not all, or a range such as 0:100:10")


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
    parser.add_argument(
        "--min-edge", type=float, default=0.0, metavar="LENGTH", help="leave shorter edges out of the index"
    )
    parser.add_argument(
        "--frames", type=_frames, metavar="all|START:STOP[:STEP]", help="into one .csv, or one numbered file each"
    )
    parser.add_argument("--no-faces", dest="faces", action="store_false", help="find only the volumes, which is faster")
    parser.add_argument("--shapes", action="store_true", help="write each cell's vertices and faces too")
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, .csv, .xyz, .dump, .vtp, .vtu, or a picture: .png, .svg or .pdf")


def _tessellate(session: Session, particles: hp.Particles) -> hp.Tessellation:
    options, dims = session.options, particles.positions.shape[1]
    shapes = options.shapes or options.output.suffix.lower() == ".vtu"
    cell_bytes = _BYTES_WITH_FACES if options.faces else _BYTES_WITHOUT_FACES
    require_space(session.comm, options.output, particles.total * (_BYTES_WITH_SHAPES if shapes else cell_bytes))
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


def _each_frame(session: Session, fields: list[str]) -> Iterator[hp.Tessellation]:
    options = session.options
    frames = hp.read_frames(options.input, options.frames, columns=options.columns, fields=fields, comm=session.world)
    for count, particles in enumerate(frames, 1):
        read = f"{options.input}: {particles.format}, {count} frames"
        session.summary["input"] = f"{read}; the figures are the last one's"
        yield _tessellate(session, session.with_unit_flags(particles))


def _fields_for(radii: object) -> list[str]:
    if isinstance(radii, dict):
        return ["type"]
    return [radii] if isinstance(radii, str) else []


def run(world: Comm | None, options: argparse.Namespace) -> None:
    fields = _fields_for(options.radii)
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        if options.frames is None:
            session.save(_tessellate(session, session.read(fields)))
            return
        for name in ("frame", "png", "types", "dataset"):
            if getattr(options, name) is not None:
                raise InputError(f"--frames does not go with --{name}")
        session.save_frames(_each_frame(session, fields))
