"""Finds the friends-of-friends groups of a snapshot, with their peaks, velocities, radii and masses."""

from __future__ import annotations

import argparse

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.outputs.output import require_space
from hpcparticles.plots.memory import Picture

EXAMPLE = "hpcparticles halos halo.h5 --linking-length 0.02 -o halos.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--linking-length", metavar="L", help="such as 0.2 or 200ckpc/h; by default 0.2 mean spacings of a periodic box"
    )
    parser.add_argument("--min-members", type=shared.count, default=20, metavar="N", help="of a group (default 20)")
    parser.add_argument(
        "--linked-types",
        type=lambda text: text.split(","),
        metavar="T,…",
        help="by number or name; the others are attached. By default a snapshot's dark matter",
    )
    parser.add_argument(
        "--peaks", action=argparse.BooleanOptionalAction, default=True, help="find peaks and radii, or groups alone"
    )
    shared.add_picture(parser)
    shared.add_memory(parser)
    shared.add_common(parser, "the HDF5 file to write, a .csv table, or the mass function: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        particles = session.open_input()
        if options.output.suffix.lower() in (".h5", ".hdf5"):
            require_space(session.comm, options.output, 8 * particles.total)  # for the labels
        settings = {name: getattr(options, name) for name in ("linking_length", "min_members", "linked_types", "peaks")}
        settings |= session.bounds(Picture()) | session.domain(particles) | session.running
        result = hp.find_halos(particles, **settings)
        session.note_box(result)
        session.save(result)
        session.summary["linking length"] = f"{result.parameters['linking_length']:.6g}"
        if isinstance(linked := result.parameters["linked_types"], tuple):
            session.summary["linked types"] = f"{', '.join(map(str, linked))}; the others are attached"
        session.summary["halos"] = result._summary()
