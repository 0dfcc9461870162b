"""Pair correlations."""

from __future__ import annotations

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.pair_correlation.result import PairCorrelation
from hpcparticles.plots.figures import figure_of, literal, panels
from hpcparticles.plots.labels import with_unit


def draw(pairs: PairCorrelation, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 6.4, 4.6)
    between = pairs.parameters.get("between")
    label = literal(between).replace(",", " to ") if between else None
    if pairs.parameters.get("xi"):
        _draw_xi(axes, pairs, label)
    else:
        axes.plot(pairs.r, pairs.values, label=label)
        axes.axhline(1, color="0.4", linestyle=":", linewidth=1)
        axes.set(xlim=pairs.edges[[0, -1]], ylabel="$g(r)$")
    axes.set_xlabel(with_unit("$r$", cast(str | None, pairs.parameters.get("length_unit"))))
    if axes.get_legend_handles_labels()[1]:
        axes.legend(frameon=False)
    return figure_of(axes)


def _draw_xi(axes: Axes, pairs: PairCorrelation, label: str | None) -> None:
    (line,) = axes.plot(pairs.r, np.abs(pairs.xi), "o-", markersize=4, label=label)
    if (is_negative := pairs.xi < 0).any():
        places = pairs.r[is_negative], -pairs.xi[is_negative]
        axes.plot(*places, "o", color=line.get_color(), markerfacecolor="white", markersize=4, label="negative")
    axes.set(xscale="log", yscale="log", ylabel=r"$|\xi(r)|$" if is_negative.any() else r"$\xi(r)$")
