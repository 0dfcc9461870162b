"""Finds the density, and the means of fields, in shells or rings about many centers."""

from __future__ import annotations

import argparse
from pathlib import Path

import hpcparticles as hp
from hpcparticles.cli import mapping
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.cli.stamps import add_halo_choice, center_count, open_centers, require_space_for_rows
from hpcparticles.data.types import Comm
from hpcparticles.jobs.profiles.request import USUAL_EDGES, edges_in
from hpcparticles.plots.memory import Picture

EXAMPLE = "hpcparticles profiles halo.h5 --centers halos.h5 --edges 0.02:1:12 -o profiles.csv"
_KEYWORDS = ("edges", "project", "depth", "scale", "min_mass", "units")
_NUMBERS_PER_SHELL = 3  # in an HDF5 file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument("--centers", required=True, type=Path, metavar="FILE", help="a halo catalog, or a table")
    parser.add_argument(
        "--edges",
        metavar="R0,R1,…|INNER:OUTER:SHELLS",
        help=f"such as 10kpc:2Mpc:12; with a scale, multiples of it, and by default {USUAL_EDGES}",
    )
    parser.add_argument("--scale", metavar="RADIUS", help="of each halo of the catalog, such as R200")
    parser.add_argument(
        "--project", type=mapping.direction, metavar="SIGHT", help="rings about x, y, z or a direction A,B,C"
    )
    parser.add_argument("--depth", metavar="D", help="of the rings, such as 10Mpc or 4R200; by default the whole box")
    add_halo_choice(parser)
    parser.add_argument(
        "--mean", action="append", default=[], metavar="NAME", help="also give a mean, as for density; may be repeated"
    )
    parser.add_argument("--units", metavar="UNIT", help="give physical values, such as Msun/kpc**3")
    shared.add_picture(parser)
    parser.add_argument("--memory", metavar="SIZE", help="for each rank, such as 2GiB; by default what the node has")
    parser.set_defaults(scratch=None, weight=[], smoothing=None)
    shared.add_common(parser, "the HDF5 file to write, .csv, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output, options.png], [options.input, options.centers]) as session:
        particles = mapping.open_input(session)
        centers = open_centers(session, options.centers)
        shells = len(edges_in(options.edges or USUAL_EDGES, None if options.scale else particles.units or hp.Units()))
        columns = _NUMBERS_PER_SHELL + len(options.mean)
        require_space_for_rows(session, 8.0 * columns * shells * center_count(centers))
        settings = {name: getattr(options, name) for name in _KEYWORDS}
        settings |= session.domain(particles) | session.running
        memory = session.bounds(Picture(panels=1 + len(options.mean)))["memory"]
        result = hp.profiles(particles, centers, mean=options.mean or None, memory=memory, **settings)
        session.note_box(result, result.length_unit or "" if options.units else "")
        session.save(result)
        session.summary["profiles"] = result._summary()
        if result.units:
            session.summary["units"] = result.units
