"""Dots as CSV, SVG, PNG and G-code."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.errors import InputError, positive_number
from hpcparticles.jobs.halftone.paper import Layer, automatic_scale, bitmap, layers_of, render
from hpcparticles.jobs.halftone.plotter import MILLIMETERS, parse_length
from hpcparticles.jobs.halftone.result import Stipples
from hpcparticles.jobs.halftone.tones import INKS
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.outputs.text_rows import Column, Rounded, format_rows, separated_rows
from hpcparticles.outputs.writing import Section, once, write_sections
from hpcparticles.parallel.communicator import Communicator

_SVG = '<svg xmlns="http://www.w3.org/2000/svg"'
_INKSCAPE = 'xmlns:inkscape="http://www.inkscape.org/namespaces/inkscape"'
_DRAWN_DECIMALS = 3  # of a pixel or a millimeter
_LISTED_DECIMALS = 6


def _coordinates(points: np.ndarray, decimals: int = _DRAWN_DECIMALS) -> list[Column]:
    return [Rounded(column, decimals) for column in points.T]


def _gathered_layers(comm: Communicator, dots: Stipples) -> list[Layer]:
    """All dots on rank 0, and no layer elsewhere."""
    points = comm.gather_rows(dots.points)
    inks = None if dots.inks is None else comm.gather_rows(dots.inks)
    return layers_of(dots, points, inks) if comm.rank == 0 else []


def _in_group(comm: Communicator, ink: int, attributes: str, content: Section) -> Iterator[np.ndarray]:
    label = f'id="{INKS[ink]}" inkscape:groupmode="layer" inkscape:label="{ink + 1} {INKS[ink]}"'
    yield from once(comm, f'<g {label} {attributes} style="mix-blend-mode:multiply">\n')
    yield from content
    yield from once(comm, "</g>\n")


def _circles(comm: Communicator, dots: Stipples, layers: list[Layer], width: str | None) -> Iterator[np.ndarray]:
    """With no background, since a plotter would draw that too."""
    columns, rows = dots.size
    length, unit = parse_length("--width", width or columns, "px")
    page = f'viewBox="0 0 {columns} {rows}" width="{length:g}{unit}" height="{length * rows / columns:g}{unit}"'
    yield from once(comm, f"{_SVG} {page}>\n" if dots.inks is None else f"{_SVG} {_INKSCAPE} {page}>\n")
    for ink, points, radii in layers:
        numbers = [*_coordinates(points), Rounded(radii, 4, significant=True)]
        circles = format_rows(['<circle cx="', '" cy="', '" r="', '"/>\n'], numbers)
        yield from circles if dots.inks is None else _in_group(comm, ink, f'fill="{INKS[ink]}"', circles)


def _taps(comm: Communicator, dots: Stipples, layers: list[Layer]) -> Iterator[np.ndarray]:
    """Strokes of a micrometer, since plotters' programs drop those of no length."""
    width, height = np.asarray(dots.parameters["page"], float)
    pen = cast(float, dots.parameters["pen"])
    page = f'viewBox="0 0 {width:g} {height:g}" width="{width:g}mm" height="{height:g}mm"'
    yield from once(comm, f"{_SVG} {_INKSCAPE} {page}>\n")
    for ink, points, _ in layers:
        style = f'fill="none" stroke="{INKS[ink]}" stroke-width="{pen:g}" stroke-linecap="round"'
        strokes = format_rows(['<path d="M', " ", 'h.001"/>\n'], _coordinates(dots._on_page(points)))
        yield from _in_group(comm, ink, style, strokes)


def check_sizing(path: Path, width: str | None, scale: float | None, dithered: bool, plotted: bool) -> None:
    if width is not None:
        parse_length("--width", width, "px")
        if path.suffix.lower() != ".svg" or plotted:
            raise InputError("--width applies to an SVG output without --page")
    if scale is not None:
        positive_number("--scale", scale)
        if path.suffix.lower() != ".png" or dithered:
            raise InputError("--scale applies to a PNG output without --dither")


def _write_csv(files: OutputFiles, path: Path, dots: Stipples) -> None:
    columns = dict(zip("xy", _coordinates(dots._on_page(to_host(dots.points)), _LISTED_DECIMALS)))
    if dots.inks is not None:
        columns["ink"] = to_host(dots.inks)
    head = once(files.comm, ",".join(columns) + "\n")
    write_sections(files, path, [head, separated_rows(list(columns.values()), ",")])


def _write_png(files: OutputFiles, path: Path, dots: Stipples, scale: float | None) -> None:
    layers = _gathered_layers(files.comm, dots)
    with files.writing(path) as partial:
        if files.comm.rank > 0:
            return
        if dots.parameters.get("dither"):
            bitmap(layers, dots.size).save(partial, "PNG")
            return
        picture = render(layers, dots.size, scale or automatic_scale(dots.size, dots.dot_area))
        resolution: dict[str, Any] = {}
        if pixel := cast(float | None, dots.parameters.get("pixel")):
            dpi = picture.width / (dots.size[0] * pixel / MILLIMETERS["in"])
            resolution["dpi"] = (dpi, dpi)
        picture.save(partial, "PNG", **resolution)


def write_dots(
    files: OutputFiles, path: Path, dots: Stipples, width: str | None = None, scale: float | None = None
) -> None:
    comm = files.comm
    is_plotted = dots.parameters.get("pen") is not None
    check_sizing(path, width, scale, bool(dots.parameters.get("dither")), is_plotted)
    if path.suffix.lower() == ".csv":
        _write_csv(files, path, dots)
    elif path.suffix.lower() == ".png":
        _write_png(files, path, dots, scale)
    else:
        layers = _gathered_layers(comm, dots)
        drawing = _taps(comm, dots, layers) if is_plotted else _circles(comm, dots, layers, width)
        write_sections(files, path, [drawing, once(comm, "</svg>\n")])


def pen_commands(name: str, text: str) -> str:
    """One to a line. The user parts them by semicolons, or by a backslash and an n."""
    commands = [command.strip() for command in re.split(r";|\\n|\n", text) if command.strip()]
    if not commands:
        raise InputError(f"{name} must be a command of G-code, not {text!r}")
    return "\n".join(commands)


def write_gcode(
    files: OutputFiles,
    path: Path,
    dots: Stipples,
    pen_up: str = "G0 Z2",
    pen_down: str = "G1 Z0 F1000",
    feed: float = 3000,
) -> None:
    """From the page's lower left corner, with y up as plotters have it. It pauses before each further ink."""
    if dots.parameters.get("page") is None:
        raise InputError(f"{path} is for a plotter, so the dots need a page and a pen")
    comm = files.comm
    up = pen_commands("pen_up", pen_up)
    down = pen_commands("pen_down", pen_down)
    tap = ["G1 X", " Y", f" F{positive_number('feed', feed):g}\n{down}\n{up}\n"]
    height = np.asarray(dots.parameters["page"])[1]
    points = dots._on_page(to_host(dots.points)) * [1, -1] + [0, height]
    inks = np.full(len(points), INKS.index("black")) if dots.inks is None else to_host(dots.inks)
    used = np.flatnonzero(comm.sum(np.bincount(inks, minlength=len(INKS)))).tolist()
    sections = [once(comm, f"G21\nG90\n{up}\n")]
    for ink in used:
        pause = "" if ink == used[0] else "M0\n"
        sections.append(once(comm, f"; {INKS[ink]}\n{pause}"))
        sections.append(format_rows(tap, _coordinates(points[inks == ink])))
    write_sections(files, path, [*sections, once(comm, "G0 X0 Y0\nM2\n")])
