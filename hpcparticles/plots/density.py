"""Density grids and particles."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure

import hpcparticles as hp
from hpcparticles.plots.figures import figure_of, literal, panels
from hpcparticles.plots.sketches import Sketch

_DECADES = 7


def color_scale(values: np.ndarray) -> tuple[Colormap, Normalize]:
    """Logarithmic, and symmetric about zero if there are negative values."""
    finite = values[np.isfinite(values) & (values != 0)]
    top = float(np.abs(finite).max()) if finite.size else 1.0
    if (finite < 0).any():
        return colormaps["RdBu_r"].with_extremes(bad="0.8"), SymLogNorm(
            float(np.median(np.abs(finite))), vmin=-top, vmax=top
        )
    bottom = max(float(np.quantile(finite, 0.01)) if finite.size else 0.1, top / 10**_DECADES)
    colors = colormaps["inferno"]
    return colors.with_extremes(bad=colors(0.0)), LogNorm(min(bottom, top / 1.1), top)


def _draw_map(axes: Axes, image: np.ndarray, corners: np.ndarray, names: Sequence[str], label: str) -> None:
    colors, scale = color_scale(image)
    shown = axes.imshow(image.T, cmap=colors, norm=scale, origin="lower", extent=tuple(corners.T.ravel()))
    axes.set(xlabel=names[0], ylabel=names[1])
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


def draw_density(density: hp.Density, sketch: Sketch, ax: Axes | None) -> Figure:
    image, settings, lengths = sketch["density"], density.parameters, density.spacing * density.shape
    if settings.get("mean"):
        label = f"mass-weighted mean of {literal(settings['mean'])}"
    else:
        label = f"{literal(settings.get('weight') or 'mass')} per area"
        image = image * lengths[2:].prod()
    names = [
        "xyz"[axis.argmax()] if axis.max() == 1 else "along ({:.2f}, {:.2f}, {:.2f})".format(*axis + 0.0)
        for axis in density.axes
    ]
    (axes,) = panels(ax, 8.6, 0.9 + 6.6 * np.clip(lengths[1] / lengths[0], 0.3, 1.2))
    _draw_map(axes, image, np.array([density.origin, density.origin + lengths])[:, :2], names, label)
    return figure_of(axes)


def draw_positions(axes: Axes, sketch: Sketch) -> None:
    points, corners = sketch["positions"], sketch["box"][:, :2]
    if points.shape[1] == 1:
        axes.hist(points[:, 0], 100)
        axes.set(xlabel="x", ylabel="particles")
        return
    counts = np.histogram2d(points[:, 0], points[:, 1], int(np.clip(len(points) ** 0.5, 16, 400)), corners.T)[0]
    _draw_map(axes, counts * sketch["total"] / max(len(points), 1), corners, "xy", "particles per pixel")


def draw_sample(particles: hp.Particles, sketch: Sketch, ax: Axes | None) -> Figure:
    (axes,) = panels(ax, 8.6, 7.2)
    draw_positions(axes, sketch)
    axes.set_title(f"{sketch['total']} particles")
    return figure_of(axes)
