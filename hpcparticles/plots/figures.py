"""Figures that need no display."""

from __future__ import annotations

import io
import re
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

_MOST_FITS = 6
_SPARE_SHARE = 0.005  # of the figure, beside a label that stuck out
_LINE_LETTERS = 40  # of a color bar's label
_MOST_LETTERS_BESIDE_UNIT = 21


class _FittingLayout(ConstrainedLayoutEngine):
    """Axes of a fixed aspect move after Matplotlib has made room for their labels, so it is asked until those fit."""

    def execute(self, figure: Figure) -> None:
        self.set(rect=(0, 0, 1, 1))
        for _ in range(_MOST_FITS):
            super().execute(figure)
            drawn = figure.get_tightbbox()
            size = figure.get_size_inches()
            overhangs = np.array([-np.array(drawn.min) / size, drawn.max / size - 1])  # before and after the figure
            if (overhangs <= 0).all():
                return
            corner, sides = np.reshape(self.get()["rect"], (2, 2))
            before, after = np.minimum(np.where(overhangs > 0, overhangs + _SPARE_SHARE, 0), sides / 4)
            self.set(rect=(*(corner + before), *(sides - before - after)))


def _wrapped(label: str) -> str:
    """The unit stays whole, and so does the escape of a dollar sign."""
    name, bracket, unit = label.partition(" [")
    lines = textwrap.wrap(name, _LINE_LETTERS)
    text = re.sub(r"\\\n\$", "\n\\\\$", "\n".join(lines))
    if unit and lines and len(lines[-1]) > _MOST_LETTERS_BESIDE_UNIT:
        return f"{text}\n[{unit}"
    return f"{text}{bracket}{unit}"


def add_color_bar(axes: Axes, shown: Any, label: str) -> Colorbar:  # noqa: ANN401 - an image or a collection
    """It also marks what a user's choice of colors applies to."""
    shown.set_gid("values")
    return axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.045, 1)), label=_wrapped(label))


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
