"""Dots as CSV, SVG, PNG and G-code."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np

from hpcparticles.errors import InputError, positive_number
from hpcparticles.jobs.halftone.paper import Layer, automatic_scale, bitmap, layers_of, line_width, render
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
_RING_STEP = 0.9  # in widths of the pen, so that the rings of a large dot overlap a little
_LEAST_RING = 0.01  # a radius in millimeters; plotters refuse or drop a circle with none


def _coordinates(points: np.ndarray) -> list[Column]:
    return [Rounded(column, _DRAWN_DECIMALS) for column in points.T]


def _gathered_layers(comm: Communicator, dots: Stipples) -> list[Layer]:
    """All dots on rank 0, and no layer elsewhere."""
    points = comm.gather_rows(dots.points)
    inks = None if dots.inks is None else comm.gather_rows(dots.inks)
    radii = None if dots.radii is None else comm.gather_rows(dots.radii)
    return layers_of(dots, points, inks, radii) if comm.rank == 0 else []


def _in_group(comm: Communicator, ink: int, attributes: str, content: Section) -> Iterator[np.ndarray]:
    label = f'id="{INKS[ink]}" inkscape:groupmode="layer" inkscape:label="{ink + 1} {INKS[ink]}"'
    yield from once(comm, f'<g {label} {attributes} style="mix-blend-mode:multiply">\n')
    yield from content
    yield from once(comm, "</g>\n")


def _rings(centers: np.ndarray, radii: np.ndarray, pen: float) -> tuple[np.ndarray, np.ndarray]:
    """The circles with which a pen fills dots, as centers and radii."""
    counts = np.maximum(np.ceil((radii - pen) / (_RING_STEP * pen)), 0).astype(int) + 1
    inward = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    rings = radii.repeat(counts) - pen / 2 - _RING_STEP * pen * inward
    return centers.repeat(counts, axis=0), np.maximum(rings, _LEAST_RING)


def _circles(centers: np.ndarray, radii: np.ndarray) -> Section:
    numbers = [*_coordinates(centers), Rounded(radii, 4, significant=True)]
    return format_rows(['<circle cx="', '" cy="', '" r="', '"/>\n'], numbers)


def _line(comm: Communicator, points: np.ndarray) -> Iterator[np.ndarray]:
    if len(points):
        yield from once(comm, '<polyline points="')
        yield from format_rows(["", ",", " "], _coordinates(points))
        yield from once(comm, '"/>\n')


def _marks(comm: Communicator, dots: Stipples, layer: Layer) -> tuple[str, Section]:
    """The style of an ink's elements, and those."""
    points, radii = dots._on_page(layer.points), dots._pixel * layer.radii
    pen = cast(float | None, dots.parameters.get("pen"))
    width = pen or line_width(dots)
    stroked = f'fill="none" stroke="{INKS[layer.ink]}" stroke-width="{width:g}" stroke-linecap="round"'
    if layer.is_line:
        return f'{stroked} stroke-linejoin="round"', _line(comm, points)
    if pen is None:
        return f'fill="{INKS[layer.ink]}"', _circles(points, radii)
    if dots.radii is not None:
        return stroked, _circles(*_rings(points, radii, pen))
    # A tap is a micrometer long, since plotters' programs drop strokes of no length.
    return stroked, format_rows(['<path d="M', " ", 'h.001"/>\n'], _coordinates(points))


def _drawing(comm: Communicator, dots: Stipples, layers: list[Layer], width: str | None) -> Iterator[np.ndarray]:
    """With no background, since a plotter would draw that too."""
    has_page = dots.parameters.get("page") is not None
    columns, rows = np.asarray(dots.parameters["page"] if has_page else dots.size).tolist()
    length, unit = (columns, "mm") if has_page else parse_length("width", width or columns, "px")
    page = f'viewBox="0 0 {columns:g} {rows:g}" width="{length:g}{unit}" height="{length * rows / columns:g}{unit}"'
    has_groups = has_page or dots.inks is not None or dots.parameters.get("tour")
    yield from once(comm, f"{_SVG} {_INKSCAPE} {page}>\n" if has_groups else f"{_SVG} {page}>\n")
    for layer in layers:
        style, elements = _marks(comm, dots, layer)
        yield from _in_group(comm, layer.ink, style, elements) if has_groups else elements


def check_sizing(path: Path, width: str | None, scale: float | None, dithered: bool, plotted: bool) -> None:
    if width is not None:
        parse_length("width", width, "px")
        if path.suffix.lower() != ".svg" or plotted:
            raise InputError("`width` applies to an SVG output without `page`")
    if scale is not None:
        positive_number("scale", scale)
        if path.suffix.lower() != ".png" or dithered:
            raise InputError("`scale` applies to a PNG output without `dither`")


def _write_csv(files: OutputFiles, path: Path, dots: Stipples) -> None:
    columns = {
        name: column if name == "ink" else Rounded(column, _LISTED_DECIMALS) for name, column in dots._columns().items()
    }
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
    is_plotted = dots.parameters.get("page") is not None
    check_sizing(path, width, scale, bool(dots.parameters.get("dither")), is_plotted)
    if path.suffix.lower() == ".csv":
        _write_csv(files, path, dots)
    elif path.suffix.lower() == ".png":
        _write_png(files, path, dots, scale)
    else:
        drawing = _drawing(comm, dots, _gathered_layers(comm, dots), width)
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
    if dots.parameters.get("pen") is None:
        raise InputError(f"{path} is for a plotter, so the dots need a page and a pen")
    comm = files.comm
    up = pen_commands("pen_up", pen_up)
    down = pen_commands("pen_down", pen_down)
    speed = f" F{positive_number('feed', feed):g}\n"
    height = np.asarray(dots.parameters["page"])[1]

    def strokes(layer: Layer) -> Iterator[np.ndarray]:
        points = dots._on_page(layer.points) * [1, -1] + [0, height]
        if dots.radii is not None:
            centers, radii = _rings(points, dots._pixel * layer.radii, cast(float, dots.parameters["pen"]))
            starts = _coordinates(centers + radii[:, None] * [1, 0])
            ring = ["G1 X", " Y", f"{speed}{down}\nG2 X", " Y", " I", f" J0{speed}{up}\n"]
            yield from format_rows(ring, [*starts, *starts, Rounded(-radii, _DRAWN_DECIMALS)])
        elif layer.is_line:
            yield from format_rows(["G1 X", " Y", f"{speed}{down}\n"], _coordinates(points[:1]))
            yield from format_rows(["G1 X", " Y", speed], _coordinates(points[1:]))
            yield from once(comm, f"{up}\n")
        else:
            yield from format_rows(["G1 X", " Y", f"{speed}{down}\n{up}\n"], _coordinates(points))

    def inks(layers: list[Layer]) -> Iterator[np.ndarray]:
        for number, layer in enumerate(layers):
            yield from once(comm, f"; {INKS[layer.ink]}\n" + ("M0\n" if number else ""))
            yield from strokes(layer)

    used = [layer for layer in _gathered_layers(comm, dots) if len(layer.points)]
    write_sections(files, path, [once(comm, f"G21\nG90\n{up}\n"), inks(used), once(comm, "G0 X0 Y0\nM2\n")])
