"""Measures the power spectrum of particles in a periodic box."""

from __future__ import annotations

import argparse

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.errors import InputError
from hpcparticles.hints import Comm
from hpcparticles.spectra.run import SPECTRUM_METHODS

EXAMPLE = "hpcparticles spectrum halo.h5 --grid 64 -o spectrum.h5 --png spectrum.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--grid",
        type=shared.whole_numbers,
        required=True,
        metavar="N|NX,NY,NZ",
        help="cells along each axis; the spectrum ends at their Nyquist frequency",
    )
    parser.add_argument("--method", choices=SPECTRUM_METHODS, default="tsc", help="default tsc; nfft is exact")
    shared.add_units(parser)
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, a .csv table, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    with Session.open(world, options, [options.output, options.png], [options.input]) as session:
        particles, grid = session.read(ids=False), options.grid[0] if len(options.grid) == 1 else options.grid
        domain = session.domain(particles)
        if options.periodic_axes and not all(domain["periodic"]):
            raise InputError("a power spectrum needs a box that is periodic along every axis")
        result = hp.power_spectrum(particles, grid, box=domain["box"], method=options.method, **session.running)
        session.note_box(result.box, result)
        session.save(result)
        session.summary["shells"] = (
            f"{len(result.k)} by {options.method}, k from {result.k[0]:.6g} to {result.k[-1]:.6g}"
        )
        session.summary["shot noise"] = f"{result.shot_noise:.6g}, not subtracted"
