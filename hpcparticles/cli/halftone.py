"""Stipples an image with dots that repel each other and are drawn to its darkness."""

from __future__ import annotations

import argparse
import inspect
import re
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.inputs.images import ImageSlab
from hpcparticles.jobs.halftone.force_sum import SUMMATIONS
from hpcparticles.jobs.halftone.request import SCHEMES
from hpcparticles.jobs.halftone.tones import COLORS, ink_layers
from hpcparticles.memory.plan import require_memory
from hpcparticles.outputs import dots
from hpcparticles.outputs.output import require_space
from hpcparticles.parallel.restart import Checkpoints

EXAMPLE = "hpcparticles halftone photo.png --dots 5000 --width 200mm -o photo.svg"
_KEYWORDS = ["dots", "iterations", "seed", "step", "summation", "jitter", "color", "invert", "gamma", "cutoff"]
_KEYWORDS += ["page", "pen", "margin", "dot_size", "tour", "dither", "quality"]
_SAMPLE_STEP = 61  # a prime, so that it seldom divides a row
_PNG_PIXEL_BYTES = 12
_LARGEST_SCALE = 1e9  # keeps its square finite
_BYTES_PER_DOT = {".svg": 48, ".png": 4, ".csv": 24}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IMAGE", help="PNG, JPEG, TIFF or another common format")
    parser.add_argument("--dots", type=shared.count, metavar="M", help="by default one for each unit of darkness")
    defaults = ", ".join(f"{scheme.iterations} for {name}" for name, scheme in SCHEMES.items())
    parser.add_argument("--iterations", type=int, metavar="N", help=f"by default {defaults}")
    parser.add_argument("--step", choices=SCHEMES, default="momentum", help="plain is the paper's step")
    parser.add_argument("--summation", choices=SUMMATIONS, default="auto", help="of the forces between dots")
    parser.add_argument("--jitter", type=float, default=0, metavar="J", help="up to 1; breaks up hexagonal patches")
    parser.add_argument("--color", choices=COLORS, help="the inks; by default black alone")
    parser.add_argument("--invert", action="store_true", help="stipple the negative, for light ink on dark paper")
    parser.add_argument("--gamma", type=float, default=1, metavar="G", help="over 1 lightens the middle tones")
    parser.add_argument(
        "--cutoff", type=float, default=0, metavar="D", help="leave darkness under this blank, such as 0.05"
    )
    parser.add_argument(
        "--dot-size",
        type=lambda text: tuple(re.split("[,:]", text)),
        metavar="LEAST,GREATEST",
        help="diameters that grow with the darkness: in pixels, or such as 0.3mm,1mm with --page",
    )
    parser.add_argument("--tour", action="store_true", help="draw one line that never crosses itself")
    noise = parser.add_argument_group("blue noise for a density")
    noise.add_argument("--density", action="store_true", help="place --dots in proportion to the values, of any range")
    noise.add_argument("--periodic", action="store_true", help="make a tile that repeats")
    noise.add_argument("--progressive", action="store_true", help="the first n dots are spread evenly, for every n")
    plotter = parser.add_argument_group("pen plotters", "These decide the number of dots, which an SVG has as taps.")
    plotter.add_argument("--page", metavar="SIZE", help="A0 to A6, letter, tabloid, or such as 300x200mm")
    plotter.add_argument("--pen", metavar="LENGTH", help="the diameter of its dot, such as 0.5mm")
    plotter.add_argument("--margin", metavar="LENGTH", help="by default 10mm")
    plotter.add_argument("--pen-up", metavar="GCODE", help="lifts the pen (default G0 Z2); ; parts commands")
    plotter.add_argument("--pen-down", metavar="GCODE", help="lowers it (default G1 Z0 F1000)")
    plotter.add_argument("--feed", type=float, metavar="MM", help="a minute, between dots (default 3000)")
    parser.add_argument(
        "--dither", action="store_true", help="put the dots on the pixel grid; a PNG then has one bit a pixel"
    )
    parser.add_argument("--width", metavar="LENGTH", help="of an SVG, such as 200mm")
    parser.add_argument(
        "--scale", type=float, metavar="F", help="of a PNG, against the image; by default enough to show the dots"
    )
    parser.add_argument("--quality", action="store_true", help="measure the PSNR after a blur of 1, 2 and 3 pixels")
    shared.add_seed(parser)
    shared.add_checkpoints(parser)
    shared.add_picture(parser)
    shared.add_common(parser, "ending in .h5, .svg, .png, .csv, .vtp or .gcode")


def _rough_darkness(image: ImageSlab, options: argparse.Namespace) -> float:
    """Of this rank's rows, from a sample of their pixels."""
    sample = image.rows.reshape(1, -1, *image.shape[2:])[:, ::_SAMPLE_STEP]
    layers = ink_layers(ImageSlab(image.shape, sample), options.color, options.invert, options.gamma, options.cutoff)
    return _SAMPLE_STEP * float(np.sum(layers))


def _require_room(session: Session, image: ImageSlab, options: argparse.Namespace) -> None:
    """For the output, before the work."""
    if options.scale:
        pixels = image.shape[0] * image.shape[1] * min(options.scale, _LARGEST_SCALE) ** 2
        require_memory(session.driver, _PNG_PIXEL_BYTES * pixels, "the PNG", "use a smaller --scale")
    if not options.page and not options.dot_size:
        count = options.dots or session.comm.sum(_rough_darkness(image, options))
        require_space(session.comm, options.output, _BYTES_PER_DOT.get(options.output.suffix.lower(), 16) * count)


def _check_density_flags(options: argparse.Namespace) -> None:
    if not options.density:
        if options.periodic or options.progressive:
            raise InputError("--periodic and --progressive go with --density")
        return
    if options.dots is None:
        raise InputError("--density needs --dots")
    defaults = inspect.signature(hp.stipple).parameters
    given = [name for name in _KEYWORDS if getattr(options, name) != defaults[name].default]
    given += [name for name in ("checkpoint", "resume") if getattr(options, name)]
    if unused := [name for name in given if name not in ("dots", "seed", "jitter")]:
        raise InputError(f"--density does not go with --{unused[0].replace('_', '-')}")


def _samples(session: Session, options: argparse.Namespace) -> hp.Stipples:
    with session.monitor.phase("read"):
        density = hp.read_image(options.input, comm=session.running["comm"])
    _require_room(session, ImageSlab.of(session.comm, density), options)
    keywords = {name: getattr(options, name) for name in ("periodic", "progressive", "seed", "jitter")}
    return hp.sample_density(density, options.dots, **keywords, **session.running)


def _stipples(session: Session, options: argparse.Namespace, checkpoint: Checkpoints | None) -> hp.Stipples:
    with session.monitor.phase("read"):
        image = ImageSlab.read(session.comm, options.input, bool(options.color))
    _require_room(session, image, options)
    keywords = {name: getattr(options, name) for name in _KEYWORDS}
    return hp.stipple(cast(ArrayLike, image), **keywords, checkpoint=checkpoint, **session.running)


def run(world: Comm | None, options: argparse.Namespace) -> None:
    _check_density_flags(options)
    dots.check_sizing(options.output, options.width, options.scale, options.dither, options.page is not None)
    if options.output.suffix.lower() == ".gcode" and (options.page is None or options.pen is None):
        raise InputError("G-code is for a plotter, so it needs --page and --pen")
    pen = {name: getattr(options, name) for name in ("pen_up", "pen_down", "feed")}
    for flag, commands in (("--pen-up", options.pen_up), ("--pen-down", options.pen_down)):
        if commands is not None:
            dots.pen_commands(flag, commands)
    outputs = [options.output, options.png, checkpoint_path(options)]
    with Session.open(world, options, outputs, [options.input]) as session, session.checkpoint() as checkpoint:
        result = _samples(session, options) if options.density else _stipples(session, options, checkpoint)
        result.parameters["input"] = options.input.name
        session.summary["input"] = f"{options.input}: {result.size[0]} × {result.size[1]} pixels"
        session.summary["dots"] = f"{result.count} after {result.iterations} iterations"
        if result.psnr is not None:
            session.summary["PSNR"] = ", ".join(f"{score:.1f} dB at σ = {sigma:g}" for sigma, score in result.psnr)
        if options.pen:
            pen_is = "down" if options.tour else "up"
            session.summary["travel"] = f"{result._travel(session.comm) / 1000:.4g} m with the pen {pen_is}"
        session.save(result, width=options.width, scale=options.scale, **pen)
