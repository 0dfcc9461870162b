"""Density grids, particles and Voronoi cells."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize, SymLogNorm

from hpcparticles.plots.figures import literal, new_figure

_MOST_PIXELS = 2048
_MOST_POINTS = 1 << 21
_DECADES = 7


def _picture(dataset: Any) -> np.ndarray:
    """The mean over depth and over blocks of pixels, read a few rows at a time."""
    step = -(-max(dataset.shape[:2]) // _MOST_PIXELS)
    starts, rows = np.arange(0, dataset.shape[1], step), []
    for first in range(0, len(dataset), step):
        strip = dataset[first : first + step].reshape(
            -1, dataset.shape[1], dataset.shape[2] if dataset.ndim == 3 else 1
        )
        sums, counts = (
            np.add.reduceat(each.sum(axis=(0, 2)), starts) for each in (np.nan_to_num(strip), np.isfinite(strip))
        )
        rows.append(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan))
    return np.array(rows)


def color_scale(values: np.ndarray) -> tuple[Any, Normalize]:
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


def _draw_map(figure: Any, axes: Any, image: np.ndarray, corners: np.ndarray, names: Any, label: str) -> None:
    colors, scale = color_scale(image)
    shown = axes.imshow(image.T, cmap=colors, norm=scale, origin="lower", extent=corners.T.ravel())
    axes.set(xlabel=names[0], ylabel=names[1])
    figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label)


def draw_density(file: Any) -> Any:
    dataset, attributes = file["density"], file.attrs
    image, origin, spacing = _picture(dataset), dataset.attrs["origin"], dataset.attrs["spacing"]
    if "mean" in attributes:
        label = f"mass-weighted mean of {literal(attributes['mean'])}"
    else:
        label = f"{literal(attributes.get('weight', 'mass'))} per area"
        image *= spacing[2] * dataset.shape[2] if dataset.ndim == 3 else 1
    names = [
        "xyz"[axis.argmax()] if axis.max() == 1 else "along ({:.2f}, {:.2f}, {:.2f})".format(*axis + 0.0)
        for axis in dataset.attrs["axes"]
    ]
    lengths = spacing * dataset.shape
    figure = new_figure(8.6, 0.9 + 6.6 * np.clip(lengths[1] / lengths[0], 0.3, 1.2))
    axes = figure.subplots()
    _draw_map(figure, axes, image, np.array([origin, origin + lengths])[:, :2], names, label)
    axes.set_title(
        f"{literal(Path(attributes['input']).name)}: {attributes['method']}, {' × '.join(map(str, attributes['grid']))}"
    )
    return figure


def _draw_positions(figure: Any, axes: Any, file: Any) -> None:
    stride = -(-len(file["positions"]) // _MOST_POINTS)
    points, corners = file["positions"][::stride], file.attrs["box"][:, :2]
    counts = np.histogram2d(points[:, 0], points[:, 1], int(np.clip(len(points) ** 0.5, 16, 400)), corners.T)[0]
    _draw_map(figure, axes, counts * stride, corners, "xy", "particles per pixel")


def draw_sample(file: Any) -> Any:
    figure = new_figure(8.6, 7.2)
    _draw_positions(figure, figure.subplots(), file)
    figure.suptitle(f"{len(file['positions'])} particles, {literal(file.attrs['model'])}")
    return figure


def draw_tessellation(file: Any) -> Any:
    figure = new_figure(15, 4.8)
    places, sizes, faces = figure.subplots(1, 3)
    _draw_positions(figure, places, file)
    volumes = file["volumes"][:: -(-len(file["volumes"]) // _MOST_POINTS)]
    logarithms = np.log10(volumes[volumes > 0])
    sizes.hist(logarithms, np.linspace(logarithms.min() - 0.05, logarithms.max() + 0.05, 60))
    sizes.set(xlabel="log₁₀ volume", ylabel="cells")
    counts = np.bincount(np.diff(file["neighbors/offsets"][:_MOST_POINTS]))
    faces.bar(np.arange(len(counts))[:60], counts[:60])
    faces.set(xlabel="faces", ylabel="cells")
    return figure
