"""Stencils."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.plots.figures import add_color_bar, figure_of, literal, panels


def draw(stencils: Stencils, sketch: Sketch, ax: Axes | None) -> Figure:
    pattern, *others = panels(ax, 13, 6.6, (1, 1))
    rows = sketch["rows"]
    count = max(int(sketch["count"]), 1)
    columns = int(max(stencils.total, sketch["indices"].max(initial=0) + 1))
    bins = min(count, 600)
    filled = np.zeros((bins, bins), bool)
    filled[rows[:, None] * bins // count, sketch["indices"].astype(np.int64) * bins // columns] = True
    pattern.imshow(filled, cmap="Greys", vmin=0, vmax=1, extent=(0, columns, count, 0), interpolation="nearest")
    pattern.set(xlabel="column", ylabel="row")
    if stencils.bandwidth:
        pattern.set_title("bandwidth {1}, from {0} in the input".format(*stencils.bandwidth))
    for curve in others:
        flat = sketch["points"].shape[1] == 1
        path = np.column_stack([sketch["points"], rows])[:, :2]
        segments = list(np.stack([path[:-1], path[1:]], axis=1))
        lines = LineCollection(segments, array=rows[:-1], linewidths=min(1.5, 50 / max(len(path), 1) ** 0.5))
        add_color_bar(curve, curve.add_collection(lines), "row")
        curve.autoscale()
        curve.set(xlabel="x", ylabel="row" if flat else "y", aspect="auto" if flat else "equal")
        curve.set_title(f"{literal(stencils.parameters.get('order'))} order")
    return figure_of(pattern)
