"""Finds each node's k nearest nodes, renumbers the nodes, and solves for RBF-FD weights."""

from __future__ import annotations

import argparse

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.errors import InputError
from hpcparticles.hints import Comm
from hpcparticles.io.output import require_space
from hpcparticles.neighbors.nodes import SEARCHES
from hpcparticles.stencils.ordering import ORDERS
from hpcparticles.stencils.weights import DEFAULT_DEGREE, OPERATORS

EXAMPLE = "hpcparticles stencils halo.h5 -k 30 --order hilbert --operator laplacian -o stencils.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument("-k", type=int, required=True, help="nodes in a stencil, its center included")
    parser.add_argument("--order", choices=ORDERS, default="input", help="the new numbering (default input)")
    parser.add_argument(
        "--search", choices=SEARCHES, default="auto", help="a fixed grid or a k-d tree; the result is the same"
    )
    parser.add_argument(
        "--resolution", type=int, metavar="N", help="cells of the fixed grid along the box's longest side"
    )
    parser.add_argument(
        "--operator", choices=OPERATORS, action="append", default=[], help="find its weights; may be repeated"
    )
    parser.add_argument(
        "--degree", type=int, metavar="P", help=f"of the polynomials that weights reproduce (default {DEFAULT_DEGREE})"
    )
    parser.add_argument("--distances", action="store_true", help="write the distances too")
    shared.add_common(parser, "the HDF5 file to write, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    if options.degree is not None and not options.operator:
        raise InputError("--degree applies to weights, so it needs an --operator")
    with Session.open(world, options, [options.output], [options.input]) as session:
        particles = session.read()
        tables = 1 + options.distances + len(options.operator)
        require_space(
            session.comm, options.output, 8 * particles.total * (4 + tables * min(options.k, particles.total))
        )
        settings = {name: getattr(options, name) for name in ("k", "order", "search", "resolution")}
        if options.operator:
            settings["degree"] = DEFAULT_DEGREE if options.degree is None else options.degree
        wanted = {"operators": options.operator, "distances": options.distances, "bandwidth": True}
        result = hp.build_stencils(particles, **wanted, **settings, **session.domain(particles), **session.running)
        session.note_box(result.box, result)
        session.save(result)
        session.summary["stencils"] = ", ".join([f"{result.total} of {options.k} nodes", *result.operators])
        session.summary["bandwidth"] = "{} before, {} after, in {} order".format(*result.bandwidth or (), options.order)
