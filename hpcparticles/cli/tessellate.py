"""Finds each particle's Voronoi cell: its volume, its neighbors and the areas of its faces."""

from __future__ import annotations

import argparse

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.hints import Comm
from hpcparticles.io.output import require_space

EXAMPLE = "hpcparticles tessellate halo.h5 -o cells.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument("--shapes", action="store_true", help="write each cell's vertices and faces too")
    shared.add_common(parser, "the HDF5 file to write, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output], [options.input]) as session:
        particles, comm = session.read(), session.comm
        require_space(comm, options.output, particles.total * (1700 if options.shapes else 290))
        cells = hp.tessellate(particles, shapes=options.shapes, **session.domain(particles), **session.running)
        session.note_box(cells.box, cells)
        session.save(cells)
        in_cells, in_box = comm.sum(float(cells.volumes.sum())), (cells.box[1] - cells.box[0]).prod()
        session.summary["volume"] = f"{in_cells:.12g} in cells, {in_box:.12g} in the box"
        session.summary["faces"] = f"{comm.sum(len(cells.neighbor_ids)) / particles.total:.2f} a cell"
