"""Density grids."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.density.result import Density
from hpcparticles.plots.figures import add_color_bar, figure_of, literal, panels
from hpcparticles.plots.labels import handy_length, pretty, with_unit

_DECADES = 6
_BRIGHTEST = 20  # pixels that may be past the top of the colors
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_EMPTY = "0.82"  # a gray that is in none of the color maps


def color_scale(values: np.ndarray) -> tuple[Colormap, Normalize]:
    """Logarithmic over a wide range, and symmetric about zero if there are negative values."""
    finite = values[np.isfinite(values) & (values != 0)]
    if (finite < 0).any():
        top = float(np.quantile(np.abs(finite), 0.999))
        middle = float(np.median(np.abs(finite)))
        scale = SymLogNorm(middle, vmin=-top, vmax=top) if top > 30 * middle else Normalize(-top, top)
        return colormaps["RdBu_r"].with_extremes(bad="0.6"), scale
    bottom, top = (
        np.quantile(finite, [0.02, 1 - min(max(_BRIGHTEST / max(finite.size, 1), 2e-4), 0.01)]).tolist()
        if finite.size
        else (0.1, 1.0)
    )
    colors = colormaps["inferno"].with_extremes(bad=_EMPTY)
    return colors, LogNorm(max(bottom, top / 10**_DECADES), top) if top > 5 * bottom else Normalize(
        min(bottom, top / 1.01), top
    )


def draw_map(axes: Axes, image: np.ndarray, corners: np.ndarray, names: Sequence[str], label: str) -> None:
    colors, scale = color_scale(image)
    shown = axes.imshow(
        image.T, cmap=colors, norm=scale, origin="lower", extent=tuple(corners.T.ravel()), interpolation="antialiased"
    )
    axes.set(xlabel=names[0], ylabel=names[1])
    bar = add_color_bar(axes, shown, label)
    if isinstance(scale, LogNorm) and (scale.vmax or 1) > 100 * (scale.vmin or 1):
        # Matplotlib's own labels start its parser of formulas, which takes longer than all the drawing.
        bar.ax.yaxis.set_major_formatter(lambda value, _: "10" + str(round(np.log10(value))).translate(_RAISED))
        bar.ax.yaxis.set_minor_locator(NullLocator())


def _placing(density: Density) -> tuple[np.ndarray, list[str]]:
    """The corners and the names of the picture's axes. A view is measured from its center."""
    lengths = (density.spacing * density.shape)[:2]
    corners = (
        np.array([-lengths, lengths]) / 2 if density.center is not None else density.origin[:2] + [[0], [1]] * lengths
    )
    names = []
    for axis, plain in zip(density.axes, "xy"):
        aligned = "−" * bool(axis.sum() < 0) + "xyz"[np.abs(axis).argmax()] if np.abs(axis).max() == 1 else None
        names.append(
            aligned
            or (f"{plain}′" if density.center is not None else "along ({:.2f}, {:.2f}, {:.2f})".format(*axis + 0.0))
        )
    if density.length_unit is None:
        return corners, names
    unit, size = handy_length(density.length_unit, np.abs(corners).max())
    return corners / size, [with_unit(name, pretty(unit)) for name in names]


def draw(density: Density, sketch: Sketch, ax: Axes | None) -> Figure:
    settings, (corners, names) = density.parameters, _placing(density)
    width, height = corners[1] - corners[0]
    area = [pretty(density.length_unit, -2)] if density.length_unit else []
    all_axes = panels(ax, 6.8 * len(sketch), 0.7 + 4.9 * np.clip(height / width, 0.5, 1.2), (1,) * len(sketch))
    for axes, (name, image) in zip(all_axes, sketch.items()):
        averaged = name in cast(list[str], settings.get("means") or []) if name else "mean" in settings
        name = name or str(settings.get("mean") or settings.get("weight") or "")
        if averaged:
            label = f"mass-weighted mean of {literal(name)}"
        else:
            image = np.where(image == 0, np.nan, image * (density.spacing * density.shape)[2:].prod())
            mass = [pretty(density.mass_unit)] if density.mass_unit else ["particles"] if area else []
            label = with_unit("surface density", *([*mass, *area] if mass else []))
            label = with_unit(f"{literal(name)} per area", *area) if name else label
        draw_map(axes, image, corners, names, label)
    return figure_of(all_axes[0])
