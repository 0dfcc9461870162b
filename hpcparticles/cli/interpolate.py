"""Interpolates values between scattered points, linearly on their Delaunay triangulation."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.jobs.interpolate.request import INTERPOLATION_METHODS, MISSING_RULES, grid_shape
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles interpolate halo.h5 --field mass --grid 32 -o values.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--field", action="append", metavar="NAME", help="a value of the file; may be repeated")
    what.add_argument(
        "--velocity", nargs="?", const="", metavar="VX,VY,VZ", help="these, with their divergence, vorticity and shear"
    )
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--at", type=Path, metavar="FILE", help="the points at which to give them")
    where.add_argument(
        "--grid", type=shared.whole_numbers, metavar="N|NX,NY,NZ", help="or the cells of a grid over the box"
    )
    parser.add_argument(
        "--window", type=shared.lengths, metavar="X0,Y0,Z0,X1,Y1,Z1", help="the part of the box that the grid spans"
    )
    parser.add_argument(
        "--missing", choices=MISSING_RULES, default="refuse", help="what to do about NaN in a field (default refuse)"
    )
    parser.add_argument("--method", choices=INTERPOLATION_METHODS, default="linear", help="default linear")
    parser.add_argument("--gradient", action="store_true", help="give the gradients too")
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, .csv, .vtp, .xyz, for a grid .fits or .vti, or a picture")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    inputs = [path for path in (options.input, options.at) if path]
    with Session.open(world, options, [options.output, options.png], inputs) as session:
        names = ",".join(options.field or [options.velocity or "vx,vy,vz"]).split(",")
        particles = session.read(names, ids=False)
        at = session.open_second("at", options.at)
        settings = {name: getattr(options, name) for name in ("grid", "window", "method", "missing", "gradient")}
        settings["flow"] = options.velocity is not None
        dims = particles.positions.shape[1]
        places = at.total if at else math.prod(grid_shape(options.grid, dims))
        columns = len(names) * (1 + dims if options.gradient or settings["flow"] else 1)
        require_space(session.comm, options.output, 8 * places * (columns + dims if at else columns))
        result = hp.interpolate(
            particles,
            names if len(names) > 1 else names[0],
            at,
            **settings,
            **session.domain(particles),
            **session.running,
        )
        session.note_box(result)
        session.save(result)
        first = next(iter(result._named().values()))
        count = session.comm.sum(first.size)
        outside = session.comm.sum(int(np.isnan(first).sum()))
        session.summary["values"] = (
            f"{', '.join([*names, *result.fields])} at {count} points, {outside} outside the hull"
        )
