"""Figures that need no display."""

from __future__ import annotations

import io
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

_MOST_FITS = 6


class _FittingLayout(ConstrainedLayoutEngine):
    """Axes of a fixed aspect move after Matplotlib has made room for their labels, so it is asked until those fit."""

    def execute(self, figure: Figure) -> None:
        self.set(rect=(0, 0, 1, 1))
        for _ in range(_MOST_FITS):
            super().execute(figure)
            drawn, size = figure.get_tightbbox(), figure.get_size_inches()
            before, after = np.maximum(-np.array(drawn.min) / size, 0), np.maximum(drawn.max / size - 1, 0)
            if not (before.any() or after.any()):
                return
            corner, sides = np.reshape(self.get()["rect"], (2, 2))
            before, after = (np.minimum(each + 0.005 * (each > 0), sides / 4) for each in (before, after))
            self.set(rect=(*(corner + before), *(sides - before - after)))


def add_color_bar(axes: Axes, shown: Any, label: str) -> Colorbar:  # noqa: ANN401 - an image or a collection
    """It also marks what a user's choice of colors applies to."""
    shown.set_gid("values")
    name, bracket, unit = label.partition(" [")
    lines = textwrap.wrap(name, 40)
    lines[-1:] = [f"{lines[-1]}{bracket}{unit}"] if len(lines[-1]) < 22 or not unit else [lines[-1], f"[{unit}"]
    return axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.045, 1)), label="\n".join(lines))


class _ShownFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _ShownFigure((width, height), dpi=150, layout=_FittingLayout())


def panels(ax: Axes | None, width: float, height: float, ratios: tuple[float, ...] = (1,)) -> list[Axes]:
    """A row of new panels, or the caller's alone. The first is the main one."""
    if ax is not None:
        return [ax]
    return list(new_figure(width, height).subplots(1, len(ratios), width_ratios=ratios, squeeze=False)[0])


def figure_of(ax: Axes) -> Figure:
    figure = ax.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure


def literal(text: object) -> str:
    """A user's text, such as a file name, made safe from Matplotlib's markup and from XML."""
    return "".join(character if character.isprintable() else "?" for character in str(text)).replace("$", r"\$")
