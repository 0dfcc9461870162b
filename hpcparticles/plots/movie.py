"""The frames of a movie of maps, on one figure with one color scale."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from hpcparticles.data.result import Sketch
from hpcparticles.jobs.density.result import Density
from hpcparticles.plots.dispatch import draw
from hpcparticles.plots.style import Style

_Placing = tuple[Any, tuple[float, float], tuple[float, float], str, str]  # extent, limits, labels
_DPI = 100  # which gives a map of some 500 pixels a side
_PALETTE_GRAYS = 24  # of a GIF's 256 colors, for the letters


def _maps_in(figure: Figure) -> list[AxesImage]:
    return [image for axes in figure.axes for image in axes.images if image.get_gid() == "values"]


def _steadily_named(result: Density) -> Density:
    """In a turn, the axis to the right keeps the name of an oblique one while it passes x or z."""
    if "angle" not in result.parameters:
        return result
    return dataclasses.replace(result, axes=np.array([np.full(3, 3**-0.5), result.axes[1]]))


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


def _placing_of(shown: AxesImage) -> _Placing:
    axes = shown.axes
    return tuple(shown.get_extent()), axes.get_xlim(), axes.get_ylim(), axes.get_xlabel(), axes.get_ylabel()


class Screen:
    """`samples` has values of each map from all frames. The colors are those that one picture of them would get."""

    def __init__(self, first: Density, samples: Sketch, caption: str, style: Style) -> None:
        figure = draw(first, samples, None, style._replace(dpi=style.dpi or _DPI))
        self._maps = _maps_in(figure)
        axes = self._maps[0].axes
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 3}
        self._caption = axes.text(0.03, 0.97, caption, transform=axes.transAxes, va="top", size="large", bbox=backing)
        frames = [spine for shown in self._maps for spine in shown.axes.spines.values()]
        self._changing: list[Artist] = [*self._maps, *frames, self._caption]
        self._placings: list[_Placing] = []
        self._canvas = FigureCanvasAgg(figure)
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # so that nothing moves
        for shown in self._maps:  # a later map of another shape shrinks into the first one's place
            shown.axes.set_position(shown.axes.get_position())

    def palette(self) -> np.ndarray:
        """At most 256 colors, as bytes, that serve every frame."""
        each = (256 - _PALETTE_GRAYS) // len(self._maps) - 1
        colors = [np.linspace(np.zeros(4), 1, _PALETTE_GRAYS)]
        for shown in self._maps:
            colors.append(shown.get_cmap()(np.r_[np.linspace(0, 1, each), np.nan]))
        return (255 * np.concatenate(colors)[:, :3]).round().astype(np.uint8)

    def _draw_surroundings(self, placings: list[_Placing]) -> None:
        for shown, (extent, widths, heights, across, upward) in zip(self._maps, placings):
            shown.set_extent(extent)
            shown.axes.set(xlim=widths, ylim=heights, xlabel=across, ylabel=upward)
        for artist in self._changing:
            artist.set_visible(False)
        self._canvas.draw()
        for artist in self._changing:
            artist.set_visible(True)
        self._placings, self._surroundings = placings, self._canvas.copy_from_bbox(self._canvas.figure.bbox)

    def frame(self, result: Density, sketch: Sketch, caption: str) -> np.ndarray:
        """Rows of RGB. The result's own figure is never rendered, and only says what is shown where."""
        own_maps = _maps_in(draw(_steadily_named(result), sketch))
        placings = [_placing_of(own) for own in own_maps]
        if placings != self._placings:  # ticks and labels take longer to draw than the maps
            self._draw_surroundings(placings)
        for shown, own in zip(self._maps, own_maps, strict=True):
            shown.set_data(own.get_array())
            shown.set_transform(own.get_transform() - own.axes.transData + shown.axes.transData)  # a box's shear
        self._caption.set_text(caption)
        self._canvas.restore_region(self._surroundings)
        for artist in self._changing:
            self._canvas.figure.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba())[:, :, :3].copy()
