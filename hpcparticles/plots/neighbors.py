"""The results of neighbor queries."""

from __future__ import annotations

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.neighbors.result import Neighbors
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.labels import with_unit

_BARS = 80


def draw(found: Neighbors, sketch: Sketch, ax: Axes | None) -> Figure:
    counts = sketch["counts"].astype(int)
    differ = len(counts) > 0 and counts.min() < counts.max()
    axes, *beside = panels(ax, 10, 4.4, (3, 2)) if differ else panels(ax, 7, 5)
    axes.hist(sketch["distances"], _BARS, range=(0, sketch["distances"].max(initial=0) or 1))
    axes.set(xlabel=with_unit("distance", cast(str | None, found.parameters.get("length_unit"))), ylabel="neighbors")
    for panel in beside:
        step = -(-(counts.max() + 1 - counts.min()) // _BARS)
        panel.hist(counts, (np.arange(counts.min(), counts.max() + step + 1, step) - 0.5).tolist())
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set(xlabel="neighbors in a list", ylabel="lists")
    return figure_of(axes)
