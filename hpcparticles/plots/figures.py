"""Figures that need no display."""

from __future__ import annotations

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure


class _ShownFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _ShownFigure((width, height), dpi=150, layout="constrained")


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
