"""Estimates the density of particles on a grid, in a slice, or projected to an image."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any, cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import mapping
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.inputs.plane import may_be_flat
from hpcparticles.jobs.density.framing import USUAL_LAYERS, USUAL_PIXELS, map_shape_of
from hpcparticles.outputs.formats import PICTURE_SUFFIXES
from hpcparticles.outputs.output import require_space
from hpcparticles.plots.memory import Picture

EXAMPLE = "hpcparticles density halo.h5 --grid 256 --project z -o density.h5 --png density.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    shared.add_series(parser)
    mapping.add_grid(parser, f"{USUAL_PIXELS} for an image")
    parser.add_argument(
        "--project",
        type=mapping.direction,
        nargs="?",
        const=True,
        metavar="SIGHT",
        help="sum along x, y, z or a direction A,B,C; a view also takes face-on, edge-on, along-spin and across-spin",
    )
    mapping.add_slice(parser, nargs="?", const=True)
    parser.add_argument(
        "--like",
        type=Path,
        metavar="FILE",
        help="repeat that result's center, axes, width, depth and grid; --slice or --project alone keeps its direction",
    )
    parser.add_argument(
        "--window", type=shared.lengths, metavar="X0,Y0,Z0,X1,Y1,Z1", help="the part of the box that the grid spans"
    )
    parser.add_argument(
        "--profile",
        choices=("x", "y", "z"),
        help=f"the density in --grid layers along this axis (default {USUAL_LAYERS}, by ngp), averaged over --frames",
    )
    parser.add_argument("--by", metavar="NAME", help="also give the density of each type, element or value of a field")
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
    shared.add_common(parser, "the HDF5 file to write, .fits, .vti, .csv, or a picture: .png, .svg or .pdf")


def settings_of(options: argparse.Namespace, world: Comm | None = None) -> dict[str, Any]:
    """The keywords of `estimate_density` that come from flags of its own."""
    settings = mapping.estimator_settings(options) | {"grid": mapping.grid_of(options)}
    settings |= {name: getattr(options, name) for name in ("slice", "window", "center", "profile", "by")}
    return settings | {"like": options.like and hp.load(options.like, comm=world)}


def run(world: Comm | None, options: argparse.Namespace) -> None:
    if options.profile:
        _run_profile(world, options)
        return
    if shared.asks_for_series(options):
        from hpcparticles.cli import movies

        movies.run(world, options, settings_of(options, world))
        return
    outputs = [options.output, options.png, checkpoint_path(options)]
    with Session.open(world, options, outputs, list(filter(None, [options.input, options.like]))) as session:
        settings = settings_of(options, world)
        particles = (
            session.read(mapping.needed_fields(options)) if options.by == "element" else mapping.open_input(session)
        )
        header = particles.header if isinstance(particles, hp.ParticleFile) else particles
        shape = map_shape_of(settings, may_be_flat(header))
        maps = len(options.weight + options.mean)
        if options.output.suffix not in PICTURE_SUFFIXES:
            require_space(session.comm, options.output, (maps + 1 if maps > 1 else 1) * 8.0 * math.prod(shape))
        checkpoint = session.checkpoint()
        settings |= session.bounds(Picture(1 + maps, max(shape))) | session.domain(particles) | session.running
        result = hp.estimate_density(particles, checkpoint=checkpoint, **settings)
        del particles, header
        session.save(result)
        checkpoint.discard()
        _summarize(session, result)


def _run_profile(world: Comm | None, options: argparse.Namespace) -> None:
    from hpcparticles.cli.density_profile import mean_profile

    for name in ("turn", "fps", "checkpoint", "resume"):
        if getattr(options, name):
            raise InputError(f"--{name} does not go with --profile")
    if options.further_inputs:
        raise InputError("--profile takes one file; to average over a trajectory, give --frames")
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        settings = settings_of(options, world) | session.bounds(Picture(1, 1)) | session.running
        require_space(session.comm, options.output, 8.0 * math.prod(options.grid or [USUAL_LAYERS]))
        result = mean_profile(session, mapping.needed_fields(options), settings)
        session.save(result)
        _summarize(session, result)


def _summarize(session: Session, result: hp.Density) -> None:
    options, summary, recorded = session.options, session.summary, result.parameters
    is_slice = "slice" in recorded
    shape = " × ".join(map(str, result.shape if is_slice else cast(np.ndarray, recorded["grid"])))
    how = f"{shape} by {recorded['method']}"
    if (sight := recorded.get("slice", recorded.get("project"))) is not None:
        along = sight if isinstance(sight, str) else np.round(cast(np.ndarray, sight), 6).tolist()
        how += f", sliced across {along}" if is_slice else f", projected along {along}"
    summary["grid"] = how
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
    if not is_slice:
        summary[f"{deposited} out"] = f"{result.mass_out:.12g}"
