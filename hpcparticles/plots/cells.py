"""Voronoi cells."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hpcparticles as hp
from hpcparticles.plots.density import draw_positions
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.sketches import Sketch


def draw_tessellate(cells: hp.Tessellation, sketch: Sketch, ax: Axes | None) -> Figure:
    places, *others = panels(ax, 15, 4.8, (1, 1, 1))
    draw_positions(places, sketch)
    if others:
        sizes, faces = others
        logarithms = np.log10(sketch["volumes"][sketch["volumes"] > 0])
        if len(logarithms):
            sizes.hist(logarithms, 60, range=(logarithms.min() - 0.05, logarithms.max() + 0.05))
        sizes.set(xlabel="log₁₀ volume", ylabel="cells")
        counts = np.bincount(sketch["faces"].astype(int))[:60]
        faces.bar(np.arange(len(counts)), counts)
        faces.set(xlabel="faces", ylabel="cells")
    return figure_of(places)
