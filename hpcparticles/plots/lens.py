"""The convergence of the first image with its critical curves, and the stacked profiles."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.lens.result import Lens
from hpcparticles.plots.density import draw_map
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.labels import handy_length, surface_density, with_unit


def _draw_sky(axes: Axes, sketch: Sketch, scale: float, unit: str) -> None:
    corners = np.array([-sketch["sides"], sketch["sides"]]) / 2 * scale
    image = np.where(sketch["convergence"] == 0, np.nan, sketch["convergence"])
    draw_map(axes, image, corners, [with_unit(axis, unit) for axis in "xy"], "convergence κ")
    determinant = sketch["determinant"]
    if (determinant < 0).any() and (determinant > 0).any() and min(determinant.shape) > 1:
        axes.contour(determinant.T, [0], colors="cyan", linewidths=0.9, origin="lower", extent=tuple(corners.T.ravel()))
        axes.plot([], [], color="cyan", linewidth=0.9, label="critical curves")
        axes.legend(loc="upper right")


def _draw_profiles(axes: Axes, lens: Lens, size: float, unit: str) -> None:
    profiles = lens.stacked
    curves = {"Σ": profiles["sigma"], "ΔΣ": profiles["delta_sigma"]}
    curves[r"$\gamma_t\,\Sigma_\mathrm{crit}$"] = profiles["tangential_shear"] * lens.critical_density
    for (name, values), style in zip(curves.items(), ("-", "-", "--")):
        axes.plot(profiles["radius"] / size, np.where(values > 0, values, np.nan), style, label=name)
    axes.axhline(lens.critical_density, color="0.4", linestyle=":", label=r"$\Sigma_\mathrm{crit}$")
    axes.set(xscale="log", xlabel=with_unit("R", unit))
    axes.set(yscale="log", ylabel=surface_density(lens.mass_unit, lens.length_unit))
    axes.legend(frameon=False)


def draw(lens: Lens, sketch: Sketch, ax: Axes | None) -> Figure:
    sky, *others = panels(ax, 12, 5.2, (1.15, 1))
    unit, size = handy_length(lens.length_unit or "", sketch["sides"].max() / 2)
    if lens.degrees:
        _draw_sky(sky, sketch, 3600 * lens.degrees, "arcsec")
    else:
        _draw_sky(sky, sketch, 1 / size, unit)
    for axes in others:
        _draw_profiles(axes, lens, size, unit)
    if len(lens.shape) == 3:
        for axes, title in zip([sky, *others], [f"the first of {lens.shape[0]} images", "stacked"]):
            axes.set_title(title)
    return figure_of(sky)
