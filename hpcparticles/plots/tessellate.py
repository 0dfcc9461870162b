"""Voronoi cells."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.tessellate.result import Tessellation
from hpcparticles.plots.figures import add_color_bar, figure_of, panels
from hpcparticles.plots.labels import with_unit
from hpcparticles.plots.sample import draw_positions


def _draw_polygons(axes: Axes, sketch: Sketch) -> None:
    numbers, areas, x, y, center_x, center_y = sketch["corners"].T
    order = np.lexsort((np.arctan2(y - center_y, x - center_x), numbers))
    starts = np.unique(numbers[order], return_index=True)[1]
    polygons = np.split(np.column_stack([x, y])[order], starts[1:])
    cells = PolyCollection(
        polygons, array=areas[order][starts], edgecolors="w", linewidths=min(0.8, 20 / len(polygons) ** 0.5)
    )
    axes.add_collection(cells)
    axes.autoscale_view()
    if len(polygons) == sketch["total"] <= 5000:
        axes.plot(
            *sketch["positions"].T, "k.", markersize=min(4, 60 / len(polygons) ** 0.5), scalex=False, scaley=False
        )
    axes.set(xlabel="x", ylabel="y", aspect="equal")
    add_color_bar(axes, cells, "area")


def draw(cells: Tessellation, sketch: Sketch, ax: Axes | None) -> Figure:
    places, *others = panels(ax, 15, 4.8, (1, 1, 1))
    flat = "corners" in sketch
    if flat:
        _draw_polygons(places, sketch)
    else:
        draw_positions(places, sketch)
    unit = cells.base_units.length_label
    places.set(xlabel=with_unit("x", unit), ylabel=with_unit("y", unit))
    if others:
        sizes, faces = others
        logarithms = np.log10(sketch["volumes"][sketch["volumes"] > 0])
        if len(logarithms):
            sizes.hist(logarithms, 60, range=(logarithms.min() - 0.05, logarithms.max() + 0.05))
        label = with_unit("log₁₀ area", unit, 2) if flat else with_unit("log₁₀ volume", unit, 3)
        sizes.set(xlabel=label, ylabel="cells")
        counts = np.bincount(sketch["faces"].astype(int))[:60]
        faces.bar(np.arange(len(counts)), counts)
        faces.set(xlabel="edges" if flat else "faces", ylabel="cells")
    return figure_of(places)
