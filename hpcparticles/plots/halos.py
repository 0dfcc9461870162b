"""Halos: their mass function."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.halos.result import Halos
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.labels import with_unit


def draw(halos: Halos, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 6.4, 4.6)
    domain, units = halos.domain, halos.base_units
    assert domain
    volume = np.prod(domain.hi - domain.lo)
    curves = {"friends of friends": halos.masses}
    curves |= {f"$M_\\mathrm{{{name[1:]}}}$": halos.enclosed[name] for name in sorted(halos.enclosed)}
    for label, masses in curves.items():
        distinct, counts = np.unique(masses[masses > 0], return_counts=True)
        if len(distinct):
            marker = "o" if len(distinct) == 1 else None
            axes.step(distinct, counts[::-1].cumsum()[::-1] / volume, where="pre", marker=marker, label=label)
    axes.set(xlabel=with_unit("$M$", units.mass), ylabel=with_unit("$n(\\geq M)$", units.length_label, -3))
    axes.set_title(f"{len(halos.ids)} halos")
    if axes.lines:
        axes.set(xscale="log", yscale="log")
        axes.legend(frameon=False)
    return figure_of(axes)
