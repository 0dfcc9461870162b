"""Finds the convergence, deflection, shear and magnification of a projected density, or of stamps."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.outputs.results import read_result

EXAMPLE = "hpcparticles lens stamps.h5 --critical-density 2e4 -o lens.h5"
_KEYWORDS = ("critical_density", "z_lens", "z_source", "cosmology", "periodic")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="MAP", help="an HDF5 file of density or stamps")
    parser.add_argument("--z-lens", type=float, metavar="Z", help="the redshift of the lens")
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
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, .fits, the profiles as .csv, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        with session.monitor.phase("read"):
            image = cast(hp.Stamps, read_result(session.comm, options.input, mapped=True))
        settings = {name: getattr(options, name) for name in _KEYWORDS}
        result = hp.lens(image, **settings, scratch=options.output.resolve().parent, **session.running)
        session.summary["input"] = f"{options.input}: {image._summary()}"
        session.summary["critical density"] = f"{result.critical_density:.6g} {image.units or ''}".strip()
        radii = session.comm.concatenate(result.einstein_radius)
        strong = radii[radii > 0]
        median = f"{np.median(strong):.4g}{result.length_unit or ''}" if len(strong) else "none"
        angle = f" or {np.median(strong) * 3600 * result.degrees:.3g} arcsec" if len(strong) and result.degrees else ""
        session.summary["Einstein radius"] = (
            median + angle + f", the median of {len(strong)} of {len(radii)}" * (len(radii) > 1 and len(strong) > 0)
        )
        session.save(result)
