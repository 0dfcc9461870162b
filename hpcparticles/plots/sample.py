"""Particles."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Sketch
from hpcparticles.plots.density import draw_map
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.labels import with_unit


def draw_positions(axes: Axes, sketch: Sketch) -> None:
    points = sketch["positions"]
    corners = sketch["box"][:, :2]
    if points.shape[1] == 1:
        axes.hist(points[:, 0], 100)
        axes.set(xlabel="x", ylabel="particles")
        return
    counts = np.histogram2d(points[:, 0], points[:, 1], int(np.clip(len(points) ** 0.5, 16, 400)), corners.T)[0]
    image = np.where(counts > 0, counts, np.nan) * sketch["total"] / max(len(points), 1)
    draw_map(axes, image, corners, "xy", "particles per pixel")


def draw(particles: Particles, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 8.6, 7.2)
    draw_positions(axes, sketch)
    if particles.units and particles.units.length_label:
        unit = particles.units.length_label
        axes.set(xlabel=with_unit("x", unit), ylabel=with_unit("y", unit))
    axes.set_title(f"{sketch['total']} particles")
    return figure_of(axes)
