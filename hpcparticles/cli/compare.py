"""Runs the density estimators on samples of an analytic halo, and reports how close each comes."""

from __future__ import annotations

import argparse
from functools import partial
from typing import TYPE_CHECKING

from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.errors import one_of, seed_number, whole_number
from hpcparticles.jobs.density.estimators.choice import METHODS
from hpcparticles.jobs.density.evaluation.scores import Evaluation, evaluate
from hpcparticles.jobs.lens.scores import LensScores
from hpcparticles.memory.plan import require_memory
from hpcparticles.outputs.formats import PICTURE_SUFFIXES, require_suffix
from hpcparticles.outputs.pictures import write_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXAMPLE = "hpcparticles compare cnfw -n 5000 --grid 32 --samples 3 -o report.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", nargs="?", choices=("nfw", "cnfw"), default="cnfw", help="default cnfw")
    parser.add_argument("-n", type=shared.count, default=100_000, help="particles in a sample (default 100000)")
    parser.add_argument("--grid", type=int, default=128, metavar="N", help="cells along each axis (default 128)")
    parser.add_argument("--samples", type=int, default=20, metavar="R", help="default 20")
    parser.add_argument("--methods", default=",".join(METHODS), metavar="M,…", help="by default all")
    shared.add_seed(parser)
    shared.add_common(parser, "the report, ending in .png, .svg or .pdf")


def _report(evaluation: Evaluation) -> Figure:
    from hpcparticles.plots.report import draw_report

    return draw_report(evaluation)


def run(world: Comm | None, options: argparse.Namespace) -> None:
    require_suffix(options.output, PICTURE_SUFFIXES)
    methods = [one_of("--methods", method, METHODS) for method in dict.fromkeys(options.methods.split(","))]
    count = whole_number("-n", options.n, 1)
    grid = whole_number("--grid", options.grid, 8, 4096)
    samples = whole_number("--samples", options.samples, 1)
    seed = seed_number(options.seed)
    with Session.open(world, options, [options.output]) as session:
        require_memory(session.driver, 100 * count, f"a sample of {count} particles", "ask for fewer or use more nodes")
        lens_scores = partial(LensScores, session.driver.alone())
        evaluation = evaluate(session.running, options.model, count, grid, methods, samples, seed, lens_scores)
        with session.writing() as files:
            write_figure(files, options.output, partial(_report, evaluation))
        if session.comm.rank == 0:
            rows = evaluation.table()
            session.summary |= {
                name: "  ".join(cell.rjust(len(title)) for cell, title in zip(cells, rows[0][1:]))
                for name, *cells in rows
            }
