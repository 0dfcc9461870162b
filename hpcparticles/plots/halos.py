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
    masses, counts = np.unique(halos.masses[halos.masses > 0], return_counts=True)
    if len(masses):
        above = counts[::-1].cumsum()[::-1]
        marker = "o" if len(masses) == 1 else None
        (line,) = axes.step(masses, above / volume, where="pre", marker=marker, label="friends of friends")
        band = (above - np.sqrt(above)) / volume, (above + np.sqrt(above)) / volume
        axes.fill_between(
            masses, *band, step="pre", color=line.get_color(), alpha=0.25, linewidth=0, label="±1σ of Poisson"
        )
        axes.set(xscale="log", yscale="log")
        axes.legend(frameon=False)
    axes.set(xlabel=with_unit("$M$", units.mass), ylabel=with_unit("$n(\\geq M)$", units.length_label, -3))
    axes.set_title(f"{len(halos.ids)} halos")
    return figure_of(axes)
