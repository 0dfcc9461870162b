"""Packings."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure

import hpcparticles as hp
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.sketches import Sketch


def draw_pack(packing: hp.Packing, sketch: Sketch, ax: Axes | None) -> Figure:
    shapes, *others = panels(ax, 13, 7.4, (1.6, 1))
    (x, y, angles, arrivals), (across, up, radii) = sketch["poses"].T, packing.disks.T
    centers = ((x + 1j * y)[:, None] + np.exp(1j * angles[:, None]) * (across + 1j * up)).ravel()
    diameters, offsets = np.tile(2 * radii, len(x)), np.column_stack([centers.real, centers.imag])
    circles = EllipseCollection(
        diameters, diameters, 0, units="xy", offsets=offsets, offset_transform=shapes.transData, linewidths=0
    )
    circles.set(array=arrivals.repeat(len(radii)), clim=(0, packing.count), cmap="viridis")
    shapes.add_collection(circles)
    state = "saturated" if packing.saturated else "not saturated"
    shapes.set(xlim=(0, sketch["shown"][0]), ylim=(0, sketch["shown"][1]), aspect="equal")
    shapes.set_title(f"{packing.count} shapes by order of arrival, coverage {packing.coverage:.5f}, {state}")
    for growth in others:
        times, counts = sketch["growth"].T
        growth.semilogx(times, counts * packing.area / np.prod(packing.size))
        growth.set(xlabel="attempts per area of one shape", ylabel="coverage")
    return figure_of(shapes)
