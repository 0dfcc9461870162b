"""Draws the result file of any command."""

from __future__ import annotations

import argparse
from pathlib import Path

from hpcparticles.cli import options as shared
from hpcparticles.cli.session import style
from hpcparticles.data.types import Comm
from hpcparticles.outputs.formats import PICTURE_SUFFIXES, require_suffix
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.pictures import write_picture
from hpcparticles.outputs.results import read_result
from hpcparticles.parallel.communicator import Communicator

EXAMPLE = "hpcparticles plot halo.h5 -o halo.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="RESULT", help="an HDF5 file that hpcparticles wrote")
    shared.add_style(parser)
    shared.add_common(parser, "ending in .png, .svg or .pdf", is_job=False)


def run(world: Comm | None, options: argparse.Namespace) -> None:
    comm = Communicator.of(world)
    require_suffix(options.output, PICTURE_SUFFIXES)
    with OutputFiles(comm, options.overwrite, [options.input]) as files:
        files.check([options.output])
        write_picture(files, options.output, read_result(comm, options.input, mapped=True), style(options))
