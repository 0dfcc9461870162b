"""Adds spheres, or shapes made of disks, to a box at random, until no more fit."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

import hpcparticles as hp
from hpcparticles.cli import options as shared
from hpcparticles.cli.session import Session, checkpoint_path
from hpcparticles.data.types import Comm
from hpcparticles.errors import InputError
from hpcparticles.jobs.pack.mixture import Mixture
from hpcparticles.jobs.pack.request import checked_goal
from hpcparticles.jobs.pack.result import Packing
from hpcparticles.jobs.pack.shape import NAMES, is_built_in
from hpcparticles.jobs.pack.sweep import MOST_VALUES, Sweep
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.outputs.output import require_space

EXAMPLE = "hpcparticles pack --shape dimer --size 100 -o dimers.h5"
_KEYWORDS = (
    "disks",
    "scales",
    "fractions",
    "coverage",
    "time",
    "seed",
    "runs",
    "sweep",
    "fit_from",
    "batch",
    "split_threshold",
    "max_voxels",
)


def _or_swept(parse: Callable[[str], object]) -> Callable[[str], object]:
    def number(text: str) -> object:
        return text if text.startswith("{") else parse(text)

    return number


def _numbers(text: str) -> list[float] | list[float | str]:
    """Some may be the mark of a sweep, such as {x}."""
    if "{" not in text:
        return shared.numbers(text)
    return [part if part.startswith("{") else shared.numbers(part)[0] for part in text.split(",")]


def _sweep(text: str) -> dict[str, list[float]]:
    """In decimals, so that the values are as one would type them."""
    name, _, values = text.partition("=")
    if values and ":" not in values:
        return {name: shared.numbers(values)}
    try:
        first, last, step = map(Decimal, values.split(":"))
        steps = (last - first) / step
        if 0 <= steps < MOST_VALUES:
            return {name: [float(first + number * step) for number in range(int(steps) + 1)]}
    except (ArithmeticError, ValueError):
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not NAME=A,B,… or NAME=FIRST:LAST:STEP with 1 to {MOST_VALUES} values"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", type=_numbers, required=True, metavar="L|W,H[,D]", help="of the box")
    shapes = f"{NAMES}, of unit size; or a text file of x, y and radius, or of an outline's x and y"
    parser.add_argument("--shape", default="disk", metavar="NAME|FILE,…", help=f"{shapes}; several make a mixture")
    parser.add_argument(
        "--disks",
        type=_or_swept(shared.count),
        metavar="N",
        help="that make an ellipse, a spherocylinder, a polygon or an outline",
    )
    parser.add_argument("--scales", type=_numbers, metavar="S,…", help="of the lengths, for each kind in a mixture")
    parser.add_argument(
        "--fractions", type=shared.numbers, metavar="F,…", help="of the attempts, for each kind; by default equal"
    )
    parser.add_argument(
        "--walls", nargs="?", const="all", default="", metavar="AXES", help="hard walls across all axes, or such as y"
    )
    parser.add_argument(
        "--coverage", type=_numbers, metavar="C[,…]", help="stop at this share of the box, or at one for each kind"
    )
    parser.add_argument(
        "--time", type=_or_swept(float), metavar="T", help="stop after this many attempts per area of one shape"
    )
    parser.add_argument(
        "--runs",
        type=int,
        default=1,
        metavar="R",
        help="measure coverage, kinetics and structure over R seeds, and keep the last packing",
    )
    parser.add_argument(
        "--sweep",
        type=_sweep,
        metavar="x=A:B:STEP|x=A,B,…",
        help="repeat with each value in place of {x} in --shape, --size, --disks, --scales, --coverage or --time",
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
    shared.add_common(
        parser, "the HDF5 file to write, the disks as .xyz or .csv, a sweep as .csv, or a picture: .png, .svg or .pdf"
    )


def _least_bytes(mixture: Mixture, periodic: list[bool], settings: dict[str, Any]) -> float:
    """Of the result: a pose and a time for each shape, if one fits in every two cubes around a bounding circle."""
    box = mixture.container(settings["size"], periodic)
    goal = checked_goal(mixture, box, settings["coverage"], settings["time"])
    shapes = box.size.prod() / (2 * (2 * mixture.radius) ** mixture.dims)
    return bytes_of(pose=24, time=8) * min(shapes * min(goal.coverage, goal.time, 1), sum(goal.quotas) or shapes)


def _summary(result: Packing) -> dict[str, str]:
    figures = dict[str, Any](result.parameters)
    lines = {}
    if result.sweep:
        name, coverages = figures["swept"], result.sweep["coverage"]
        values, best = result.sweep[name], coverages.argmax()
        error = f" ± {result.sweep['coverage_error'][best]:.6f}" if "coverage_error" in result.sweep else ""
        lines["densest"] = f"{coverages[best]:#.6g}{error} at {name} = {values[best]:g}, of {len(values)} values"
        lines["last value"] = f"{name} = {values[-1]:g}, to which the next lines belong"
    if "outline_gap" in figures:
        template = "{0} disks, within {outline_gap:.2g} of the true outline; they lack {missing_area:.2%} of its area"
        lines["outline"] = template.format(len(result.disks), **figures)
    rounds = len(result.history["round"])
    lines["shapes"] = f"{result.count} in {rounds} {'round' if rounds == 1 else 'rounds'}"
    lines["coverage"] = f"{result.coverage:#.6g}, {'saturated' if result.saturated else 'not saturated'}"
    if "coverage_mean" in figures:
        template = "{coverage_mean:#.6g} ± {coverage_error:.6f} over {runs} runs, {saturated_runs} saturated"
        lines["mean coverage"] = template.format(**figures)
    if "exponent" in figures:
        template = "{exponent:.3f} ± {exponent_error:.3f}, from the arrivals after t = {exponent_from:.3g}"
        lines["exponent"] = template.format(**figures)
    if "counts" in figures:
        lines["by kind"] = ", ".join(map(str, figures["counts"]))
        shares = figures["counts"] * figures["areas"] / np.prod(result.size)
        lines["their coverage"] = ", ".join(f"{share:#.6g}" for share in shares)
    return lines


def run(world: Comm | None, options: argparse.Namespace) -> None:
    names = [options.shape] if Path(options.shape).exists() else options.shape.split(",")
    files = [Path(name) for name in names if not is_built_in(name)]
    outputs = [options.output, options.json, options.png, checkpoint_path(options)]
    with Session.open(world, options, outputs, files) as session, session.checkpoint() as checkpoint:
        for file in files:
            if not file.exists():
                raise InputError(f"the shape {file} is not {NAMES}, and there is no such file")
        settings = {name: getattr(options, name) for name in ("size", *_KEYWORDS)}
        settings["shape"] = [name if is_built_in(name) else hp.read_shape(name) for name in names]
        if options.coverage and len(options.coverage) == 1:
            settings["coverage"] = options.coverage[0]
        last = Sweep.checked(options.sweep).points(settings)[-1] if options.sweep else settings
        mixture = Mixture.parse(last["shape"], last["scales"], last["fractions"], last["disks"])
        axes = "xyz"[: mixture.dims]
        walled = axes if options.walls == "all" else options.walls.lower().replace(",", "")
        if not set(walled) <= set(axes):
            raise InputError(f"--walls takes some of {axes}, not {options.walls!r}")
        periodic = [axis not in walled for axis in axes]
        require_space(session.comm, options.output, _least_bytes(mixture, periodic, last))

        result = hp.pack(**settings, periodic=periodic, checkpoint=checkpoint, **session.running)
        result.parameters["shape"] = ",".join(Path(name).name for name in names)
        session.summary |= _summary(result)
        session.save(result)
