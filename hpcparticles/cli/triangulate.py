"""Finds the Delaunay triangulation of points in space or in the plane."""

from __future__ import annotations

import argparse

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.jobs.triangulate.triangulation import SIMPLICES_PER_POINT
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles triangulate halo.h5 -o simplices.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, a .csv table, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        particles = session.read(ids=False)
        dims = particles.positions.shape[1]
        simplex_bytes = 8 * (dims + 1) * SIMPLICES_PER_POINT[dims]
        require_space(session.comm, options.output, int(particles.total * (simplex_bytes + 8 * dims)))
        result = hp.triangulate(particles, **session.domain(particles), **session.running)
        session.note_box(result)
        session.save(result)
        session.summary["simplices"] = session.comm.sum(len(result.simplices))
