"""What a picture takes of memory. It loads no Matplotlib."""

from __future__ import annotations

import math
from typing import NamedTuple

from hpcparticles.parallel.summaries import MOST_PIXELS
from hpcparticles.plots.style import USUAL_DPI, Style

# These lie a little above the peaks of density's pictures, with Matplotlib 3.11.
_MATPLOTLIB_BYTES = 30 << 20
_DRAWN_PIXEL_BYTES = 60  # of the panel that is being drawn, whose colors are resampled as doubles
_CANVAS_PIXEL_BYTES = 12
_SKETCH_PIXEL_BYTES = 80
_PANEL_INCHES = (6.8, 5.6)
_LEAST_PIXELS = 512  # along a side of a sketch


class Picture(NamedTuple):
    """It has `panels` side by side, each with an image of `side` pixels along each side, or with none."""

    panels: int = 1
    side: int = 0

    def bytes_in(self, style: Style) -> float:
        inches = math.prod(style.size) if style.size else self.panels * math.prod(_PANEL_INCHES)
        pixels = inches * (style.dpi or USUAL_DPI) ** 2
        size = _MATPLOTLIB_BYTES + _CANVAS_PIXEL_BYTES * pixels
        if self.side:
            size += _DRAWN_PIXEL_BYTES * pixels / self.panels + _SKETCH_PIXEL_BYTES * self.panels * self.side**2
        return size

    def within(self, size: float, style: Style) -> Picture:
        """With images that are coarse enough for `size` bytes, as far as they may be."""
        most = MOST_PIXELS
        while most > _LEAST_PIXELS and self._replace(side=min(self.side, most)).bytes_in(style) > size:
            most //= 2
        return self._replace(side=min(self.side, most))
