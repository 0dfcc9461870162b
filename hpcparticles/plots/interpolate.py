"""Interpolated values: their first component, or the divergence of a flow."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.interpolate.result import Interpolation
from hpcparticles.plots.density import color_scale, draw_map
from hpcparticles.plots.figures import add_color_bar, figure_of, literal, panels
from hpcparticles.plots.labels import with_unit


def draw(result: Interpolation, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 7.2, 5.8)
    label = literal(sketch["name"])
    names = [with_unit(axis, result.base_units.length_label) for axis in "xy"]
    if "image" in sketch:
        if len(result.box[0]) == 3:
            label += ", at half the depth"
        corners = np.array(result.box)
        if result.lattice is not None:
            sides = np.linalg.norm(result.lattice, axis=1)
            corners = np.array([np.zeros_like(sides), sides])
            names = [
                with_unit(f"along the {edge} edge", result.base_units.length_label) for edge in ("first", "second")
            ]
        draw_map(axes, sketch["image"], corners[:, :2], names, label)
        return figure_of(axes)
    colors, scale = color_scale(sketch["values"])
    size = min(30, 4e4 / max(len(sketch["values"]), 1))
    x, y = sketch["positions"].T[:2]
    dots = axes.scatter(x, y, size, sketch["values"], cmap=colors, norm=scale, linewidths=0)
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal")
    add_color_bar(axes, dots, label)
    return figure_of(axes)
