"""Dots on paper. Where they crowd they overlap, and must grow to keep the tone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from hpcparticles.backend import CpuBackend, Exports
from hpcparticles.jobs.halftone.plotter import TOUR_STEP
from hpcparticles.jobs.halftone.result import Stipples
from hpcparticles.jobs.halftone.tones import INKS
from hpcparticles.spatial.box import in_three_dimensions
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree

_HEADERS = Exports("halftone")
_BLACK = INKS.index("black")
_NEIGHBORS = 13  # a dot itself, and the two nearest rings of a hexagonal pattern
_FIRST_RAY = 0.3  # of the angle between two rays, so that none runs along an edge of the page
_LEAST_RADIUS = 2.0  # in pixels of a PNG, if its size allows
_CHAIN_STEP = 0.5  # in radii; such a chain covers 99% of its line
_LARGEST_AUTOMATIC_PNG = 1 << 26


class Layer(NamedTuple):
    ink: int
    points: np.ndarray
    radii: np.ndarray
    is_line: bool = False


class _Page(NamedTuple):
    points: np.ndarray
    neighbors: np.ndarray
    k: int
    rays: np.ndarray
    size: tuple[int, int]
    plain_radius: float


def layers_of(
    dots: Stipples, points: np.ndarray, inks: np.ndarray | None, radii: np.ndarray | None = None
) -> list[Layer]:
    """From all ranks' `points`, `inks` and `radii`."""
    radius = math.sqrt(dots.dot_area / math.pi)

    def layer(ink: int, chosen: np.ndarray | slice) -> Layer:
        own = points[chosen]
        if radii is not None:
            return Layer(ink, own, radii[chosen])
        if dots.parameters.get("tour"):
            return Layer(ink, own, np.full(len(own), line_width(dots) / 2), is_line=True)
        if dots.parameters.get("pen") is None and len(own):
            return Layer(ink, own, _fitted_radii(own, radius, dots.size))
        return Layer(ink, own, np.full(len(own), radius))

    if inks is None:
        return [layer(_BLACK, slice(None))]
    color = str(dots.parameters.get("color") or "cmyk")
    return [layer(ink, inks == ink) for ink in range(len(color))]


def line_width(dots: Stipples) -> float:
    """In pixels. It gives a tour the picture's tone."""
    return math.sqrt(dots.dot_area) / TOUR_STEP


def _disks(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """Their centers and radii. A line is drawn as a chain of them."""
    if not layer.is_line or len(layer.points) < 2:
        return layer.points, layer.radii
    lengths = np.r_[0, np.hypot(*np.diff(layer.points, axis=0).T).cumsum()]
    stops = np.r_[lengths, np.arange(0, lengths[-1], _CHAIN_STEP * layer.radii[0])]
    centers = np.column_stack([np.interp(stops, lengths, column) for column in layer.points.T])
    return centers, np.full(len(stops), layer.radii[0])


def _fitted_radii(points: np.ndarray, radius: float, size: tuple[int, int]) -> np.ndarray:
    host, count = CpuBackend(), len(points)
    points = in_three_dimensions(host, np.ascontiguousarray(points))
    search = NeighborSearch(Tree(host, points), None, min(_NEIGHBORS, count), dims=2)
    angles = (np.arange(_HEADERS.RAYS) + _FIRST_RAY) * 2 * np.pi / _HEADERS.RAYS
    rays = np.array([np.cos(angles), np.sin(angles)], np.float32)
    page = _Page(points, search.around_points(points, search.ids)[0], search.k, rays, size, radius)
    areas = np.empty(count, np.float32)
    host.launch("halftone.measure_territories", count, page, areas)
    radii = np.empty(count)
    host.launch("halftone.fit_radii", count, page, areas, radii)
    return radii


def automatic_scale(size: tuple[int, int], dot_area: float) -> int:
    wanted = math.ceil(_LEAST_RADIUS / math.sqrt(dot_area / math.pi)) if dot_area else 1
    return max(min(wanted, math.isqrt(_LARGEST_AUTOMATIC_PNG // (size[0] * size[1]))), 1)


def _by_channel(layers: list[Layer]) -> list[list[Layer]]:
    """The inks that darken gray, or each of red, green and blue."""
    if len(layers) == 1:
        return [layers]
    return [[each for each in layers if each.ink in (ink, _BLACK)] for ink in range(3)]


def render(layers: list[Layer], size: tuple[int, int], scale: float) -> Image.Image:
    """The dots, anti-aliased, in inks that each take away one primary."""
    host = CpuBackend()
    width, height = (max(round(side * scale), 1) for side in size)
    bands = []
    for channel in _by_channel(layers):
        samples = np.zeros((height, width), np.uint32)
        for points, radii in map(_disks, channel):
            ellipses = np.column_stack([points, radii, radii]) * np.tile([width / size[0], height / size[1]], 2)
            host.launch("halftone.ink_dots", len(points), ellipses, width, height, samples)
        levels = np.empty((height, width), np.uint8)
        host.launch("halftone.bare_paper", levels.size, samples, levels)
        bands.append(Image.fromarray(levels))
    return bands[0] if len(bands) == 1 else Image.merge("RGB", bands)


def bitmap(layers: list[Layer], size: tuple[int, int]) -> Image.Image:
    """A pixel for each dot."""
    bands = []
    for channel in _by_channel(layers):
        white = np.ones(size[::-1], bool)
        for _, points, *_ in channel:
            white[points[:, 1].astype(int), points[:, 0].astype(int)] = False
        bands.append(Image.fromarray(white))
    return bands[0] if len(bands) == 1 else Image.merge("RGB", [band.convert("L") for band in bands])
