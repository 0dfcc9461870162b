"""The results of neighbor queries."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.neighbors.result import Neighbors
from hpcparticles.plots.figures import figure_of, panels


def draw(found: Neighbors, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 7, 5)
    axes.hist(sketch["distances"], 80)
    axes.set(xlabel="distance", ylabel="neighbors")
    return figure_of(axes)
