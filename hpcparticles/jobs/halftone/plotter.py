"""For a pen plotter: the page, the pen, and an order of the dots with short travel."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.errors import InputError
from hpcparticles.spatial.box import Box, bounding_box, in_three_dimensions
from hpcparticles.spatial.curves import curve_keys
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

MILLIMETERS = {"mm": 1, "cm": 10, "in": 25.4, "pt": 25.4 / 72, "px": 25.4 / 96}
_PAGES: dict[str, tuple[float, float]] = {
    "a6": (105, 148),
    "a5": (148, 210),
    "a4": (210, 297),
    "a3": (297, 420),
    "a2": (420, 594),
    "a1": (594, 841),
    "a0": (841, 1189),
    "letter": (215.9, 279.4),
    "tabloid": (279.4, 431.8),
}
_NUMBER, _UNIT = r"(\d+\.?\d*|\.\d+)", r" ?(mm|cm|in|pt|px)?"
# The share of the paper that dots cover, and the sum of their areas for it, as measured without and with jitter.
_COVERED = (0, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 1)
_INKED = np.array(
    [(0, 0.6, 0.7, 0.803, 0.862, 0.93, 1.02, 1.11, 1.3), (0, 0.6, 0.705, 0.83, 0.905, 1.0, 1.135, 1.28, 1.6)]
)
_TOUR_NEIGHBORS = 8
TOUR_STEP = 1.04  # the mean length of a step of a tour through flat gray, in dot spacings, as measured


def parse_length(name: str, text: str | float, unit: str) -> tuple[float, str]:
    match = re.fullmatch(_NUMBER + _UNIT, str(text).strip())
    if match is None or not (float(match[1]) or name == "margin"):
        raise InputError(f"{name} must be a length such as 200mm, 20cm, 8in, 600pt or 800px, not {text!r}")
    return float(match[1]), match[2] or unit


def _millimeters(name: str, text: str | float) -> float:
    length, unit = parse_length(name, text, "mm")
    return length * MILLIMETERS[unit]


def _page_size(page: str, is_landscape: bool) -> tuple[float, float]:
    """In millimeters. Only a named page is rotated to suit the picture."""
    if match := re.fullmatch(rf"{_NUMBER}{_UNIT} ?[x×,] ?{_NUMBER}{_UNIT}", str(page).strip()):
        width, width_unit, height, height_unit = match.groups()
        return (
            float(width) * MILLIMETERS[width_unit or height_unit or "mm"],
            float(height) * MILLIMETERS[height_unit or width_unit or "mm"],
        )
    if str(page).lower() not in _PAGES:
        raise InputError(f"page must be A0 to A6, letter, tabloid or a size such as 300x200mm, not {page!r}")
    short, long = _PAGES[page.lower()]
    return (long, short) if is_landscape else (short, long)


class Sheet(NamedTuple):
    """In millimeters. The image is centered on the page."""

    page: tuple[float, float]
    pen: float | None
    pixel: float

    @classmethod
    def of(
        cls,
        page: str | None,
        pen: str | float | None,
        margin: str | float | None,
        size: tuple[int, int],
        needs_pen: bool,
    ) -> Sheet:
        if page is None or (pen is None and needs_pen):
            raise InputError("a plot needs both a page and a pen")
        width, height = _page_size(page, is_landscape=size[0] > size[1])
        border = min(10, min(width, height) / 20) if margin is None else _millimeters("margin", margin)
        pixel = min((width - 2 * border) / size[0], (height - 2 * border) / size[1])
        tip = None if pen is None else _millimeters("pen", pen)
        if pixel <= 0:
            raise InputError(f"a margin of {border:g} mm leaves nothing of a page of {width:g} × {height:g} mm")
        if tip and tip > pixel * min(size):
            raise InputError(f"a pen of {tip:g} mm is wider than the picture on the page, {pixel * min(size):.3g} mm")
        return cls((float(width), float(height)), tip, pixel)


def with_overlap(darkness: np.ndarray, jitter: float) -> np.ndarray:
    """A pen's dots cannot grow, so dark tones take more of them."""
    return np.interp(darkness, _COVERED, np.array([1 - jitter, jitter]) @ _INKED).astype(np.float32)


def along_curve(points: np.ndarray) -> np.ndarray:
    """The order along a Hilbert curve."""
    host = CpuBackend()
    extent = bounding_box(host, points)
    square = Box(extent.lo, extent.lo + max(extent.size.max(), 1))
    return np.argsort(curve_keys(host, points, square, "hilbert"), kind="stable")


def short_tour(points: np.ndarray) -> np.ndarray:
    """An order along a Hilbert curve, improved by moves among near neighbors."""
    host = CpuBackend()
    if len(points) <= _TOUR_NEIGHBORS:
        return np.argsort(points[:, 0])
    tour = along_curve(points)
    points = in_three_dimensions(host, points[tour])
    search = NeighborSearch(Tree(host, points), None, _TOUR_NEIGHBORS, dims=2)
    neighbors = search.around_points(points, search.ids)[0]
    order = np.arange(len(points))
    host.launch("halftone.shorten_tour", 1, points, len(points), neighbors, _TOUR_NEIGHBORS, order, order.copy())
    return tour[order]


def _cross(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Whether the steps from a to b and from c to d cross. Points are complex numbers."""

    def sides(start: np.ndarray, end: np.ndarray, point: np.ndarray) -> np.ndarray:
        step, offset = end - start, point - start
        return np.sign(step.real * offset.imag - step.imag * offset.real)

    return (sides(a, b, c) * sides(a, b, d) < 0) & (sides(c, d, a) * sides(c, d, b) < 0)


def _crossings(line: np.ndarray) -> np.ndarray:
    """Pairs of steps. Of two that cross, the middles are closer than the longer is long."""
    from scipy.spatial import cKDTree

    middles = ((line[1:] + line[:-1]) / 2).view(float).reshape(-1, 2)
    near = cKDTree(middles).query_ball_point(middles, abs(np.diff(line)))
    first = np.repeat(np.arange(len(near)), list(map(len, near)))
    second = np.fromiter(itertools.chain.from_iterable(near), int)
    return np.column_stack([first, second])[_cross(line[first], line[first + 1], line[second], line[second + 1])]


def without_crossings(points: np.ndarray) -> np.ndarray:
    """Reversing the stretch between two steps that cross shortens the line, so this comes to an end."""
    line = points[:, 0] + 1j * points[:, 1]
    while len(line) > 3 and len(crossings := _crossings(line)):
        rows = np.arange(len(line))
        places = rows.copy()
        for pair in crossings:
            first, second = np.sort(np.minimum(places[pair], places[pair + 1]))
            if _cross(*line[[first, first + 1, second, second + 1]]):
                stretch = slice(first + 1, second + 1)
                line[stretch] = line[stretch][::-1]
                rows[stretch] = rows[stretch][::-1]
                places[rows[stretch]] = np.arange(first + 1, second + 1)
    return np.column_stack([line.real, line.imag])
