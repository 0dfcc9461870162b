"""Measures the power spectrum of particles in a periodic box."""

from __future__ import annotations

import argparse
import re
from pathlib import Path

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.mapping import direction
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.jobs.density.views.camera import VELOCITIES
from hpcparticles.jobs.spectrum.request import SPECTRUM_METHODS
from hpcparticles.plots.memory import Picture

EXAMPLE = "hpcparticles spectrum halo.h5 --grid 64 -o spectrum.h5 --png spectrum.png"
_KEYWORDS = ("method", "poles", "sight", "edges", "redshift_space", "velocity_shift", "units")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--grid",
        type=shared.whole_numbers,
        required=True,
        metavar="N|NX,NY,NZ",
        help="nodes along each axis; the spectrum ends at their Nyquist frequency",
    )
    parser.add_argument("--method", choices=SPECTRUM_METHODS, default="tsc", help="default tsc; nfft is exact")
    parser.add_argument("--poles", type=shared.whole_numbers, metavar="L,…", help="multipoles, such as 0,2,4")
    parser.add_argument("--sight", type=direction, metavar="x|y|z|A,B,C", help="their axis (default z)")
    parser.add_argument("--other", type=Path, metavar="FILE", help="a second set of particles, for the cross spectrum")
    parser.add_argument("--edges", type=shared.numbers, metavar="K,…", help="the bounds of the shells")
    parser.add_argument(
        "--redshift-space", type=direction, metavar="AXIS", help="move the particles along it by their velocities"
    )
    parser.add_argument(
        "--velocity-shift", metavar="LENGTH", help="by which one unit of velocity moves them; by default the file's"
    )
    parser.add_argument("--units", metavar="UNIT", help="of k, such as h/Mpc")
    shared.add_picture(parser)
    shared.add_memory(parser)
    shared.add_common(parser, "the HDF5 file to write, a .csv table, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    inputs = [path for path in (options.input, options.other) if path]
    with Session.open(world, options, [options.output, options.png], inputs) as session:
        fields = VELOCITIES if options.redshift_space else ()
        grid = options.grid[0] if len(options.grid) == 1 else options.grid
        particles = session.open_input(fields)
        other = session.open_second("other", options.other, fields)
        domain = session.domain(particles)
        if domain["periodic"] is not None and not np.all(domain["periodic"]):
            raise InputError("a power spectrum needs a box that is periodic along every axis")
        if domain["periodic"] is not None:
            particles.periodic = (True,) * 3
        settings = {name: getattr(options, name) for name in _KEYWORDS} | session.bounds(Picture())
        result = hp.power_spectrum(particles, grid, box=domain["box"], other=other, **settings, **session.running)
        unit = re.sub(r"^(?=\w?pc)", "c", result.length_unit or "") if options.units else ""
        session.note_box(result, unit)
        session.save(result)
        waves = result.k[result.modes > 0]
        span = f", k from {waves[0]:.6g} to {waves[-1]:.6g}" if len(waves) else ""
        session.summary["shells"] = f"{len(result.k)} by {options.method}{span}"
        session.summary["shot noise"] = f"{result.shot_noise:.6g}, not subtracted"
