"""Estimates the density of particles on a grid, or projects it to an image."""

from __future__ import annotations

import argparse

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.density.estimate import DEFAULT_NEIGHBORS, METHODS, check_request, result_bytes
from hpcparticles.hints import Comm
from hpcparticles.io.output import require_space

EXAMPLE = "hpcparticles density halo.h5 --grid 256 --project z -o density.h5 --png density.png"


def _line_of_sight(text: str) -> str | list[float]:
    return shared.numbers(text) if "," in text else text.lower()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--grid", type=shared.whole_numbers, required=True, metavar="N|NX,NY,NZ", help="cells along each axis"
    )
    parser.add_argument("--method", choices=METHODS, default="tess", help="the estimator (default tess)")
    parser.add_argument(
        "--neighbors", type=int, metavar="T", help=f"in a window of sph or acic (default {DEFAULT_NEIGHBORS})"
    )
    parser.add_argument(
        "--project", type=_line_of_sight, metavar="x|y|z|A,B,C", help="sum along an axis or any direction"
    )
    parser.add_argument(
        "--window", type=shared.numbers, metavar="X0,Y0,Z0,X1,Y1,Z1", help="the part of the box that the grid spans"
    )
    parser.add_argument("--weight", metavar="NAME", help="deposit this value of the file in place of the mass")
    parser.add_argument("--mean", metavar="NAME", help="give the mass-weighted mean of this value")
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        driver, grid = session.driver, options.grid * 3 if len(options.grid) == 1 else options.grid
        values = {role: name for role in ("weight", "mean") if (name := getattr(options, role)) is not None}
        shape = check_request(
            driver, grid, options.method, options.project, options.neighbors, "weight" in values, "mean" in values
        )
        require_space(session.comm, options.output, result_bytes(shape, options.project))
        particles = session.read(list(values.values()), ids=False)
        settings = {name: getattr(options, name) for name in ("method", "project", "window", "neighbors")}
        settings |= {role: particles.fields[name] for role, name in values.items()}
        result = hp.estimate_density(particles, grid, **settings, **session.domain(particles), **session.running)
        result.parameters.update(values)
        del particles, settings
        session.note_box(result.box, result)
        session.save(result)
        projection = f", projected along {options.project}" if options.project else ""
        session.summary["grid"] = f"{' × '.join(map(str, grid))} by {options.method}{projection}"
        deposited = options.weight or "mass"
        session.summary |= {f"{deposited} in": f"{result.mass_in:.12g}", f"{deposited} out": f"{result.mass_out:.12g}"}
