"""The frames of a movie of maps, on one figure with one color scale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from hpcparticles.data.result import Result, Sketch
from hpcparticles.plots.dispatch import draw
from hpcparticles.plots.style import Style

_DPI = 100  # which gives a map of some 500 pixels a side
_PALETTE_GRAYS = 24  # of a GIF's 256 colors, for the letters


def _maps_in(figure: Figure) -> list[AxesImage]:
    return [image for axes in figure.axes for image in axes.images if image.get_gid() == "values"]


def _distinct_numbers(numbers: Sequence[float]) -> list[str]:
    """With as many decimals as tell them apart, and show three digits of the largest."""
    largest = max(map(abs, numbers))
    if largest and not 1e-3 < largest < 1e6:
        return [f"{number:.4e}" for number in numbers]
    fewest = max(2 - int(np.floor(np.log10(largest or 1))), 0)
    for decimals in range(fewest, fewest + 6):
        texts = [f"{number + 0.0:.{decimals}f}" for number in numbers]
        if len(set(texts)) == len(set(numbers)):
            break
    return texts


def captions(parameters: Sequence[dict[str, Any]], times: Sequence[float]) -> list[str]:
    """From what the frames' snapshots said of their time, or else from the series' own."""

    def of_all(name: str) -> list[Any]:
        values = [each.get(name) for each in parameters]
        return [] if None in values else values

    for name, template in (("redshift", "z = {}"), ("gigayears", "t = {} Gyr"), ("time", "t = {}")):
        if values := of_all(name):
            return [template.format(text) for text in _distinct_numbers(values)]
    for name, template in (("timestep", "step {}"), ("frame", "frame {}"), ("angle", "{:.0f}°")):
        if values := of_all(name):
            return [template.format(value) for value in values]
    return [f"t = {text}" for text in _distinct_numbers(times)]


class Screen:
    """`samples` has values of each map from all frames. The colors are those that one picture of them would get."""

    def __init__(self, first: Result, samples: Sketch, caption: str, style: Style) -> None:
        figure = draw(first, samples, None, style._replace(dpi=style.dpi or _DPI))
        self._maps = _maps_in(figure)
        axes = self._maps[0].axes
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 3}
        self._caption = axes.text(0.03, 0.97, caption, transform=axes.transAxes, va="top", size="large", bbox=backing)
        self._canvas = FigureCanvasAgg(figure)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # so that nothing moves

    def palette(self) -> np.ndarray:
        """At most 256 colors, as bytes, that serve every frame."""
        each = (256 - _PALETTE_GRAYS) // len(self._maps) - 1
        colors = [np.linspace(np.zeros(4), 1, _PALETTE_GRAYS)]
        for shown in self._maps:
            colors.append(shown.get_cmap()(np.r_[np.linspace(0, 1, each), np.nan]))
        return (255 * np.concatenate(colors)[:, :3]).round().astype(np.uint8)

    def frame(self, result: Result, sketch: Sketch, caption: str) -> np.ndarray:
        """Rows of RGB. The result's own figure is never rendered, and only says what is shown where."""
        for shown, own in zip(self._maps, _maps_in(draw(result, sketch)), strict=True):
            shown.set_data(own.get_array())
            shown.set_extent(own.get_extent())
            shown.axes.set(xlabel=own.axes.get_xlabel(), ylabel=own.axes.get_ylabel())
        self._caption.set_text(caption)
        self._canvas.draw()
        return np.asarray(self._canvas.buffer_rgba())[:, :, :3].copy()
