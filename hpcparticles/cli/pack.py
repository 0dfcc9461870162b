"""Adds shapes made of disks to a periodic box at random, until no more fit."""

from __future__ import annotations

import argparse
import json
from pathlib import Path

import numpy as np

from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.errors import InputError, plane_size, whole_number
from hpcparticles.io.output import require_space, write_text
from hpcparticles.io.particles import reading
from hpcparticles.io.results import Whole, write_result
from hpcparticles.io.table import read_disks
from hpcparticles.packing.pack import pack
from hpcparticles.packing.shape import Shape, is_built_in
from hpcparticles.parallel.communicator import Communicator

EXAMPLE = "hpcparticles pack --shape dimer --size 100 -o dimers.h5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=shared.numbers, required=True, metavar="L|W,H", help="of the box")
    shapes = "disk (default), dimer or chain:K[:SPACING], of unit area, or a text file of x, y and radius"
    parser.add_argument("--shape", default="disk", metavar="NAME|FILE", help=shapes)
    parser.add_argument(
        "--runs", type=int, default=1, metavar="R", help="average the coverage over R seeds, and keep the last packing"
    )
    parser.add_argument("--batch", type=shared.count, metavar="N", help="candidates in a round; by default it adapts")
    parser.add_argument(
        "--split-threshold",
        type=float,
        metavar="F",
        help="split voxels when a smaller share succeeds; by default it suits the shape",
    )
    parser.add_argument(
        "--max-voxels", type=shared.count, metavar="N", help="end unsaturated past this many, at 16 bytes each"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the record of each round as JSON too")
    shared.add_seed(parser)
    shared.add_checkpoints(parser)
    shared.add_common(parser, "the HDF5 file to write")


def run(comm: Communicator, options: argparse.Namespace) -> None:
    files = [] if is_built_in(options.shape) else [Path(options.shape)]
    with Session.open(comm, options, [options.output, options.json, checkpoint_path(options)], files) as session:
        checkpoints, shape = session.keep_checkpoints(), options.shape
        if files and not files[0].exists():
            raise InputError(f"the shape {shape} is not disk, dimer or chain:K[:SPACING], and there is no such file")
        if files:
            with reading(files[0]):
                shape = read_disks(files[0])
        require_space(
            comm,
            options.output,
            0.5 * 32 * float(np.prod(plane_size(options.size))) / (4 * Shape.parse(shape).radius ** 2),
        )

        settings = {name: getattr(options, name) for name in ("size", "batch", "split_threshold", "max_voxels")}
        finished = checkpoints.extras.setdefault("runs", [])
        if len(finished) >= whole_number("--runs", options.runs, 1):
            raise InputError(f"the checkpoint is past {options.runs} runs; remove it or ask for more")
        while len(finished) < options.runs:
            result = pack(shape, seed=options.seed + len(finished), comm=session.driver, **settings)
            finished.append([result.coverage, result.saturated])

        coverages, saturated = np.array(finished).T
        figures = {
            "seed": options.seed + options.runs - 1,
            "size": result.size,
            "area": result.area,
            "coverage": result.coverage,
        }
        figures |= {"shape": options.shape, "saturated": result.saturated, "runs": options.runs}
        session.summary["shapes"] = f"{result.count} in {len(result.history['round'])} rounds"
        session.summary["coverage"] = f"{result.coverage:.6f}, {'saturated' if result.saturated else 'not saturated'}"
        if options.runs > 1:
            mean, error = float(coverages.mean()), float(coverages.std(ddof=1) / options.runs**0.5)
            figures |= {"coverage_mean": mean, "coverage_error": error}
            session.summary["mean coverage"] = (
                f"{mean:.6f} ± {error:.6f} over {options.runs} runs, {int(saturated.sum())} saturated"
            )
        with session.driver.phase("write"):
            datasets = {
                "poses": result.poses,
                "times": result.times,
                "disks": Whole(result.disks),
                "coverages": Whole(coverages),
            }
            datasets |= {f"history/{name}": Whole(column) for name, column in result.history.items()}
            write_result(comm, options.output, "pack", settings | figures, datasets)
            if options.json:
                rounds = [
                    dict(zip(result.history, row))
                    for row in zip(*(column.tolist() for column in result.history.values()))
                ]
                write_text(comm, options.json, json.dumps(figures | {"history": rounds}, indent=1), "", "\n")
        checkpoints.discard()
