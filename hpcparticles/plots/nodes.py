"""Nodes: colored by their first field, or else by patch. A solid is shown with a quarter cut away."""

from __future__ import annotations

import functools

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.nodes.result import Nodes
from hpcparticles.plots.figures import add_color_bar, figure_of, literal, panels

# To the right, up, and toward an eye that is over the quarter of high x and low y.
_VIEW = np.array([[0.8, 0.6, 0], [-0.3, 0.4, 0.75**0.5], [0.6 * 0.75**0.5, -0.8 * 0.75**0.5, 0.5]])
_DOT_AREAS = 9e4  # in square points, for all dots together: about half the panel
_PANEL = 330  # in points
_LEAST_AREA = 0.5  # of a dot that can be seen


def draw(nodes: Nodes, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 7.2, 5.8)
    points, values, name = sketch["points"], sketch["values"], str(sketch["name"])
    count, is_flat = max(len(points), 1), points.shape[1] == 2
    area = min(_DOT_AREAS / count * (1 if name else 0.3), 60)
    if is_flat:
        axes.set(xlabel="x", ylabel="y")
        gaps = cKDTree(points).query(points, 3)[0][:, 2] * _PANEL / (nodes.box[1] - nodes.box[0]).max()
        area = np.minimum(area, np.maximum(gaps**2, _LEAST_AREA))  # finer nodes get smaller dots
    else:
        order = np.argsort(points @ _VIEW[2])
        points, values = points[order] @ _VIEW.T, values[order]
        area = min(_DOT_AREAS / 4 / count ** (2 / 3), 120)
        axes.set_axis_off()
    x, y = points.T[:2]
    scatter = functools.partial(axes.scatter, x, y, area, linewidths=0 if is_flat else 0.15, edgecolors="black")
    if name:
        add_color_bar(axes, scatter(values), literal(name))
    else:
        colors = colormaps["tab10"](np.array([0, 1, 2, 3, 4, 5, 6, 8, 9])[values.astype(int) % 9])  # gray is taken
        colors[values < 0] = 0.6, 0.6, 0.6, 1
        scatter(colors)
    axes.set(aspect="equal", title=f"{nodes.total} nodes")
    return figure_of(axes)
