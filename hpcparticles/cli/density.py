"""Estimates the density of particles on a grid, or projects it to an image."""

from __future__ import annotations

import argparse
from typing import cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import mapping
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.data.types import Comm
from hpcparticles.jobs.density.request import GridOptions
from hpcparticles.jobs.density.views.camera import FOUND_SIGHTS
from hpcparticles.outputs.formats import PICTURE_SUFFIXES
from hpcparticles.outputs.output import require_space
from hpcparticles.plots.memory import Picture

EXAMPLE = "hpcparticles density halo.h5 --grid 256 --project z -o density.h5 --png density.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    mapping.add_grid(parser)
    parser.add_argument(
        "--project",
        type=mapping.direction,
        metavar="SIGHT",
        help="sum along x, y, z or a direction A,B,C; a view also takes face-on, edge-on, along-spin and across-spin",
    )
    parser.add_argument(
        "--window", type=shared.lengths, metavar="X0,Y0,Z0,X1,Y1,Z1", help="the part of the box that the grid spans"
    )
    mapping.add_quantities(parser)
    view = parser.add_argument_group("a view", "Lengths are in the file's units, or physical, as in 50kpc.")
    view.add_argument("--width", metavar="W", help="of the square; it makes the result a view")
    view.add_argument("--center", metavar="X,Y,Z|densest", help="by default the middle of the box")
    view.add_argument("--depth", metavar="D", help="along the line of sight; by default the width")
    view.add_argument("--up", type=mapping.direction, metavar="A,B,C", help="by default z, or y for a view along z")

    mapping.add_estimator(parser)
    shared.add_picture(parser)
    shared.add_memory(parser)
    shared.add_checkpoints(parser)
    shared.add_common(parser, "the HDF5 file to write, .fits, .vti, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    outputs = [options.output, options.png, checkpoint_path(options)]
    with Session.open(world, options, outputs, [options.input]) as session:
        settings = mapping.estimator_settings(options) | {"window": options.window, "center": options.center}
        _require_space(session)
        particles = session.open_input(mapping.needed_fields(options))
        checkpoint = session.checkpoint()
        picture = Picture(1 + len(options.weight + options.mean), int(np.max(mapping.grid_of(options))))
        settings |= session.bounds(picture) | session.domain(particles) | session.running
        result = hp.estimate_density(particles, mapping.grid_of(options), checkpoint=checkpoint, **settings)
        del particles
        session.save(result)
        checkpoint.discard()
        _summarize(session, result)


def _require_space(session: Session) -> None:
    """For a grid over the box or a window, whose size is known before the input is opened."""
    options = session.options
    is_view = options.width is not None or str(options.project) in FOUND_SIGHTS
    if not is_view and options.output.suffix not in PICTURE_SUFFIXES:
        maps = max(len(options.weight + options.mean), 1)
        grid = GridOptions.of(mapping.grid_of(options), options.project, None, None)
        require_space(session.comm, options.output, maps * grid.map_bytes)


def _summarize(session: Session, result: hp.Density) -> None:
    options, summary = session.options, session.summary
    shape = " × ".join(map(str, cast(np.ndarray, result.parameters["grid"])))
    projection = f", projected along {options.project}" if options.project else ""
    summary["grid"] = f"{shape} by {result.parameters['method']}{projection}"
    unit = mapping.printed_length_unit(options, result)
    session.note_box(result, unit)
    if result.center is not None:
        summary["center"] = ",".join(f"{value:.12g}{unit}" for value in result.center)
    if result.length_unit:
        summary["units"] = ", ".join(filter(None, [result.length_unit, result.mass_unit]))
    deposited = result.parameters.get("weight", "mass")
    if np.isnan(result.mass_in):
        summary[f"{deposited} in"] = "not read, since the file's index spared that"
    else:
        summary[f"{deposited} in"] = f"{result.mass_in:.12g}"
    summary[f"{deposited} out"] = f"{result.mass_out:.12g}"
