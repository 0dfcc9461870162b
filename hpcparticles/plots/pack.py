"""Packings."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.pack.result import Packing
from hpcparticles.plots.figures import add_color_bar, figure_of, new_figure, panels


def draw(packing: Packing, sketch: Sketch, ax: Axes | None) -> Figure:
    if packing.curves and ax is None:
        shapes, *others = new_figure(13, 7.4).subplot_mosaic("sc;sf;sg", width_ratios=[1.6, 1]).values()
        _draw_curves(packing, *others)
    else:
        shapes, *others = panels(ax, 13, 7.4, (1.6, 1))
        for growth in others:
            growth.semilogx(*sketch["growth"].T)
            growth.set(xlabel=_time_label(packing), ylabel="coverage")
    disks = sketch["disks"]
    diameters = 2 * disks[:, 2]
    circles = EllipseCollection(
        diameters, diameters, 0, units="xy", offsets=disks[:, :2], offset_transform=shapes.transData, linewidths=0
    )
    early, late = np.quantile(disks[:, 3], [0.02, 0.98]) if len(disks) else (1, 1)
    circles.set(array=disks[:, 3], norm=LogNorm(max(early, 1e-300), 1.01 * late + 1e-299), cmap="viridis")
    add_color_bar(shapes, shapes.add_collection(circles), "arrival time t")
    state = "saturated" if packing.saturated else "not saturated"
    noun = "shapes" if len(packing.size) == 2 else "spheres (cut)"
    shapes.set(xlim=(0, sketch["shown"][0]), ylim=(0, sketch["shown"][1]), aspect="equal")
    shapes.set_title(f"{packing.count} {noun} at coverage {packing.coverage:.5f}, {state}", wrap=True)
    return figure_of(shapes)


def _time_label(packing: Packing) -> str:
    return f"t, in attempts per {'area' if len(packing.size) == 2 else 'volume'} of one shape"


def _draw_curves(packing: Packing, growth: Axes, approach: Axes, pairs: Axes) -> None:
    curves = packing.curves
    figures = dict[str, Any](packing.parameters)
    is_clear = curves["remaining"] > 1.2 * curves["remaining_error"]  # of zero, which a logarithmic axis lacks

    def curve(ax: Axes, x: str, y: str, label: str = "", unit: float = 1) -> None:
        shown = is_clear if y == "remaining" else slice(None)
        places, values, errors = (curves[name][shown] for name in (x, y, f"{y}_error"))
        ax.plot(places / unit, values, label=label)
        ax.fill_between(places / unit, values - errors, values + errors, alpha=0.3)

    curve(growth, "time", "coverage", "θ = {coverage_mean:.5f} ± {coverage_error:.5f}, {runs} runs".format(**figures))
    growth.set(xscale="log", xlabel=_time_label(packing), ylabel="coverage θ(t)")
    growth.legend(loc="lower right")
    curve(approach, "time", "remaining")
    approach.set(xscale="log", xlabel="t", ylabel="final θ − θ(t)")
    if is_clear.any():
        approach.set_yscale("log")
    if "exponent" in figures:
        late = curves["time"] >= figures["exponent_from"]
        times = curves["time"][late]
        label = r"$t^{{-{exponent:.3f} \pm {exponent_error:.3f}}}$".format(**figures)
        approach.plot(
            times, curves["remaining"][late][0] * (times[0] / times) ** figures["exponent"], "k--", label=label
        )
        approach.legend(loc="lower left")
    reaches = np.hypot(packing.disks[:, 0], packing.disks[:, 1]) + packing.disks[:, 2]
    curve(pairs, "r", "g", unit=2 * reaches.max())
    pairs.axhline(1, color="0.5", linestyle=":")
    pairs.set(xlabel="distance r between centers, in diameters", ylabel="g(r)")
