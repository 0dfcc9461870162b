"""Dots as CSV, SVG and PNG."""

from __future__ import annotations

import re
from pathlib import Path
from typing import cast

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.errors import InputError, positive_number
from hpcparticles.jobs.halftone.paper import Layer, automatic_scale, bitmap, layers_of, render
from hpcparticles.jobs.halftone.plotter import MILLIMETERS, parse_length
from hpcparticles.jobs.halftone.result import Stipples
from hpcparticles.jobs.halftone.tones import INKS
from hpcparticles.outputs.output import replacing, write_text, write_texts
from hpcparticles.parallel.communicator import Communicator

_SVG = '<svg xmlns="http://www.w3.org/2000/svg"'
_LAYERS = 'xmlns:inkscape="http://www.inkscape.org/namespaces/inkscape"'


def _formatted(template: str, rows: np.ndarray) -> str:
    chunks = np.array_split(rows, len(rows) // (1 << 16) + 1)
    return "".join(template * len(chunk) % tuple(chunk.ravel().tolist()) for chunk in chunks)


def _layer(ink: int, attributes: str, content: str) -> str:
    name = INKS[ink]
    label = f'id="{name}" inkscape:groupmode="layer" inkscape:label="{ink + 1} {name}"'
    return f'<g {label} {attributes} style="mix-blend-mode:multiply">\n{content}</g>\n'


def _circles(dots: Stipples, layers: list[Layer], width: str | None) -> str:
    """With no background, since a plotter would draw that too."""
    (length, unit), size = parse_length("--width", width or dots.size[0], "px"), dots.size
    page = f'viewBox="0 0 {size[0]} {size[1]}" width="{length:g}{unit}" height="{length * size[1] / size[0]:g}{unit}"'
    texts = [_formatted('<circle cx="%.3f" cy="%.3f" r="%.4g"/>\n', np.column_stack(each[1:])) for each in layers]
    if dots.inks is None:
        return f"{_SVG} {page}>\n{texts[0]}</svg>\n"
    groups = "".join(_layer(each.ink, f'fill="{INKS[each.ink]}"', text) for each, text in zip(layers, texts))
    return f"{_SVG} {_LAYERS} {page}>\n{groups}</svg>\n"


def _taps(dots: Stipples, layers: list[Layer]) -> str:
    """Strokes of a micrometer, since plotters' programs drop those of no length."""
    (width, height), pen = (np.asarray(dots.parameters[name], float) for name in ("page", "pen"))
    groups = []
    for ink, points, _ in layers:
        style = f'fill="none" stroke="{INKS[ink]}" stroke-width="{float(pen):g}" stroke-linecap="round"'
        groups.append(_layer(ink, style, _formatted('<path d="M%.3f %.3fh.001"/>\n', dots._on_page(points))))
    size = f'viewBox="0 0 {width:g} {height:g}" width="{width:g}mm" height="{height:g}mm"'
    return f"{_SVG} {_LAYERS} {size}>\n{''.join(groups)}</svg>\n"


def check_sizing(path: Path, width: str | None, scale: float | None, dithered: bool, plotted: bool) -> None:
    if width is not None and parse_length("--width", width, "px") and (path.suffix.lower() != ".svg" or plotted):
        raise InputError("--width applies to an SVG output without --page")
    if scale is not None and positive_number("--scale", scale) and (path.suffix.lower() != ".png" or dithered):
        raise InputError("--scale applies to a PNG output without --dither")


def write_dots(
    comm: Communicator, path: Path, dots: Stipples, width: str | None = None, scale: float | None = None
) -> None:
    check_sizing(path, width, scale, bool(dots.parameters.get("dither")), dots.parameters.get("pen") is not None)
    points, suffix = to_host(dots.points), path.suffix.lower()
    if suffix == ".csv" and dots.inks is None:
        return write_text(comm, path, "x,y\n", _formatted("%.6f,%.6f\n", dots._on_page(points)), "")
    if suffix == ".csv":
        rows = np.column_stack([dots._on_page(points), to_host(dots.inks)])
        return write_text(comm, path, "x,y,ink\n", _formatted("%.6f,%.6f,%d\n", rows), "")
    points, inks = comm.gather_rows(points), None if dots.inks is None else comm.gather_rows(dots.inks)
    if comm.rank == 0:
        layers, settings = layers_of(dots, points, inks), dots.parameters
        with replacing(Communicator(), path) as partial:
            if suffix == ".svg":
                partial.write_text(
                    _circles(dots, layers, width) if settings.get("pen") is None else _taps(dots, layers)
                )
            elif settings.get("dither"):
                bitmap(layers, dots.size).save(partial, "PNG")
            else:
                picture = render(layers, dots.size, scale or automatic_scale(dots.size, dots.dot_area))
                inches = dots.size[0] * cast(float, settings.get("pixel") or 0) / MILLIMETERS["in"]
                picture.save(partial, "PNG", **{"dpi": (picture.width / inches,) * 2} if inches else {})


def write_gcode(
    comm: Communicator,
    path: Path,
    dots: Stipples,
    pen_up: str = "G0 Z2",
    pen_down: str = "G1 Z0 F1000",
    feed: float = 3000,
) -> None:
    """From the page's lower left corner, with y up as plotters have it. It pauses before each further ink."""
    if dots.parameters.get("page") is None:
        raise InputError(f"{path} is for a plotter, so the dots need a page and a pen")
    up, down = (re.sub(r"\s*(;|\\n)\s*", "\n", each.strip()).replace("%", "%%") for each in (pen_up, pen_down))
    points = dots._on_page(to_host(dots.points)) * [1, -1] + [0, np.asarray(dots.parameters["page"])[1]]
    inks = np.full(len(points), len(INKS) - 1) if dots.inks is None else to_host(dots.inks)
    used = np.flatnonzero(comm.sum(np.bincount(inks, minlength=len(INKS)))).tolist()
    tap = f"G1 X%.3f Y%.3f F{positive_number('feed', feed):g}\n{down}\n{up}\n"
    texts = [f"G21\nG90\n{up % ()}\n" * (comm.rank == 0)]
    for ink in used:
        pause = f"; {INKS[ink]}\n" + "M0\n" * (ink != used[0])
        texts.append(pause * (comm.rank == 0) + _formatted(tap, points[inks == ink]))
    write_texts(comm, path, [*texts, "G0 X0 Y0\nM2\n" * (comm.rank == 0)])
