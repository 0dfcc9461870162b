"""Lists the neighbors of each particle, with their ids, distances and vectors."""

from __future__ import annotations

import argparse

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles neighbors halo.h5 -k 4 -o pairs.h5"
_PAIR_BYTES = 48
_VORONOI_FACES = 14


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    rule = parser.add_mutually_exclusive_group(required=True)
    rule.add_argument("--cutoff", metavar="LENGTH", help="all that are at most so far")
    rule.add_argument("-k", type=int, metavar="N", help="so many of the nearest")
    rule.add_argument("--voronoi", action="store_true", help="those whose cells share a face")
    parser.add_argument(
        "--min-face", default=0.0, metavar="AREA|SHARE", help="leave smaller faces out; a share is such as 1%%"
    )
    shared.add_frames(parser)
    shared.add_picture(parser)
    shared.add_common(
        parser, "the HDF5 file to write, a .csv with a row for each pair, or a picture: .png, .svg or .pdf"
    )


def _neighbors(session: Session, particles: hp.Particles) -> hp.Neighbors:
    options, comm = session.options, session.comm
    each = _VORONOI_FACES if options.voronoi else max(options.k or 1, 1)
    if options.cutoff:
        session.assumed.append("one neighbor for each particle, since only the search can count them")
    require_space(comm, options.output, particles.total * each * _PAIR_BYTES)
    settings = {name: getattr(options, name) for name in ("cutoff", "k", "voronoi", "min_face")}
    found = hp.neighbor_list(particles, **settings, **session.domain(particles), **session.running)
    pairs = comm.sum(len(found.indices))
    require_space(comm, options.output, pairs * _PAIR_BYTES)
    session.note_box(found)
    session.summary["neighbors"] = f"{pairs}, or {pairs / particles.total:.6g} for each particle"
    return found


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        session.save_frames(_neighbors(session, each) for each in session.frames())
