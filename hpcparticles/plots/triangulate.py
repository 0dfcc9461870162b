"""Triangulations: the triangles of a small one in the plane, and else its points."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.triangulate.result import Triangulation
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.sample import draw_positions


def draw(triangulation: Triangulation, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 8, 7)
    if "triangles" not in sketch:
        draw_positions(axes, sketch)
        return figure_of(axes)
    width = min(0.8, 25 / max(len(sketch["triangles"]), 1) ** 0.5)
    axes.add_collection(PolyCollection(list(sketch["triangles"]), facecolors="0.93", edgecolors="C0", linewidths=width))
    axes.autoscale_view()
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    return figure_of(axes)
