"""Writes the pictures of results."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result
from hpcparticles.outputs.formats import PICTURE_SUFFIXES, require_suffix
from hpcparticles.outputs.output import replacing
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.plots.dispatch import draw, sketch_of
from hpcparticles.plots.style import Style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(Communicator(), path) as partial:
        format = require_suffix(path, PICTURE_SUFFIXES)[1:] or "png"
        quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if format == "png" else {}
        figure.savefig(partial, format=format, dpi=figure.dpi, **quick)


def write_picture(comm: Communicator, path: Path, result: Result | Particles, style: Style | None = None) -> None:
    """Only rank 0 loads Matplotlib."""
    sketch = sketch_of(result, comm)
    if comm.rank == 0:
        save_figure(draw(result, sketch, None, style), path)
    comm.check()
