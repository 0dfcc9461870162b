"""Draws any kind of result file."""

from __future__ import annotations

from pathlib import Path

from hpcparticles.errors import InputError
from hpcparticles.io.results import open_result
from hpcparticles.plots import density, points
from hpcparticles.plots.figures import save_figure

_DRAWINGS = {
    "density": density.draw_density,
    "sample": density.draw_sample,
    "tessellate": density.draw_tessellation,
    "stencils": points.draw_stencils,
    "halftone": points.draw_halftone,
    "pack": points.draw_packing,
}


def plot_result(source: Path, target: Path, format: str | None = None) -> None:
    with open_result(source) as file:
        if file.attrs["kind"] not in _DRAWINGS:
            raise InputError(f"there is nothing to draw in a {file.attrs['kind']} file")
        figure = _DRAWINGS[file.attrs["kind"]](file)
    save_figure(figure, target, format)
