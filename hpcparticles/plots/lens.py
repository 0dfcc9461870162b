"""The convergence of the first image with its critical curves, and the stacked profiles."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.lens.result import Lens
from hpcparticles.plots.density import draw_map
from hpcparticles.plots.figures import figure_of, panels
from hpcparticles.plots.labels import handy_length, pretty, surface_density, with_unit


def draw(lens: Lens, sketch: Sketch, ax: Axes | None) -> Figure:
    sky, *others = panels(ax, 12, 5.2, (1.15, 1))
    unit, size = handy_length(lens.length_unit, sketch["sides"].max() / 2) if lens.length_unit else ("", 1.0)
    scale, names = (3600 * lens.degrees, ["arcsec"]) if lens.degrees else (1 / size, [pretty(unit)] * bool(unit))
    corners, determinant = np.array([-sketch["sides"], sketch["sides"]]) / 2 * scale, sketch["determinant"]
    image = np.where(sketch["convergence"] == 0, np.nan, sketch["convergence"])
    draw_map(sky, image, corners, [with_unit(axis, *names) for axis in "xy"], "convergence κ")
    if determinant.min() < 0 < determinant.max() and min(determinant.shape) > 1:
        sky.contour(determinant.T, [0], colors="cyan", linewidths=0.9, origin="lower", extent=tuple(corners.T.ravel()))
        sky.plot([], [], color="cyan", linewidth=0.9, label="critical curves")
        sky.legend(loc="upper right")
    sky.set_title(f"the first of {lens.shape[0]} images" if len(lens.shape) == 3 else "")
    for axes in others:
        profiles = lens.stacked
        curves = {"Σ": profiles["sigma"], "ΔΣ": profiles["delta_sigma"]}
        curves[r"$\gamma_t\,\Sigma_\mathrm{crit}$"] = profiles["tangential_shear"] * lens.critical_density
        for (name, values), style in zip(curves.items(), ("-", "-", "--")):
            axes.plot(profiles["radius"] / size, np.where(values > 0, values, np.nan), style, label=name)
        axes.axhline(lens.critical_density, color="0.4", linestyle=":", label=r"$\Sigma_\mathrm{crit}$")
        axes.set(xscale="log", yscale="log", xlabel=with_unit("R", *[pretty(unit)] * bool(unit)))
        axes.set(
            ylabel=surface_density(lens.mass_unit, lens.length_unit), title="stacked" if len(lens.shape) == 3 else ""
        )
        axes.legend(frameon=False)
    return figure_of(sky)
