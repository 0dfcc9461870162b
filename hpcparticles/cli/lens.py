"""Finds the lens maps, the critical curves and the arcs of a projected density, or of stamps."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, plural
from hpcparticles.data.types import Comm
from hpcparticles.jobs.lens.result import MAPS
from hpcparticles.outputs.formats import PICTURE_SUFFIXES
from hpcparticles.outputs.output import require_space
from hpcparticles.outputs.results import read_result

EXAMPLE = "hpcparticles lens stamps.h5 --critical-density 2e4 -o lens.h5"
_KEYWORDS = ("critical_density", "z_lens", "z_source", "cosmology", "periodic", "isolated")
_OF_SOURCE = ("source", "source_width", "source_picture")
_MOST_LISTED_IMAGES = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="MAP", help="an HDF5 file of density or stamps")
    parser.add_argument("--z-lens", type=float, metavar="Z", help="the redshift of the lens; by default the snapshot's")
    parser.add_argument("--z-source", type=float, metavar="Z", help="that of the source")
    parser.add_argument("--cosmology", metavar="NAME", help="one of Astropy's; by default the snapshot's, or Planck18")
    parser.add_argument(
        "--critical-density", metavar="S", help="in place of redshifts, in the image's units or its own"
    )
    parser.add_argument(
        "--periodic",
        action=argparse.BooleanOptionalAction,
        help="the image repeats, as by default that of a whole periodic box does",
    )
    parser.add_argument(
        "--isolated",
        action=argparse.BooleanOptionalAction,
        help="no mass lies outside the image; otherwise the maps are NaN where such mass would matter",
    )
    arcs = parser.add_argument_group("arcs", "Lengths are in the image's unit, or such as 5kpc or 1arcsec.")
    arcs.add_argument("--source", metavar="X,Y", help="the place of a galaxy behind the lens; a stamp's middle is 0,0")
    arcs.add_argument("--source-width", metavar="W", help="at half its peak; by default a fiftieth of the image's")
    arcs.add_argument("--source-picture", type=Path, metavar="FILE", help="an image that wide, in place of a round one")
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, .fits, the profiles as .csv, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    inputs = list(filter(None, [options.input, options.source_picture]))
    with Session.open(world, options, [options.output, options.png], inputs) as session:
        with session.monitor.phase("read"):
            image = cast(hp.Stamps, read_result(session.comm, options.input, mapped=True))
        if options.output.suffix.lower() not in (".csv", *PICTURE_SUFFIXES):
            pixels = session.comm.sum(np.size(getattr(image, "values", ())))
            require_space(session.comm, options.output, 8.0 * (len(MAPS) + bool(options.source)) * pixels)
        settings = {name: getattr(options, name) for name in (*_KEYWORDS, *_OF_SOURCE)}
        result = hp.lens(image, **settings, scratch=options.output.resolve().parent, **session.running)
        session.summary["input"] = f"{options.input}: {image._summary()}"
        session.summary["critical density"] = f"{result.critical_density:.6g} {image.units or ''}".strip()
        if options.z_source is not None:
            session.summary["redshifts"] = f"{result.parameters['z_lens']:.4g} and {options.z_source:.4g}"
        session.summary["outside"] = _describe_outside(result)
        session.summary["Einstein radius"] = _describe_radii(result, session.comm.concatenate(result.einstein_radius))
        if result.source is not None:
            session.summary["source"] = _describe_images(result, result.source)
        session.save(result)


def _describe_images(result: hp.Lens, source: np.ndarray) -> str:
    magnifications = result._first_rays.images_of(source).magnifications
    text = plural(len(magnifications), "image") + (" in the first stamp" if result.shape[:-2] > (1,) else "")
    listed = ", ".join(f"{each:.3g}" for each in magnifications[:_MOST_LISTED_IMAGES])
    return f"{text}; the brightest are magnified {listed} times" if listed else f"{text} where the deflection is known"


def _describe_outside(result: hp.Lens) -> str:
    if result.parameters["periodic"]:
        return "the image repeats"
    if result.parameters["isolated"]:
        return "no mass"
    return "not known; the maps are NaN where it would matter"


def _describe_radii(result: hp.Lens, radii: np.ndarray) -> str:
    found, beyond = radii[radii > 0], int(np.isnan(radii).sum())
    parts = []
    if len(found):
        median = float(np.median(found))
        text = f"{median:.4g} {result.length_unit or ''}".strip()
        if result.degrees:
            text += f" or {median * 3600 * result.degrees:.3g} arcsec"
        parts.append(text if len(radii) == 1 else f"{text}, the median of {len(found)} of {len(radii)}")
    if beyond:
        parts.append("beyond the image's edge" if len(radii) == 1 else f"beyond the edge in {beyond} of {len(radii)}")
    return "; ".join(parts) or "none"
