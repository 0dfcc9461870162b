"""Packings."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.pack.result import Packing
from hpcparticles.plots.figures import add_color_bar, figure_of, literal, new_figure, panels

_CURVES = ("coverage", "remaining", "available", "g", "structure", "orientation")  # in the order of their panels
_ROWS = 3


def draw(packing: Packing, sketch: Sketch, ax: Axes | None) -> Figure:
    if packing.sweep:
        return _draw_sweep(packing, ax)
    if packing.curves and ax is None:
        names = [name for name in _CURVES if name in packing.curves]
        columns = math.ceil(len(names) / _ROWS)
        figure = new_figure(8.5 + 4 * columns, 7.4)
        grid = figure.add_gridspec(_ROWS, 1 + columns, width_ratios=[1.9] + [1] * columns)
        shapes = figure.add_subplot(grid[:, 0])
        _draw_curves(
            packing, {name: figure.add_subplot(grid[n % _ROWS, 1 + n // _ROWS]) for n, name in enumerate(names)}
        )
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
    shapes.set_title(f"{packing.count} {noun} at coverage {packing.coverage:#.5g}, {state}", wrap=True)
    return figure_of(shapes)


def _time_label(packing: Packing) -> str:
    return f"t, in attempts per {'area' if len(packing.size) == 2 else 'volume'} of one shape"


def _draw_sweep(packing: Packing, ax: Axes | None) -> Figure:
    table, figures = packing.sweep, dict[str, Any](packing.parameters)
    labels = {"coverage": "coverage θ", "exponent": "exponent α of the approach"}
    names = [name for name in labels if name in table]
    all_axes = panels(ax, 2 + 4.5 * len(names), 4.6, (1.4, 1)[: len(names)])
    for axes, name in zip(all_axes, names):
        errors = table.get(f"{name}_error")
        axes.errorbar(table[figures["swept"]], table[name], errors, fmt="o-", markersize=3, linewidth=1, capsize=2)
        axes.set(xlabel=literal(figures["swept"]), ylabel=labels[name])
    runs = f", {figures['runs']} runs each" if figures["runs"] > 1 else ""
    all_axes[0].set_title(literal(f"{figures['shape']}{runs}"), wrap=True)
    return figure_of(all_axes[0])


def _draw_curves(packing: Packing, axes: dict[str, Axes]) -> None:
    curves, growth, approach = packing.curves, axes["coverage"], axes["remaining"]
    figures = dict[str, Any](packing.parameters)
    is_clear = curves["remaining"] > 1.2 * curves["remaining_error"]  # of zero, which a logarithmic axis lacks

    def curve(ax: Axes, x: str, y: str, label: str = "", unit: float = 1) -> None:
        shown = {"remaining": is_clear, "orientation": curves["g"] > 0}.get(y, slice(None))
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
    diameter, distance = 2 * reaches.max(), "distance r between centers, in diameters"
    order = figures.get("orientation_order")
    for x, y, unit, level, labels in (
        ("theta", "available", 1, 0, ("coverage θ", "available share Φ(θ)")),
        ("r", "g", diameter, 1, (distance, "g(r)")),
        ("k", "structure", 1 / diameter, 1, ("wave number k, times the diameter", "S(k)")),
        ("r", "orientation", diameter, 0, (distance, f"⟨cos {order}Δφ⟩")),
    ):
        if y in axes:
            curve(axes[y], x, y, unit=unit)
            axes[y].axhline(level, color="0.5", linestyle=":")
            axes[y].set(xlabel=labels[0], ylabel=labels[1])
