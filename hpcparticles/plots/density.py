"""Density grids."""

from __future__ import annotations

import re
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
from hpcparticles.plots.labels import handy_length, per_length, surface_density, with_unit

_DECADES = 6
_BRIGHTEST = 20  # pixels that may be past the top of the colors
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_VELOCITY = re.compile(r"v(los|[xyz])|velocit(y|ies):\d", re.IGNORECASE)
_EMPTY = "0.82"  # a gray that is in none of the color maps


def _signed_scale(values: np.ndarray) -> Normalize:
    top = float(np.quantile(np.abs(values), 0.999))
    middle = float(np.median(np.abs(values)))
    return SymLogNorm(middle, vmin=-top, vmax=top) if top > 30 * middle else Normalize(-top, top)


def _positive_scale(values: np.ndarray) -> Normalize:
    if not values.size:
        return LogNorm(0.1, 1)
    clipped_share = np.clip(_BRIGHTEST / values.size, 2e-4, 0.01)
    bottom, top = np.quantile(values, [0.02, 1 - clipped_share]).tolist()
    if top > 5 * bottom:
        return LogNorm(max(bottom, top / 10**_DECADES), top)
    return Normalize(min(bottom, top / 1.01), top)


def color_scale(values: np.ndarray, name: str = "") -> tuple[Colormap, Normalize]:
    """Logarithmic over a wide range, and symmetric about zero if there are negative values.

    The mean of a velocity, as its `name` tells, is always symmetric and linear, and red where it is positive.
    """
    shown = values[np.isfinite(values) & (values != 0)]
    diverging = colormaps["RdBu_r"].with_extremes(bad="0.6")
    if _VELOCITY.fullmatch(name):
        top = float(np.quantile(np.abs(shown), 0.999)) if shown.size else 1
        return diverging, Normalize(-top, top)
    if (shown < 0).any():
        return diverging, _signed_scale(shown)
    return colormaps["inferno"].with_extremes(bad=_EMPTY), _positive_scale(shown)


def draw_map(
    axes: Axes, image: np.ndarray, corners: np.ndarray, names: Sequence[str], label: str, mean: str = ""
) -> None:
    """`mean` names the field, if the image is a mean of one."""
    colors, scale = color_scale(image, mean)
    shown = axes.imshow(
        image.T, cmap=colors, norm=scale, origin="lower", extent=tuple(corners.T.ravel()), interpolation="antialiased"
    )
    axes.set(xlabel=names[0], ylabel=names[1])
    bar = add_color_bar(axes, shown, label)
    if isinstance(scale, LogNorm) and (scale.vmax or 1) > 100 * (scale.vmin or 1):
        # Matplotlib's own labels start its parser of formulas, which takes longer than all the drawing.
        bar.ax.yaxis.set_major_formatter(lambda value, _: "10" + str(round(np.log10(value))).translate(_RAISED))
        bar.ax.yaxis.set_minor_locator(NullLocator())


def _axis_name(axis: np.ndarray, in_view: str | None) -> str:
    if np.abs(axis).max() == 1:
        sign = "−" if axis.sum() < 0 else ""
        return sign + "xyz"[np.abs(axis).argmax()]
    return in_view or "along ({:.2f}, {:.2f}, {:.2f})".format(*axis + 0.0)  # the sum drops the sign of a zero


def _placing(density: Density) -> tuple[np.ndarray, list[str]]:
    """The corners and the names of the picture's axes. A view is measured from its center."""
    is_view = density._is_view
    lengths = (density.spacing * density.shape)[:2]
    corner = -lengths / 2 if is_view else density.origin[:2]
    corners = np.array([corner, corner + lengths])
    names = [_axis_name(axis, primed if is_view else None) for axis, primed in zip(density.axes, ("x′", "y′"))]
    if density.length_unit is None:
        return corners, names
    unit, size = handy_length(density.length_unit, np.abs(corners).max())
    return corners / size, [with_unit(name, unit) for name in names]


def _name(density: Density, key: str) -> str:
    """The main map has the empty key, and the density no name."""
    return str(key or density.parameters.get("mean") or density.parameters.get("weight") or "")


def _is_mean(density: Density, key: str) -> bool:
    if key:
        return key in cast(list[str], density.parameters.get("means") or [])
    return "mean" in density.parameters


def _label(density: Density, key: str) -> str:
    name = _name(density, key)
    own, is_slice = cast(str | None, density.parameters.get(f"{name}_unit")), "slice" in density.parameters
    if _is_mean(density, key):
        return with_unit("mass-weighted mean" if name == "mean" else f"mass-weighted mean of {literal(name)}", own)
    if name:
        what = f"{literal(name)} per {'volume' if is_slice else 'area'}"
        return per_length(what, own, density.length_unit, 3 if is_slice else 2)
    if is_slice:
        return per_length("density", density.mass_unit or "particles", density.length_unit, 3)
    return surface_density(density.mass_unit or "particles", density.length_unit)


def draw(density: Density, sketch: Sketch, ax: Axes | None) -> Figure:
    corners, names = _placing(density)
    width, height = corners[1] - corners[0]
    depth = (density.spacing * density.shape)[2:].prod()  # over which the sketch of a volume is a mean
    all_axes = panels(ax, 6.8 * len(sketch), 0.7 + 4.9 * np.clip(height / width, 0.5, 1.2), (1,) * len(sketch))
    for axes, (key, image) in zip(all_axes, sketch.items()):
        shown = image if _is_mean(density, key) else np.where(image == 0, np.nan, image * depth)
        draw_map(
            axes, shown, corners, names, _label(density, key), _name(density, key) if _is_mean(density, key) else ""
        )
    return figure_of(all_axes[0])
