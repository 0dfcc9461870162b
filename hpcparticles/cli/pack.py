"""Adds shapes made of disks to a periodic box at random, until no more fit."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.errors import InputError, plane_size
from hpcparticles.hints import Comm
from hpcparticles.io.formats import require_suffix
from hpcparticles.io.output import require_space
from hpcparticles.io.record import write_record
from hpcparticles.packing.shape import Shape, is_built_in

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
    shared.add_common(parser, "the HDF5 file to write, or a picture: .png, .svg or .pdf")


def run(world: Comm | None, options: argparse.Namespace) -> None:
    if options.json:
        require_suffix(options.json, [".json"])
    files = [] if is_built_in(options.shape) else [Path(options.shape)]
    outputs = [options.output, options.json, checkpoint_path(options)]
    with Session.open(world, options, outputs, files) as session, session.checkpoint() as checkpoint:
        if files and not files[0].exists():
            raise InputError(
                f"the shape {options.shape} is not disk, dimer or chain:K[:SPACING], and there is no such file"
            )
        shape = hp.read_shape(files[0]) if files else options.shape
        most_shapes = float(np.prod(plane_size(options.size))) / (8 * Shape.parse(shape).radius ** 2)
        require_space(session.comm, options.output, 32 * most_shapes)

        settings = {name: getattr(options, name) for name in ("seed", "runs", "batch", "split_threshold", "max_voxels")}
        result = hp.pack(shape, options.size, **settings, checkpoint=checkpoint, **session.running)
        result.parameters["shape"] = options.shape
        session.summary["shapes"] = f"{result.count} in {len(result.history['round'])} rounds"
        session.summary["coverage"] = f"{result.coverage:.6f}, {'saturated' if result.saturated else 'not saturated'}"
        if options.runs > 1:
            template = "{coverage_mean:.6f} ± {coverage_error:.6f} over {runs} runs, {saturated_runs} saturated"
            session.summary["mean coverage"] = template.format(**result.parameters)
        session.save(result)
        if options.json:
            write_record(session.comm, options.json, result)
