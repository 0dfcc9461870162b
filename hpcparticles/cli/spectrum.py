"""Measures the power spectrum of particles, or of a density grid, in a periodic box."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.mapping import direction
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.jobs.density.views.camera import VELOCITIES
from hpcparticles.jobs.spectrum.request import SPECTRUM_METHODS
from hpcparticles.outputs.hdf5 import is_result, open_result
from hpcparticles.outputs.output import require_space
from hpcparticles.outputs.results import read_result
from hpcparticles.plots.memory import Picture

EXAMPLE = "hpcparticles spectrum halo.h5 --grid 64 -o spectrum.h5 --png spectrum.png"
_SHELL_BYTES = 256  # of a row of the table, with every pole
_KEYWORDS = ("method", "structure_factor", "poles", "sight", "edges", "redshift_space", "velocity_shift", "units")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--grid",
        type=shared.whole_numbers,
        metavar="N|NX,NY[,NZ]",
        help="nodes along each axis; the spectrum ends at their Nyquist frequency. A density needs none",
    )
    parser.add_argument("--method", choices=SPECTRUM_METHODS, help="default tsc; nfft is exact")
    parser.add_argument("--structure-factor", action="store_true", help="tabulate and draw S(k)")
    parser.add_argument("--poles", type=shared.whole_numbers, metavar="L,…", help="multipoles, such as 0,2,4")
    parser.add_argument("--sight", type=direction, metavar="x|y|z|A,B,C", help="their axis (default z)")
    parser.add_argument(
        "--other", type=Path, metavar="FILE", help="more particles or a second grid, for the cross spectrum"
    )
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


def _is_density(path: Path) -> bool:
    if not is_result(path):
        return False
    with open_result(path) as file:
        return bool(file.attrs["kind"] == hp.Density.kind)


def run(world: Comm | None, options: argparse.Namespace) -> None:
    inputs = [path for path in (options.input, options.other) if path]
    with Session.open(world, options, [options.output, options.png], inputs) as session:
        sizes = options.grid or []
        require_space(session.comm, options.output, _SHELL_BYTES * max(sizes, default=0))
        settings = {name: getattr(options, name) for name in _KEYWORDS}
        given: Any
        if _is_density(options.input):
            with session.monitor.phase("read"):
                given, *others = (read_result(session.comm, path, mapped=True) for path in inputs)
            session.summary["input"] = f"{options.input}: {given._summary()}"
            settings |= {"other": others[0] if others else None, "box": options.box, "periodic": options.periodic}
        else:
            fields = VELOCITIES if options.redshift_space else ()
            given = session.open_input(fields)
            settings |= {"other": session.open_second("other", options.other, fields), **session.domain(given)}
        grid = sizes[0] if len(sizes) == 1 else options.grid
        result = hp.power_spectrum(given, grid, **settings, **session.bounds(Picture()), **session.running)
        unit = re.sub(r"^(?=\w?pc)", "c", result.length_unit or "") if options.units else ""
        session.note_box(result, unit)
        session.save(result)
        waves = result.k[result.modes > 0]
        span = f", k from {waves[0]:.6g} to {waves[-1]:.6g}" if len(waves) else ""
        session.summary["shells"] = f"{len(result.k)} by {result.parameters['method']}{span}"
        session.summary["shot noise"] = (
            f"{result.shot_noise:.6g}, not subtracted" if result.shot_noise else "none known"
        )
