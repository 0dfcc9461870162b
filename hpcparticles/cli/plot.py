"""Draws the result file of any command, or makes a movie of a series."""

from __future__ import annotations

import argparse
from pathlib import Path

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.progress import showing_progress
from hpcparticles.cli.session import style
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.outputs.formats import MOVIE_SUFFIXES, PICTURE_SUFFIXES, require_suffix
from hpcparticles.outputs.movies import chosen_entry, write_movie
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.pictures import write_picture
from hpcparticles.outputs.results import read_result
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.monitor import Monitor

EXAMPLE = "hpcparticles plot halo.h5 -o halo.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="RESULT", help="an HDF5 file that hpcparticles wrote")
    series = parser.add_argument_group("of a series")
    series.add_argument("--entry", metavar="NAME", help="the result to draw, if a step has several")
    series.add_argument("--step", type=int, metavar="N", help="for one picture, from 0; by default the last")
    shared.add_fps(series)
    shared.add_style(parser)
    shared.add_common(parser, "ending in .png, .svg or .pdf, or for a series in .gif or .mp4", is_job=False)


def _result_in(series: hp.Series, options: argparse.Namespace) -> hp.Result | hp.Particles:
    try:
        step = series[-1 if options.step is None else options.step]
    except IndexError as error:
        raise InputError(str(error)) from None
    results = {name: each for name, each in step.items() if isinstance(each, hp.Result | hp.Particles)}
    return chosen_entry(results, options.entry, "that step", "result")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    comm = Communicator.of(world)
    is_movie = require_suffix(options.output, PICTURE_SUFFIXES + MOVIE_SUFFIXES) in MOVIE_SUFFIXES
    if (options.step if is_movie else options.fps) is not None:
        raise InputError("--step belongs to one picture, and --fps to a movie")
    with OutputFiles(comm, options.overwrite, [options.input]) as files:
        files.check([options.output])
        found = read_result(comm, options.input, mapped=True)
        if not isinstance(found, hp.Series):
            if is_movie or options.entry or options.step is not None:
                raise InputError(f"{options.input} is no series, so it has no movie, --entry or --step")
            write_picture(files, options.output, found, style(options))
        elif is_movie:
            with Monitor().watching() as monitor, showing_progress(monitor, options.quiet or comm.rank > 0):
                write_movie(files, options.output, found, options.entry, options.fps, style(options))
        else:
            write_picture(files, options.output, _result_in(found, options), style(options))
