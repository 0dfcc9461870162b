"""Places even nodes inside a closed surface or rings, or on a surface, for RBF-FD."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.inputs.readers.surfaces import read_outline
from hpcparticles.jobs.nodes.request import SPHERE
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles nodes sphere --spacing 0.05 -o nodes.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "domain", help="an STL, OBJ, PLY or OFF file; text with x and y, and an empty line between rings; or sphere"
    )
    parser.add_argument(
        "--spacing", type=float, required=True, metavar="H", help="the usual distance from a node to its nearest"
    )
    parser.add_argument(
        "--interior", action=argparse.BooleanOptionalAction, default=True, help="fill the shape, or only its boundary"
    )
    shared.add_seed(parser)
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, a .csv table, .vtp for ParaView, .xyz, or a picture")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    inputs = [] if options.domain == SPHERE else [Path(options.domain)]
    with Session.open(world, options, [options.output, options.png], inputs) as session:
        domain = read_outline(inputs[0]) if inputs else SPHERE
        require_space(session.comm, options.output, 0)  # the job alone can count the nodes
        nodes = hp.place_nodes(domain, options.spacing, interior=options.interior, seed=options.seed, **session.running)
        if inputs:
            nodes.parameters["input"] = options.domain
        session.save(nodes)
        on_boundary = session.comm.sum(int(np.count_nonzero(nodes.boundary >= 0)))
        patches = session.comm.max(int(nodes.boundary.max(initial=-1))) + 1
        session.summary |= {"nodes": f"{nodes.total}, with {on_boundary} on the boundary", "patches": str(patches)}
