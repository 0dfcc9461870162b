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
from matplotlib.transforms import Affine2D

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.density.result import Density, spanned_by
from hpcparticles.plots.figures import add_color_bar, figure_of, literal, panels
from hpcparticles.plots.labels import handy_length, per_length, surface_density, with_unit
from hpcparticles.spatial.box import Box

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
    return in_view or f"along ({', '.join(f'{each + 0.0:.2f}' for each in axis)})"  # the sum drops a zero's sign


def _placing(density: Density) -> tuple[np.ndarray, list[str]]:
    """The corners and the names of the picture's axes. A view is measured from its center."""
    is_view = density._is_view
    lengths = (density.spacing * density.shape)[:2]
    corner = -lengths / 2 if is_view else density.origin[:2]
    corners = np.array([corner, corner + lengths])
    axes = np.linalg.solve(_shear_of(density).T, density.axes[:2]).round(12) if density._follows_edges else density.axes
    names = [_axis_name(axis, primed if is_view else None) for axis, primed in zip(axes, ("x′", "y′"))]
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
    is_per_volume = is_slice or (len(density.shape) == 3 and density._profile_axis is not None)
    if key in cast(list[str], density.parameters.get("parts") or []):
        return f"{literal(key)}: {_label(density, '')}"
    if _is_mean(density, key):
        return with_unit("mass-weighted mean" if name == "mean" else f"mass-weighted mean of {literal(name)}", own)
    if name:
        what = f"{literal(name)} per {'volume' if is_per_volume else 'area'}"
        return per_length(what, own, density.length_unit, 3 if is_per_volume else 2)
    if is_per_volume:
        return per_length("density", density.mass_unit or "particles", density.length_unit, 3)
    return surface_density(density.mass_unit or "particles", density.length_unit)


def _shear_of(density: Density) -> np.ndarray:
    """From places along the first two of a tilted box's edges to the picture, whose first axis lies along the first."""
    return np.linalg.cholesky(density.axes[:2] @ density.axes[:2].T).T


def _draw_profile(density: Density, axis: int, sketch: Sketch, ax: Axes | None) -> Figure:
    """The parts share the density's panel."""
    name, bounds = density._across_layers(axis)
    parts = cast(list[str], density.parameters.get("parts") or [])
    keys = [key for key in sketch if key not in parts]
    all_axes = panels(ax, 6.4 * len(keys), 4.6, (1,) * len(keys))
    for axes, key in zip(all_axes, keys):
        axes.stairs(sketch[key], bounds, baseline=None, color="0.2", linewidth=1.5, label="all")
        axes.set(xlabel=with_unit(name, density.length_unit), ylabel=_label(density, key), xlim=bounds[[0, -1]])
    for number, part in enumerate(parts):
        all_axes[0].stairs(sketch[part], bounds, baseline=None, color=f"C{number}", label=literal(part))
    if parts:
        all_axes[0].legend(frameon=False)
    return figure_of(all_axes[0])


def draw(density: Density, sketch: Sketch, ax: Axes | None) -> Figure:
    if density._profile_axis is not None:
        return _draw_profile(density, density._profile_axis, sketch, ax)
    corners, names = _placing(density)
    outline, depth = corners, (density.spacing * density.shape)[2:].prod()  # the sketch of a volume is a mean over it
    if density._follows_edges:
        outline = Box(*corners).corners() @ _shear_of(density).T
        depth *= spanned_by(density.axes) / spanned_by(density.axes[:2])
    width, height = np.ptp(outline, axis=0)
    all_axes = panels(ax, 6.8 * len(sketch), 0.7 + 4.9 * np.clip(height / width, 0.5, 1.2), (1,) * len(sketch))
    for axes, (key, image) in zip(all_axes, sketch.items()):
        shown = image if _is_mean(density, key) else np.where(image == 0, np.nan, image * depth)
        draw_map(
            axes, shown, corners, names, _label(density, key), _name(density, key) if _is_mean(density, key) else ""
        )
        if density._follows_edges:
            shear = Affine2D(np.diag([0, 0, 1]) + np.pad(_shear_of(density), (0, 1)))
            axes.images[-1].set_transform(shear + axes.transData)
            (left, bottom), (right, top) = outline.min(axis=0), outline.max(axis=0)
            axes.set(xlim=(left, right), ylim=(bottom, top))
    return figure_of(all_axes[0])
