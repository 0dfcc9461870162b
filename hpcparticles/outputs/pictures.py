"""Writes the pictures of results."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result
from hpcparticles.outputs.formats import PICTURE_SUFFIXES, require_suffix
from hpcparticles.outputs.output import OutputFiles
from hpcparticles.plots.dispatch import draw, sketch_of
from hpcparticles.plots.style import Style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_figure(files: OutputFiles, path: Path, make_figure: Callable[[], Figure]) -> None:
    """Only rank 0 makes the figure, and so only it loads Matplotlib."""
    format = require_suffix(path, PICTURE_SUFFIXES)[1:] or "png"
    quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if format == "png" else {}
    with files.writing(path) as partial:
        if files.comm.rank == 0:
            figure = make_figure()
            figure.savefig(partial, format=format, dpi=figure.dpi, **quick)


def write_picture(files: OutputFiles, path: Path, result: Result | Particles, style: Style | None = None) -> None:
    sketch = sketch_of(result, files.comm)
    write_figure(files, path, lambda: draw(result, sketch, None, style))
