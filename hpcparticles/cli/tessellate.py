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
    parser.add_argument("--shapes", action="store_true", help="write each cell's vertices and faces too")
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, .csv, .xyz, .dump, .vtp, .vtu, or a picture: .png, .svg or .pdf")


def _tessellate(session: Session, particles: hp.Particles) -> hp.Tessellation:
    options, comm, dims = session.options, session.comm, particles.positions.shape[1]
    require_space(comm, options.output, particles.total * (1800 if options.shapes else 360))
    settings = {
        name: getattr(options, name) for name in ("origin", "radii", "min_face", "min_edge", "shapes", "lattice")
    }
    settings["shapes"] |= options.output.suffix.lower() == ".vtu"
    if options.lattice and len(options.lattice) == dims**2:
        settings["lattice"] = np.reshape(options.lattice, (dims, dims))
    cells = hp.tessellate(particles, **settings, **session.domain(particles), **session.running)
    session.note_box(cells)
    in_box = abs(np.linalg.det(np.diag(cells.box[1] - cells.box[0]) if cells.lattice is None else cells.lattice))
    session.summary["volume" if dims == 3 else "area"] = (
        f"{comm.sum(float(cells.volumes.sum())):.12g} in cells, {in_box:.12g} in the box"
    )
    session.summary["faces" if dims == 3 else "edges"] = (
        f"{comm.sum(len(cells.neighbor_ids)) / particles.total:.2f} a cell"
    )
    return cells


def run(world: Comm | None, options: argparse.Namespace) -> None:
    fields = ["type"] if isinstance(options.radii, dict) else [options.radii] if isinstance(options.radii, str) else []
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        if options.frames is None:
            return session.save(_tessellate(session, session.read(fields)))
        for name in ("frame", "png", "types", "dataset", "columns"):
            if getattr(options, name) is not None:
                raise InputError(f"--frames does not go with --{name}")

        def each_frame() -> Iterator[hp.Tessellation]:
            for count, particles in enumerate(
                hp.read_frames(options.input, options.frames, fields=fields, comm=world), 1
            ):
                session.summary["input"] = (
                    f"{options.input}: {particles.format}, {count} frames; the figures are the last one's"
                )
                yield _tessellate(session, session.with_unit_flags(particles))

        hp.save_frames(each_frame(), options.output, comm=world)
