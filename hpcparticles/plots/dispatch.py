"""Draws the result of any job."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result, Sketch
from hpcparticles.errors import InputError
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_POINTS, extent_of, thinned
from hpcparticles.plots.style import Style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def require_result(result: object) -> None:
    if getattr(result, "kind", None) == "series":
        raise InputError("this is a series; take one result of it, as series[-1][NAME], or call its save_movie")
    if not isinstance(result, Result | Particles):
        raise InputError(f"result must be the result of a job, not {type(result).__name__}")


def sketch_of(result: Result | Particles, comm: Communicator) -> Sketch:
    """It loads no Matplotlib, so that only the rank that draws pays for that."""
    if isinstance(result, Result):
        return result._sketch(comm)
    extent = extent_of(comm, result.positions).thickened()
    box = np.array(result.box or (extent.lo, extent.hi))
    return thinned(comm, MOST_POINTS, positions=result.positions) | {"box": box}


def draw(result: Result | Particles, sketch: Sketch, ax: Axes | None = None, style: Style | None = None) -> Figure:
    figure = importlib.import_module(f"hpcparticles.plots.{result.kind}").draw(result, sketch, ax)
    if style:
        style.apply(figure, [ax] if ax else figure.axes)
    return figure
