"""Finds each particle's Voronoi cell: its volume, its neighbors and the areas of its faces."""

from __future__ import annotations

import argparse

from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.io.output import require_space
from hpcparticles.io.results import global_offsets, write_result
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.voronoi.tessellation import tessellate

EXAMPLE = "hpcparticles tessellate halo.h5 -o cells.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument("--shapes", action="store_true", help="write each cell's vertices and faces too")
    shared.add_common(parser, "the HDF5 file to write")


def run(comm: Communicator, options: argparse.Namespace) -> None:
    with Session.open(comm, options, [options.output], [options.input]) as session:
        particles, domain = session.read()
        require_space(comm, options.output, particles.total * (1700 if options.shapes else 290))
        cells = tessellate(particles.positions, shapes=options.shapes, comm=session.driver, **domain)
        session.note_box(cells.box)
        datasets = {
            "positions": particles.positions,
            "volumes": cells.volumes,
            "neighbors/offsets": global_offsets(comm, cells.neighbor_offsets),
            "neighbors/ids": cells.neighbor_ids,
            "neighbors/areas": cells.neighbor_areas,
        }
        if particles.masses is not None:
            datasets["masses"] = particles.masses
        if options.shapes:
            datasets |= {
                "vertices/offsets": global_offsets(comm, cells.vertex_offsets),
                "vertices/points": cells.vertices,
            }
            datasets |= {
                "faces/offsets": global_offsets(comm, cells.face_offsets),
                "faces/vertices": cells.face_vertices,
            }
        with session.driver.phase("write"):
            write_result(comm, options.output, "tessellate", session.parameters, datasets)
        in_cells, in_box = comm.sum(float(cells.volumes.sum())), (cells.box[1] - cells.box[0]).prod()
        session.summary["volume"] = f"{in_cells:.12g} in cells, {in_box:.12g} in the box"
        session.summary["faces"] = f"{comm.sum(len(cells.neighbor_ids)) / particles.total:.2f} a cell"
