"""Adds spheres, or shapes made of disks, to a box at random, until no more fit."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.jobs.pack.mixture import Mixture
from hpcparticles.jobs.pack.shape import is_built_in
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles pack --shape dimer --size 100 -o dimers.h5"
_KEYWORDS = (
    "scales",
    "fractions",
    "coverage",
    "time",
    "seed",
    "runs",
    "fit_from",
    "batch",
    "split_threshold",
    "max_voxels",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=shared.numbers, required=True, metavar="L|W,H[,D]", help="of the box")
    shapes = "disk (default), dimer, chain:K[:SPACING] or sphere, of unit size, or a text file of x, y and radius"
    parser.add_argument("--shape", default="disk", metavar="NAME|FILE,…", help=f"{shapes}; several make a mixture")
    parser.add_argument(
        "--scales", type=shared.numbers, metavar="S,…", help="of the lengths, for each kind in a mixture"
    )
    parser.add_argument(
        "--fractions", type=shared.numbers, metavar="F,…", help="of the attempts, for each kind; by default equal"
    )
    parser.add_argument(
        "--walls", nargs="?", const="all", default="", metavar="AXES", help="hard walls across all axes, or such as y"
    )
    parser.add_argument("--coverage", type=float, metavar="C", help="stop at this share of the box")
    parser.add_argument("--time", type=float, metavar="T", help="stop after this many attempts per area of one shape")
    parser.add_argument(
        "--runs",
        type=int,
        default=1,
        metavar="R",
        help="measure coverage, kinetics and g(r) over R seeds, and keep the last packing",
    )
    parser.add_argument("--fit-from", type=float, metavar="T", help="the time from which the exponent is fitted")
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
    shared.add_picture(parser)
    shared.add_seed(parser)
    shared.add_checkpoints(parser)
    shared.add_common(parser, "the HDF5 file to write, the disks as .csv or .xyz, or a picture: .png, .svg or .pdf")


def _least_bytes(mixture: Mixture, periodic: list[bool], options: argparse.Namespace) -> float:
    """Of the result: a pose and a time for each shape, if one fits in every two cubes around a bounding circle."""
    shapes = mixture.container(options.size, periodic).size.prod() / (2 * (2 * mixture.radius) ** mixture.dims)
    return bytes_of(pose=24, time=8) * shapes * min(options.coverage or 1, options.time or 1, 1)


def run(world: Comm | None, options: argparse.Namespace) -> None:
    names = [options.shape] if Path(options.shape).exists() else options.shape.split(",")
    files = [Path(name) for name in names if not is_built_in(name)]
    outputs = [options.output, options.json, options.png, checkpoint_path(options)]
    with Session.open(world, options, outputs, files) as session, session.checkpoint() as checkpoint:
        for file in files:
            if not file.exists():
                raise InputError(
                    f"the shape {file} is not disk, dimer, sphere or chain:K[:SPACING], and there is no such file"
                )
        shapes = [name if is_built_in(name) else hp.read_shape(name) for name in names]
        mixture = Mixture.parse(shapes, options.scales, options.fractions)
        axes = "xyz"[: mixture.dims]
        walled = axes if options.walls == "all" else options.walls.lower().replace(",", "")
        if not set(walled) <= set(axes):
            raise InputError(f"--walls takes some of {axes}, not {options.walls!r}")
        periodic = [axis not in walled for axis in axes]
        require_space(session.comm, options.output, _least_bytes(mixture, periodic, options))

        settings = {name: getattr(options, name) for name in _KEYWORDS}
        result = hp.pack(shapes, options.size, periodic=periodic, **settings, checkpoint=checkpoint, **session.running)
        result.parameters["shape"] = ",".join(Path(name).name for name in names)
        session.summary["shapes"] = f"{result.count} in {len(result.history['round'])} rounds"
        session.summary["coverage"] = f"{result.coverage:.6f}, {'saturated' if result.saturated else 'not saturated'}"
        if options.runs > 1:
            template = "{coverage_mean:.6f} ± {coverage_error:.6f} over {runs} runs, {saturated_runs} saturated"
            session.summary["mean coverage"] = template.format(**result.parameters)
        if "exponent" in result.parameters:
            template = "{exponent:.3f} ± {exponent_error:.3f}, from the arrivals after t = {exponent_from:.3g}"
            session.summary["exponent"] = template.format(**result.parameters)
        if "counts" in result.parameters:
            session.summary["by kind"] = ", ".join(map(str, np.asarray(result.parameters["counts"])))
        session.save(result)
