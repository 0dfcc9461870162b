"""The convergence of the first image with its curves, the arcs of a source, and the stacked profiles."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.lens.result import Lens
from hpcparticles.plots.density import draw_map
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.labels import handy_length, surface_density, with_unit

_MARKS: dict[str, dict[str, Any]] = {
    "critical curves": {"color": "cyan", "linewidth": 0.9},
    "caustics": {"color": "limegreen", "linewidth": 0.9},
    "source": {"color": "dodgerblue", "marker": "*", "linestyle": "", "markersize": 7},
    "its images": {"color": "white", "marker": "o", "linestyle": "", "markersize": 5, "markeredgecolor": "black"},
}
_ARCS_MARGIN = 1.3  # of the part that their panel shows, over the part that they light
_FAINTEST_ARC = 0.02  # of the brightest pixel, among those that it must show


def _draw_marks(axes: Axes, sketch: Sketch, scale: float) -> None:
    shown = [name for name in _MARKS if len(sketch.get(name, ()))]
    for name in shown:
        axes.plot(*(sketch[name] * scale).T, label=name, scalex=False, scaley=False, **_MARKS[name])
    if shown:
        axes.legend(loc="upper right", facecolor="0.2", labelcolor="white", fontsize="small")


def _draw_sky(axes: Axes, sketch: Sketch, scale: float, unit: str) -> None:
    corners = np.array([-sketch["sides"], sketch["sides"]]) / 2 * scale
    image = np.where(sketch["convergence"] == 0, np.nan, sketch["convergence"])
    draw_map(axes, image, corners, [with_unit(axis, unit) for axis in "xy"], "convergence κ")
    _draw_marks(axes, sketch, scale)


def _draw_arcs(axes: Axes, sketch: Sketch, scale: float, unit: str) -> None:
    """It shows the middle of the image, as far out as there is light. Unknown pixels are gray."""
    arcs, (half_x, half_y) = sketch["arcs"], sketch["sides"] / 2 * scale
    colors = colormaps["bone"].with_extremes(bad="0.5")
    axes.imshow(arcs.T, cmap=colors, origin="lower", extent=(-half_x, half_x, -half_y, half_y))
    axes.set(xlabel=with_unit("x", unit), ylabel=with_unit("y", unit), title="the source, lensed")
    light = np.abs(np.nan_to_num(arcs))
    if light.any():
        pixels = np.argwhere(light > _FAINTEST_ARC * light.max())
        reach = _ARCS_MARGIN * ((np.abs(2 * pixels + 1 - arcs.shape) + 1) / arcs.shape * [half_x, half_y]).max()
        axes.set(xlim=np.clip([-reach, reach], -half_x, half_x), ylim=np.clip([-reach, reach], -half_y, half_y))


def _draw_profiles(axes: Axes, lens: Lens, size: float, unit: str) -> None:
    profiles, label = lens.stacked, with_unit("R", unit)
    if np.isnan(profiles["radius"]).all() and lens.scaled:  # the images have no length in common
        profiles, size, label = lens.scaled, 1, "R / width"
    curves = {"Σ": profiles["sigma"], "ΔΣ": profiles["delta_sigma"]}
    curves[r"$\gamma_t\,\Sigma_\mathrm{crit}$"] = profiles["tangential_shear"] * lens.critical_density
    for (name, values), style in zip(curves.items(), ("-", "-", "--")):
        axes.plot(profiles["radius"] / size, np.where(values > 0, values, np.nan), style, label=name)
    axes.axhline(lens.critical_density, color="0.4", linestyle=":", label=r"$\Sigma_\mathrm{crit}$")
    axes.set(xscale="log", xlabel=label)
    axes.set(yscale="log", ylabel=surface_density(lens.mass_unit, lens.length_unit))
    axes.legend(frameon=False)


def draw(lens: Lens, sketch: Sketch, ax: Axes | None) -> Figure:
    has_arcs = "arcs" in sketch
    sky, *others = panels(ax, 17, 5.2, (1.15, 1, 1)) if has_arcs else panels(ax, 12, 5.2, (1.15, 1))
    unit, size = handy_length(lens.length_unit or "", sketch["sides"].max() / 2)
    on_sky = (3600 * lens.degrees, "arcsec") if lens.degrees else (1 / size, unit)
    _draw_sky(sky, sketch, *on_sky)
    if others and has_arcs:
        _draw_arcs(others.pop(0), sketch, *on_sky)
    for axes in others:
        _draw_profiles(axes, lens, size, unit)
    if len(lens.shape) == 3 and lens.shape[0] > 1:
        for axes, title in zip([sky, *others], [f"the first of {lens.shape[0]} images", "stacked"]):
            axes.set_title(title)
    return figure_of(sky)
