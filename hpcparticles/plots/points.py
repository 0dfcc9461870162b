"""Stencils, halftones and packings."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection

from hpcparticles.halftone.quality import point_spectrum
from hpcparticles.io.dots import render
from hpcparticles.plots.figures import literal, new_figure

_MOST_ROWS = 50_000
_MOST_DISKS = 20_000


def draw_stencils(file: Any) -> Any:
    count = len(file["indices"])
    stride = -(-count // _MOST_ROWS)
    indices, points = file["indices"][::stride], file["points"][::stride]
    figure = new_figure(13, 6.6)
    pattern, curve = figure.subplots(1, 2)
    bins = min(count, 600)
    filled = np.zeros((bins, bins), bool)
    filled[indices[:, :1] * bins // count, indices * bins // count] = True
    pattern.imshow(filled, cmap="Greys", vmin=0, vmax=1, extent=(0, count, count, 0), interpolation="nearest")
    before, after = file.attrs["bandwidth"]
    pattern.set(xlabel="column", ylabel="row", title=f"bandwidth {after}, from {before} in the input")
    flat = points.shape[1] == 1
    path = np.column_stack([points[:, 0], np.arange(len(points)) * stride]) if flat else points[:, :2]
    segments = np.stack([path[:-1], path[1:]], axis=1)
    lines = LineCollection(
        list(segments), array=np.arange(len(segments)) * stride, linewidths=min(1.5, 50 / len(path) ** 0.5)
    )
    figure.colorbar(curve.add_collection(lines), label="row", shrink=0.8)
    curve.autoscale()
    curve.set(
        xlabel="x",
        ylabel="row" if flat else "y",
        aspect="auto" if flat else "equal",
        title=f"{literal(file.attrs['order'])} order",
    )
    return figure


def draw_halftone(file: Any) -> Any:
    points, size = file["points"][:], tuple(file.attrs["size"].tolist())
    figure = new_figure(13, 7.4)
    axes = figure.subplot_mosaic([["dots", "power"], ["dots", "anisotropy"], ["dots", "psnr"]], width_ratios=[1.6, 1])
    picture = render(points, size, file.attrs["dot_area"], 2000 / max(size))
    axes["dots"].imshow(picture, cmap="gray", vmin=0, vmax=255, extent=(0, size[0], size[1], 0))
    axes["dots"].set_title(f"{len(points)} dots")
    axes["power"].set(xlabel="cycles per pixel", ylabel="radially averaged power")
    axes["anisotropy"].set(xlabel="cycles per pixel", ylabel="anisotropy (dB)")
    axes["psnr"].set(xlabel="blur σ (pixels)", ylabel="PSNR (dB)")
    if len(points):
        spectrum = point_spectrum(points, size)
        axes["power"].plot(spectrum.frequencies, spectrum.power)
        axes["anisotropy"].plot(spectrum.frequencies, spectrum.anisotropy)
        axes["anisotropy"].axhline(-10 * np.log10(9), color="0.5", linestyle=":")
    if "psnr" in file.attrs:
        axes["psnr"].plot(*file.attrs["psnr"].T, "o-")
    else:
        axes["psnr"].text(0.5, 0.5, "run halftone with --quality", ha="center", transform=axes["psnr"].transAxes)
    return figure


def draw_packing(file: Any) -> Any:
    poses, disks, size = file["poses"][:], file["disks"][:], file.attrs["size"]
    figure = new_figure(13, 7.4)
    packing, growth = figure.subplots(1, 2, width_ratios=[1.6, 1])
    # Of a large packing, a corner.
    shown = np.minimum(size, (size.prod() * _MOST_DISKS / max(len(poses) * len(disks), 1)) ** 0.5)
    reach = (np.hypot(*disks[:, :2].T) + disks[:, 2]).max()
    for shift in (np.array(np.unravel_index(range(9), (3, 3))).T - 1) * size:
        rows = np.flatnonzero((abs(poses[:, :2] + shift - shown / 2) < shown / 2 + reach).all(axis=1))
        centers = ((poses[rows, :2] + shift) @ [1, 1j])[:, None] + np.exp(1j * poses[rows, 2:]) * (
            disks[:, :2] @ [1, 1j]
        )
        diameters = np.tile(2 * disks[:, 2], len(rows))
        offsets = np.column_stack([centers.real.ravel(), centers.imag.ravel()])
        circles = EllipseCollection(
            diameters, diameters, 0, units="xy", offsets=offsets, offset_transform=packing.transData, linewidths=0
        )
        circles.set(array=rows.repeat(len(disks)), clim=(0, len(poses)), cmap="viridis")
        packing.add_collection(circles)
    state = "saturated" if file.attrs["saturated"] else "not saturated"
    title = f"{len(poses)} shapes by order of arrival, coverage {file.attrs['coverage']:.5f}, {state}"
    packing.set(xlim=(0, shown[0]), ylim=(0, shown[1]), aspect="equal", title=title)
    counts = np.unique(np.geomspace(1, len(poses), 2000).astype(int)) if len(poses) else np.zeros(0, int)
    growth.semilogx(file["times"][:][counts - 1], counts * file.attrs["area"] / size.prod())
    growth.set(xlabel="attempts per area of one shape", ylabel="coverage")
    return figure
