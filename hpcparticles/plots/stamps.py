"""A contact sheet of the first stamps."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.stamps.result import Stamps
from hpcparticles.plots.density import color_scale
from hpcparticles.plots.figures import figure_of, literal, new_figure
from hpcparticles.plots.labels import per_length, pretty, surface_density, with_unit


def _new_sheet(count: int) -> list[Axes]:
    columns = min(math.ceil((1.5 * count) ** 0.5), count)
    rows = math.ceil(count / columns)
    figure = new_figure(max(1.8 * columns, 3) + 1.4, 1.9 * max(rows, 2) + 0.4)
    return list(figure.subplots(rows, columns, squeeze=False).flat)


def _label(stamps: Stamps) -> str:
    settings = stamps.parameters
    if name := settings.get("mean") or settings.get("weight"):
        return with_unit(literal(name), stamps.units)
    if "slice" in settings:
        return per_length("density", stamps.mass_unit, stamps.length_unit, 3)
    return surface_density(stamps.mass_unit, stamps.length_unit)


def draw(stamps: Stamps, sketch: Sketch, ax: Axes | None) -> Figure:
    settings = stamps.parameters
    images = sketch["images"]
    if "mean" not in settings:
        images = np.where(images == 0, np.nan, images)
    sheet = [ax] if ax else _new_sheet(len(images))
    colors, scale = color_scale(images, str(settings.get("mean", "")))
    unit = f" {pretty(stamps.length_unit)}" if stamps.length_unit else ""
    for axes in sheet:
        axes.set_axis_off()
        axes.xaxis.set_visible(False)  # or the layout measures their ticks all the same
        axes.yaxis.set_visible(False)
    for axes, image, label, width in zip(sheet, images, sketch["labels"], sketch["widths"]):
        shown = axes.imshow(image.T, cmap=colors, norm=scale, origin="lower", extent=(0, 1, 0, 1), gid="values")
        axes.set_title(f"{'row' if stamps.ids is None else 'id'} {literal(label)}, {width:.4g}{unit} wide", fontsize=7)
    figure_of(sheet[0]).colorbar(shown, ax=sheet, label=_label(stamps), fraction=0.04, pad=0.02)
    if ax is None and stamps.total > len(images):
        figure_of(sheet[0]).suptitle(f"the first {len(images)} of {stamps.total} stamps")
    return figure_of(sheet[0])
