"""Draws the result file of any command."""

from __future__ import annotations

import argparse
from pathlib import Path

from hpcparticles.cli import options as shared
from hpcparticles.io.output import check_outputs
from hpcparticles.parallel.communicator import Communicator

EXAMPLE = "hpcparticles plot halo.h5 -o halo.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="RESULT", help="an HDF5 file that hpcparticles wrote")
    shared.add_common(parser, "ending in .png, .svg or .pdf")


def run(comm: Communicator, options: argparse.Namespace) -> None:
    check_outputs(comm, [options.output], [options.input])
    shared.require_suffix(options.output, shared.FIGURE_SUFFIXES)
    if comm.rank == 0:
        from hpcparticles.plots.results import plot_result

        plot_result(options.input, options.output)
