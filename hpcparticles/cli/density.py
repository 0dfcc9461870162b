"""Estimates the density of particles on a grid, or projects it to an image."""

from __future__ import annotations

import argparse
from typing import cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.density.estimators.adaptive import KERNELS
from hpcparticles.density.estimators.choice import DEFAULT_NEIGHBORS, METHODS, Recipe
from hpcparticles.density.quantities import names_a_field
from hpcparticles.density.request import checked_grid, grid_need
from hpcparticles.hints import Comm
from hpcparticles.io.output import require_space

EXAMPLE = "hpcparticles density halo.h5 --grid 256 --project z -o density.h5 --png density.png"
_KEYWORDS = ("method", "project", "window", "center", "width", "depth", "up", "neighbors", "kernel", "units")


def _direction(text: str) -> str | list[float]:
    return shared.numbers(text) if "," in text else text.lower()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--grid", type=shared.whole_numbers, required=True, metavar="N|NX,NY,NZ", help="cells along each axis"
    )
    parser.add_argument(
        "--project", type=_direction, metavar="x|y|z|A,B,C|face-on|edge-on", help="sum along an axis or any direction"
    )
    parser.add_argument(
        "--window", type=shared.numbers, metavar="X0,Y0,Z0,X1,Y1,Z1", help="the part of the box that the grid spans"
    )
    parser.add_argument(
        "--weight",
        action="append",
        default=[],
        metavar="NAME",
        help="deposit this value in place of the mass; may be repeated",
    )
    parser.add_argument(
        "--mean",
        action="append",
        default=[],
        metavar="NAME",
        help="give this value's mass-weighted mean; may be repeated",
    )
    parser.add_argument("--units", metavar="UNIT", help="give physical values, such as Msun/pc**2")
    shared.add_units(parser)

    view = parser.add_argument_group("a view", "Lengths are in the file's units, or physical, as in 50kpc.")
    view.add_argument("--width", metavar="W", help="of the square; it turns the view on")
    view.add_argument("--center", metavar="X,Y,Z|densest", help="by default the middle of the box")
    view.add_argument("--depth", metavar="D", help="along the line of sight; by default the width")
    view.add_argument("--up", type=_direction, metavar="A,B,C", help="by default z, or y for a view along z")

    estimator = parser.add_argument_group("the estimator")
    estimator.add_argument("--method", choices=METHODS, default="tess", help="default tess")
    estimator.add_argument(
        "--neighbors", type=int, metavar="T", help=f"in a window of sph or acic (default {DEFAULT_NEIGHBORS})"
    )
    estimator.add_argument(
        "--kernel", choices=KERNELS, default="gaussian", help="of sph; cubic is Gadget's, and projects fast"
    )
    estimator.add_argument(
        "--smoothing",
        nargs="?",
        const="file",
        metavar="file|NAME|LENGTH",
        help="the reach of the kernel: the snapshot's own, a value of the file, or one length",
    )
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        grid, names = options.grid[0] if len(options.grid) == 1 else options.grid, options.weight + options.mean
        smoothing = "smoothing" if options.smoothing == "file" else options.smoothing
        Recipe(options.method, options.neighbors, options.kernel, smoothing is not None)
        if options.width is None and options.project not in ("face-on", "edge-on"):
            shape = checked_grid(session.driver, grid, options.project, None, max(len(names), 1))
            require_space(
                session.comm,
                options.output,
                grid_need(session.driver, shape, options.project, None, max(len(names), 1)).lasting,
            )
        named_lengths = [smoothing] if names_a_field(smoothing) else []
        particles = session.read(names + named_lengths, ids=False)
        settings = {name: getattr(options, name) for name in _KEYWORDS}
        for role in ("weight", "mean"):
            chosen = getattr(options, role)
            settings[role] = None if not chosen else chosen[0] if len(names) == 1 else chosen
        result = hp.estimate_density(
            particles, grid, smoothing=smoothing, **settings, **session.domain(particles), **session.running
        )
        del particles
        session.note_box(result.box, result)
        session.save(result)
        _summarize(session, result)


def _summarize(session: Session, result: hp.Density) -> None:
    options, summary = session.options, session.summary
    projection = f", projected along {options.project}" if options.project else ""
    summary["grid"] = (
        f"{' × '.join(map(str, cast(np.ndarray, result.parameters['grid'])))} by {options.method}{projection}"
    )
    if result.center is not None:
        summary["center"] = ", ".join(f"{value:.9g}" for value in result.center)
    if result.length_unit:
        summary["units"] = ", ".join(filter(None, [result.length_unit, result.mass_unit]))
    deposited = result.parameters.get("weight", "mass")
    summary |= {f"{deposited} in": f"{result.mass_in:.12g}", f"{deposited} out": f"{result.mass_out:.12g}"}
