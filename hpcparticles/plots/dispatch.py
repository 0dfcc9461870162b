"""Draws the result of any job."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from hpcparticles.errors import InputError
from hpcparticles.particles import Particles
from hpcparticles.plots.sketches import Sketch
from hpcparticles.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MODULES = {
    "sample": "density",
    "density": "density",
    "spectrum": "spectrum",
    "tessellate": "cells",
    "stencils": "stencils",
    "neighbors": "stencils",
    "halftone": "halftone",
    "pack": "packing",
}


def require_result(result: object) -> None:
    if not isinstance(result, Result | Particles):
        raise InputError(f"result must be the result of a job, not {type(result).__name__}")


def draw(result: Result | Particles, sketch: Sketch, ax: Axes | None = None) -> Figure:
    module = importlib.import_module(f"hpcparticles.plots.{_MODULES[result.kind]}")
    return getattr(module, f"draw_{result.kind}")(result, sketch, ax)
