"""What a user may choose of a figure. It loads no Matplotlib until it is applied."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from hpcparticles.errors import InputError, one_of, positive_number

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_LEAST_PIXELS = 1000
_MOST_PIXELS = 1 << 28
_LARGEST_USUAL_SIZE = (13, 8)  # in inches
USUAL_DPI = 150


def _pair(name: str, values: Sequence[float] | None) -> tuple[float, float] | None:
    if values is None:
        return None
    if np.shape(values) != (2,) or np.asarray(values).dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise InputError(f"{name} must be two finite numbers, not {values!r}")
    return float(values[0]), float(values[1])


class Style(NamedTuple):
    limits: tuple[float, float] | None = None
    cmap: str | None = None
    scale: str | None = None
    title: str | None = None
    size: tuple[float, float] | None = None
    dpi: float | None = None

    @classmethod
    def of(
        cls,
        limits: Sequence[float] | None,
        cmap: str | None,
        scale: str | None,
        title: str | None,
        size: Sequence[float] | None,
        dpi: float | None,
    ) -> Style:
        style = cls(
            _pair("limits", limits),
            cmap,
            scale and one_of("scale", scale, ("linear", "log")),
            title,
            _pair("the size", size),
            dpi,
        )
        least = 0 if scale == "log" else -np.inf
        if style.limits and not least < style.limits[0] < style.limits[1]:
            raise InputError(f"limits must rise, and be positive on a logarithmic scale, not {limits!r}")
        inches = [positive_number("the size", side) for side in style.size or _LARGEST_USUAL_SIZE]
        dots = USUAL_DPI if dpi is None else positive_number("dpi", dpi)
        if not _LEAST_PIXELS < math.prod(inches) * dots * dots < _MOST_PIXELS:
            raise InputError("the picture would have too few or too many pixels; change its size or dpi")
        if cmap is not None:
            from matplotlib import colormaps

            if cmap not in colormaps:
                raise InputError(f"{cmap!r} is no color map of Matplotlib, such as viridis, inferno or gray")
        return style

    def _color(self, shown: ScalarMappable) -> None:
        from matplotlib import colormaps, colors

        if self.cmap:
            shown.set_cmap(colormaps[self.cmap].with_extremes(bad=tuple(shown.get_cmap().get_bad())))
        if not (self.limits or self.scale):
            return
        low, high = self.limits or cast(tuple[float, float], shown.get_clim())
        stays_log = self.scale is None and isinstance(shown.norm, colors.LogNorm) and low > 0
        if self.scale != "log" and not stays_log:
            shown.set_norm(colors.Normalize(low, high))
        elif low < 0:
            shown.set_norm(colors.SymLogNorm(high / 100, vmin=low, vmax=high))
        else:
            shown.set_norm(colors.LogNorm(low or high / 1e3, high))

    def apply(self, figure: Figure, axes: Sequence[Any]) -> None:
        """To these axes. Limits and scale are those of the colors, or of the first curve where there are none."""
        from matplotlib.text import Text

        from hpcparticles.plots.figures import literal

        colored = [shown for each in axes for shown in (*each.images, *each.collections) if shown.get_gid() == "values"]
        for shown in colored:
            self._color(shown)
        if self.scale and not colored:
            axes[0].set_yscale(self.scale)
        if self.limits and not colored:
            axes[0].set_ylim(self.limits)
        if self.title is not None:
            is_whole = len(axes) == len(figure.axes) and len(axes) > 2
            set_title = figure.suptitle if is_whole else axes[0].set_title
            set_title(literal(self.title), wrap=True)
        if self.size:
            shrink = min(1.6 * float(min(np.divide(self.size, figure.get_size_inches()))), 1)
            figure.set_size_inches(self.size)
            for text in figure.findobj(Text):
                text.set_fontsize(shrink * float(text.get_fontsize()))
            for each in [*axes, *(child for parent in axes for child in parent.child_axes)]:
                each.tick_params(which="both", labelsize=10 * shrink)
        if self.dpi:
            figure.set_dpi(self.dpi)
