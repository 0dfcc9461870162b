"""Stipples an image with dots that repel each other and are drawn to its darkness."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.errors import InputError, positive_number
from hpcparticles.halftone.canvas import darkness_of
from hpcparticles.halftone.repulsion import SUMMATIONS
from hpcparticles.halftone.stipple import SCHEMES, Stipples, stipple
from hpcparticles.io import dots
from hpcparticles.io.images import read_gray
from hpcparticles.io.output import require_space
from hpcparticles.io.results import write_result
from hpcparticles.parallel.communicator import Communicator

EXAMPLE = "hpcparticles halftone photo.png --dots 5000 --width 200mm -o photo.svg"
_BYTES_PER_DOT = {".h5": 16, ".hdf5": 16, ".svg": 48, ".png": 4, ".csv": 24}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="IMAGE", help="PNG, JPEG, TIFF or another common format")
    parser.add_argument("--dots", type=shared.count, metavar="M", help="by default one for each unit of darkness")
    defaults = ", ".join(f"{scheme.iterations} for {name}" for name, scheme in SCHEMES.items())
    parser.add_argument("--iterations", type=int, metavar="N", help=f"by default {defaults}")
    parser.add_argument("--step", choices=SCHEMES, default="momentum", help="plain is the paper's step")
    parser.add_argument("--summation", choices=SUMMATIONS, default="auto", help="of the forces between dots")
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
    shared.add_common(parser, "ending in .h5, .svg, .png or .csv")


def _check(options: argparse.Namespace) -> str:
    suffix = shared.require_suffix(options.output, list(_BYTES_PER_DOT))
    if options.width is not None and (dots.parse_length(options.width) and suffix != ".svg"):
        raise InputError("--width applies to an SVG output")
    if options.scale is not None and (
        positive_number("--scale", options.scale) and (suffix != ".png" or options.dither)
    ):
        raise InputError("--scale applies to a PNG output without --dither")
    if options.dither and options.dots is not None:
        raise InputError("--dither makes one dot for each unit of darkness, so it does not go with --dots")
    return suffix


def run(comm: Communicator, options: argparse.Namespace) -> None:
    suffix = _check(options)
    with Session.open(comm, options, [options.output, checkpoint_path(options)], [options.input]) as session:
        driver, checkpoints = session.driver, session.keep_checkpoints()
        with driver.phase("read"):
            image = read_gray(options.input, copies=len(comm.node[1]))
        driver.require_memory(24 * image.size * min(options.scale or 0, 1e9) ** 2, "the PNG", "use a smaller --scale")
        require_space(
            comm,
            options.output,
            _BYTES_PER_DOT[suffix] * (options.dots or float(darkness_of(image[::8, ::8]).mean()) * image.size),
        )
        settings = {name: getattr(options, name) for name in ("dots", "iterations", "seed", "step", "summation")}
        result = stipple(image, comm=driver, **settings)
        session.summary["input"] = f"{options.input}: {result.size[0]} × {result.size[1]} pixels"
        session.summary["dots"] = f"{result.count} after {result.iterations} iterations"
        session.parameters |= settings | {"input": str(options.input), "dither": options.dither, "size": result.size}
        session.parameters |= {"dots": result.count, "iterations": result.iterations, "dot_area": result.dot_area}

        points = to_host(result.points)
        if options.dither or options.quality or suffix == ".png":
            points = comm.gather_rows(points)
        if len(points) and options.dither:
            from hpcparticles.halftone.dither import dither

            with driver.phase("dither"):
                points = dither(points, darkness_of(image))
        if len(points) and options.quality:
            from hpcparticles.halftone.quality import blurred_psnr

            session.parameters["psnr"] = scores = np.array(
                [(sigma, blurred_psnr(image, points, sigma)) for sigma in (1, 2, 3)]
            )
            session.summary["PSNR"] = ", ".join(f"{score:.1f} dB at σ = {sigma:g}" for sigma, score in scores)
        with driver.phase("write"):
            _write(session, suffix, result, points)
        comm.check()
        checkpoints.discard()


def _write(session: Session, suffix: str, result: Stipples, points: np.ndarray) -> None:
    comm, options = session.comm, session.options
    if suffix == ".csv":
        dots.write_csv(comm, options.output, points)
    elif suffix == ".svg":
        dots.write_svg(
            comm,
            options.output,
            points,
            result.size,
            result.dot_area,
            dots.parse_length(options.width or str(result.size[0])),
        )
    elif suffix != ".png":
        write_result(comm, options.output, "halftone", session.parameters, {"points": points})
    elif comm.rank == 0:
        scale = options.scale or dots.automatic_scale(result.size, result.dot_area)
        dots.write_png(
            options.output,
            dots.bitmap(points, result.size)
            if options.dither
            else dots.render(points, result.size, result.dot_area, scale),
        )
