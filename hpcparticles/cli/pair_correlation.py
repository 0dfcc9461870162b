"""Finds g(r), or the cosmologist's ξ(r), from exact counts of the pairs in each shell."""

from __future__ import annotations

import argparse
import dataclasses
from pathlib import Path
from typing import cast

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.frames import sum_of_frames
from hpcparticles.cli.session import Session
from hpcparticles.data.types import Comm
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles pair_correlation halo.h5 --edges 0.002:0.05:10 --xi -o xi.csv"
_FILE_BYTES = 100_000  # for some hundreds of shells


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_particles(parser)
    parser.add_argument(
        "--edges",
        required=True,
        metavar="R0,R1,…|INNER:OUTER:SHELLS",
        help="such as 0:6:120; the steps are equal from 0, and else equal in the logarithm",
    )
    parser.add_argument("--between", metavar="A,B", help="two types or elements, such as 1,2 or Cu,Zr")
    parser.add_argument("--other", type=Path, metavar="FILE", help="a second set, to which the pairs lead")
    parser.add_argument("--weights", "--masses", metavar="NAME", help="a value of the file, such as mass")
    parser.add_argument("--other-weights", metavar="NAME", help="the same for the second set")
    parser.add_argument("--xi", action="store_true", help="draw ξ(r) = g(r) - 1, on logarithmic axes")
    shared.add_frames(parser, "to take the mean over")
    parser.add_argument("--each-frame", action="store_true", help="write each frame's curve in place of their mean")
    shared.add_picture(parser)
    shared.add_common(parser, "the HDF5 file to write, a .csv table, or a picture: .png, .svg or .pdf")


def _fields(name: str | None) -> list[str]:
    return [name] if name else []


def run(world: Comm | None, options: argparse.Namespace) -> None:
    inputs = [options.input, *filter(None, [options.other])]
    with Session.open(world, options, [options.output, options.png], inputs) as session:
        settings = {name: getattr(options, name) for name in ("edges", "between", "weights", "other_weights", "xi")}

        def correlate(particles: hp.Particles) -> hp.PairCorrelation:
            if "other" not in settings:
                settings["other"] = session.open_second("other", options.other, _fields(options.other_weights))
            require_space(session.comm, options.output, _FILE_BYTES)
            pairs = hp.pair_correlation(particles, **settings, **session.domain(particles), **session.running)
            session.note_box(pairs)
            return pairs

        frames = map(correlate, session.frames(_fields(options.weights), ids=options.between is not None))
        if options.each_frame:
            session.save_frames(frames)
            return
        total = sum_of_frames(frames, "values", "counts", "expected", "sums")
        mean = dataclasses.replace(total, values=total.values / cast(int, total.parameters.get("frames", 1)))
        peak = np.nan_to_num(mean.values).argmax()
        session.summary["pairs"] = f"{mean.counts.sum()} ordered ones in {len(mean.r)} shells"
        session.summary["peak"] = f"g = {mean.values[peak]:.6g} at r = {mean.r[peak]:.6g}"
        session.save(mean)
