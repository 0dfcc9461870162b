"""Dots as CSV, SVG and PNG."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.errors import InputError, positive_number
from hpcparticles.halftone.stipple import Stipples
from hpcparticles.io.output import replacing, write_text
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.plots.ink import automatic_scale, bitmap, render


def parse_length(text: str) -> tuple[float, str]:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(mm|cm|in|pt|px)?", text.strip())
    if match is None or not float(match[1]):
        raise InputError(f"--width must be a length such as 200mm, 20cm, 8in, 600pt or 800px, not {text!r}")
    return float(match[1]), match[2] or "px"


def _formatted(template: str, points: np.ndarray) -> str:
    chunks = np.array_split(points, len(points) // (1 << 16) + 1)
    return "".join(template * len(chunk) % tuple(chunk.ravel().tolist()) for chunk in chunks)


def write_csv(comm: Communicator, path: Path, points: np.ndarray) -> None:
    write_text(comm, path, "x,y\n", _formatted("%.6f,%.6f\n", points), "")


def write_svg(
    comm: Communicator, path: Path, points: np.ndarray, size: tuple[int, int], dot_area: float, width: tuple[float, str]
) -> None:
    """Circles and nothing else, since a pen plotter would draw a background too."""
    length, unit = width
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size[0]} {size[1]}" '
        f'width="{length:g}{unit}" height="{length * size[1] / size[0]:g}{unit}">\n'
    )
    circle = f'<circle cx="%.3f" cy="%.3f" r="{math.sqrt(dot_area / math.pi):.4g}"/>\n'
    write_text(comm, path, head, _formatted(circle, points), "</svg>\n")


def check_sizing(path: Path, width: str | None, scale: float | None, dithered: bool) -> None:
    if width is not None and parse_length(width) and path.suffix.lower() != ".svg":
        raise InputError("--width applies to an SVG output")
    if scale is not None and positive_number("--scale", scale) and (path.suffix.lower() != ".png" or dithered):
        raise InputError("--scale applies to a PNG output without --dither")


def write_dots(comm: Communicator, path: Path, dots: Stipples, width: str | None, scale: float | None) -> None:
    points, suffix = to_host(dots.points), path.suffix.lower()
    if suffix == ".csv":
        return write_csv(comm, path, points)
    if suffix == ".svg":
        return write_svg(comm, path, points, dots.size, dots.dot_area, parse_length(width or str(dots.size[0])))
    points = comm.gather_rows(points)
    if comm.rank == 0:
        scale = scale or automatic_scale(dots.size, dots.dot_area)
        dithered = dots.parameters.get("dither")
        image = bitmap(points, dots.size) if dithered else render(points, dots.size, dots.dot_area, scale)
        with replacing(Communicator(), path) as partial:
            image.save(partial, "PNG")
