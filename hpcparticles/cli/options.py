"""Options that several commands share."""

from __future__ import annotations

import argparse
import contextlib
import re
from pathlib import Path

from hpcparticles.backend import BACKENDS
from hpcparticles.outputs.formats import MOVIE_SUFFIXES


def _listed(text: str, kind: type) -> list:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted} separated by commas") from None


def numbers(text: str) -> list[float]:
    return _listed(text, float)


def lengths(text: str) -> list:
    """Numbers, perhaps with units, or two corners as a summary or a message prints them."""
    if len(corners := re.split(r"\)\s*(?:to|,)\s*\(", text)) == 2:
        return [lengths(corner) for corner in corners]
    parts = [part.strip() for part in text.strip("() ").split(",")]
    has_unit = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?\s*[a-df-zA-Z].*").fullmatch
    return [part if has_unit(part) else numbers(part)[0] for part in parts]


def whole_numbers(text: str) -> list[int]:
    return _listed(text, int)


def _yes_or_no(text: str) -> bool:
    if text.lower() not in ("yes", "no"):
        raise argparse.ArgumentTypeError(f"{text!r} is not yes or no")
    return text.lower() == "yes"


def count(text: str) -> int:
    """A whole number, which may be written as 1e6."""
    try:
        if text.isdecimal():
            return int(text)
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def add_common(parser: argparse.ArgumentParser, output: str | None, is_job: bool = True) -> None:
    if output:
        group = parser.add_argument_group("writing")
        group.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help=output)
        group.add_argument(
            "--overwrite",
            action="store_true",
            help="also replace an input, another program's HDF5, a write-protected file or another run's checkpoint",
        )
    group = parser.add_argument_group("running")
    group.add_argument("--backend", choices=BACKENDS, default="auto", help="auto takes a GPU if one works")
    group.add_argument(
        "--threads", type=int, metavar="N", help="for each rank; by default its share of the node's cores"
    )
    group.add_argument("--blocks", type=int, metavar="N", help="over all ranks; by default what suits the job")
    group.add_argument("--alone", action="store_true", help="ignore the launcher's other tasks, as in a task farm")
    if output and is_job:
        group.add_argument("--dry-run", action="store_true", help="read only headers, and say what the run would need")
        group.add_argument("--ranks", type=int, metavar="N", help="that a dry run plans for; by default its own")
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_selection(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading")
    group.add_argument("--types", metavar="T,…", help="particle types, by number, by element, or as gas, dark, stars")
    group.add_argument("--frame", type=int, metavar="N", help="of a trajectory, from 0; -1 is the last")
    group.add_argument("--dataset", metavar="NAME", help="the positions in an HDF5, .npz or MATLAB file")
    group.add_argument("--columns", metavar="X,Y,Z[,MASS]", help="of a table, by name or by number from 1")
    group.add_argument(
        "--header", type=_yes_or_no, metavar="yes|no", help="whether a table's first row names its columns"
    )
    group.add_argument("--footer", type=int, metavar="N", help="last rows of a table to leave out")


def add_particles(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", type=Path, metavar="INPUT", help="a particle file, or the folder of a snapshot's parts"
    )
    group = parser.add_argument_group("the box")
    group.add_argument(
        "--box", type=lengths, metavar="L|X0,Y0,Z0,X1,Y1,Z1", help="by default the file's, or the bounding box"
    )
    boundaries = group.add_mutually_exclusive_group()
    boundaries.add_argument(
        "--periodic",
        action=argparse.BooleanOptionalAction,
        help="wrap around the box, or not; by default as the file says",
    )
    boundaries.add_argument(
        "--periodic-axes",
        type=str.lower,
        metavar="xy|none|file",
        help="wrap along these axes alone, or as the file declares",
    )
    add_selection(parser)
    add_units(parser)


def _frame_range(text: str) -> slice:
    parts = ["", ""] if text == "all" else text.split(":")
    with contextlib.suppress(ValueError):
        if len(parts) in (2, 3):
            return slice(*(int(part) if part else None for part in parts))
    raise argparse.ArgumentTypeError(f"{text!r} is not all, or a range such as 0:100:10")


def add_frames(parser: argparse.ArgumentParser, outcome: str = "into one .csv, or one numbered file each") -> None:
    """For `Session.frames`."""
    parser.add_argument(
        "--frames", type=_frame_range, metavar="all|START:STOP[:STEP]", help=f"of a trajectory, {outcome}"
    )


def add_series(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "further_inputs", type=Path, nargs="*", metavar="…", help="further snapshots, for a series in .h5 or a movie"
    )
    add_frames(parser, "for a series in .h5, or a movie in .gif or .mp4")
    parser.add_argument("--turn", type=int, metavar="N", help="go once around the view's up direction, in N frames")
    add_fps(parser)


def add_fps(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--fps", type=float, metavar="N", help="frames a second of a movie (default 12.5)")


def asks_for_series(options: argparse.Namespace) -> bool:
    has_flag = any(value is not None for value in (options.frames, options.turn, options.fps))
    return has_flag or bool(options.further_inputs) or options.output.suffix.lower() in MOVIE_SUFFIXES


def add_units(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the input's units", "These take the place of what the file says.")
    group.add_argument("--length-unit", metavar="UNIT", help="such as kpc/h")
    group.add_argument("--mass-unit", metavar="UNIT", help="such as 1e10Msun/h")
    group.add_argument("--hubble", type=float, metavar="H", help="the h in those")
    group.add_argument("--scale-factor", type=float, metavar="A", help="of comoving lengths")


def add_picture(parser: argparse.ArgumentParser) -> None:
    group = add_style(parser)
    group.add_argument("--png", type=Path, metavar="FILE", help="draw the result too; .svg and .pdf are obeyed")


def add_style(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("the picture")
    group.add_argument("--limits", type=numbers, metavar="LOW,HIGH", help="of the colors, or of a curve's values")
    group.add_argument("--cmap", metavar="NAME", help="a color map of Matplotlib")
    group.add_argument("--color-scale", choices=("linear", "log"), help="by default what suits the values")
    group.add_argument("--title", metavar="TEXT", help="above the figure")
    group.add_argument("--figsize", type=numbers, metavar="W,H", help="in inches")
    group.add_argument("--dpi", type=float, metavar="N", help="dots per inch (default 150)")
    return group


def add_memory(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("memory")
    group.add_argument("--memory", metavar="SIZE", help="for each rank, such as 2GiB; by default what the node has")
    group.add_argument("--scratch", type=Path, metavar="FOLDER", help="for what does not fit; by default the output's")


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="of the random numbers (default 0)")


def add_checkpoints(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("checkpoints", "SIGUSR1 or SIGTERM saves a checkpoint and stops the run.")
    group.add_argument("--checkpoint", type=Path, metavar="FILE", help="by default the output's name plus .checkpoint")
    group.add_argument("--checkpoint-interval", type=float, default=600, metavar="SECONDS", help="default 600")
    group.add_argument("--resume", action="store_true", help="go on from the checkpoint, if there is one")
