"""The stacked density and means, over the profiles of the first centers."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.profiles.result import Profiles
from hpcparticles.plots.figures import figure_of, literal, panels
from hpcparticles.plots.labels import per_length, with_unit

_MOST_CURVES = 40


def _radius_label(profiles: Profiles) -> str:
    name = "r" if profiles._dims == 3 else "R"
    if profiles.scales is None:
        return with_unit(name, profiles.length_unit)
    return f"{name} / {literal(profiles.parameters.get('scale') or 'scale')}"


def _density_label(profiles: Profiles) -> str:
    name = "density" if profiles._dims == 3 else "surface density"
    return per_length(name, profiles.mass_unit, profiles.length_unit, profiles._dims)


def _draw_curves(axes: Axes, profiles: Profiles, each: np.ndarray, stacked: np.ndarray, label: str) -> None:
    radii, count = profiles.stacked["radius"], len(each)
    axes.plot(radii, stacked, ".-", color="C0", zorder=3, label=f"the mean of {count}")
    if count > 1:
        lines = axes.plot(radii, each[:_MOST_CURVES].T, color="0.75", linewidth=0.6)
        lines[0].set_label(f"the first {len(lines)}" if count > len(lines) else "each")
        axes.legend(frameon=False)
    axes.set(xscale="log" if profiles.edges[0] else "linear", xlabel=_radius_label(profiles), ylabel=label)


def draw(profiles: Profiles, sketch: Sketch, ax: Axes | None) -> Figure:
    count = 1 + len(profiles.means)
    main, *others = panels(ax, 6.4 * count, 4.6, (1,) * count)
    radii, mean, error = (profiles.stacked[name] for name in ("radius", "density", "error"))
    each, shown = (np.where(values > 0, values, np.nan) for values in (profiles.density, mean))
    _draw_curves(main, profiles, each, shown, _density_label(profiles))
    if (mean > 0).any():
        main.set_yscale("log")
        limits = main.get_ylim()  # which an error as large as the mean must not stretch
        main.fill_between(radii, shown - error, shown + error, color="C0", alpha=0.3, linewidth=0, zorder=2)
        main.set_ylim(limits)
    for axes, (name, values) in zip(others, profiles.means.items()):
        unit = profiles.parameters.get(f"{name}_unit")
        label = with_unit(f"mass-weighted mean of {literal(name)}", str(unit) if unit else None)
        _draw_curves(axes, profiles, values, profiles.stacked_means[name], label)
    return figure_of(main)
