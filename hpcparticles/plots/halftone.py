"""Stipples, with their measures of quality."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.halftone.paper import layers_of, render
from hpcparticles.jobs.halftone.quality import point_spectrum
from hpcparticles.jobs.halftone.result import Stipples
from hpcparticles.plots.figures import figure_of, new_figure


def draw(dots: Stipples, sketch: Sketch, ax: Axes | None) -> Figure:
    points = sketch["points"]
    size = dots.size
    if ax is None:
        mosaic = new_figure(13, 7.4).subplot_mosaic("dp;da;dq", width_ratios=[1.6, 1])
        _draw_measures(dots, points, mosaic["p"], mosaic["a"], mosaic["q"])
        ax = mosaic["d"]
    picture = render(layers_of(dots, points, sketch.get("inks"), sketch.get("radii")), size, 2000 / max(size))
    ax.imshow(picture, cmap="gray", vmin=0, vmax=255, extent=(0, size[0], size[1], 0))
    ax.set_title(f"{len(points)} dots")
    return figure_of(ax)


def _draw_measures(dots: Stipples, points: np.ndarray, power: Axes, anisotropy: Axes, psnr: Axes) -> None:
    power.set(xlabel="cycles per pixel", ylabel="radially averaged power")
    anisotropy.set(xlabel="cycles per pixel", ylabel="anisotropy (dB)")
    psnr.set(xlabel="blur σ (pixels)", ylabel="PSNR (dB)")
    if len(points):
        spectrum = point_spectrum(points, dots.size)
        power.plot(spectrum.frequencies, spectrum.power)
        anisotropy.plot(spectrum.frequencies, spectrum.anisotropy)
        anisotropy.axhline(-10 * np.log10(9), color="0.5", linestyle=":")
    if dots.psnr is None:
        psnr.text(0.5, 0.5, "the quality was not measured", ha="center", transform=psnr.transAxes)
    else:
        psnr.plot(*dots.psnr.T, "o-")
