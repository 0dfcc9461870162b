"""Dots as ink on a raster."""

from __future__ import annotations

import math

import numpy as np
from PIL import Image

_LEAST_RADIUS = 2.0  # in pixels of the PNG, if its size allows
_LARGEST_AUTOMATIC_PNG = 1 << 26


def automatic_scale(size: tuple[int, int], dot_area: float) -> int:
    wanted = math.ceil(_LEAST_RADIUS / math.sqrt(dot_area / math.pi)) if dot_area else 1
    return max(min(wanted, math.isqrt(_LARGEST_AUTOMATIC_PNG // (size[0] * size[1]))), 1)


def render(points: np.ndarray, size: tuple[int, int], dot_area: float, scale: float) -> Image.Image:
    """Anti-aliased disks, each with exactly its area of ink."""
    width, height = (max(round(side * scale), 1) for side in size)
    area, centers = dot_area * width * height / (size[0] * size[1]), points * [width / size[0], height / size[1]]
    radius = math.sqrt(area / math.pi)
    taps = np.arange(-math.ceil(radius + 0.5), math.ceil(radius + 0.5) + 1)
    ink = np.zeros((height, width), np.float32)
    for some in np.array_split(centers, len(centers) * len(taps) ** 2 // (1 << 21) + 1):
        x, y = (np.floor(some[:, axis, None]).astype(int) + taps for axis in range(2))
        dx2, dy2 = (
            ((pixels + 0.5 - some[:, axis, None]) ** 2).astype(np.float32) for axis, pixels in enumerate((x, y))
        )
        cover = np.clip(max(radius, 0.5) + 0.5 - np.sqrt(dy2[:, :, None] + dx2[:, None]), 0, 1)
        cover *= area / cover.sum(axis=(1, 2), keepdims=True)
        np.add.at(
            ink.ravel(),
            (y.clip(0, height - 1)[:, :, None] * width + x.clip(0, width - 1)[:, None]).ravel(),
            cover.ravel(),
        )
    return Image.fromarray(np.rint(255 * _paper_left(ink, max(round(2 * radius), 2))).astype(np.uint8))


def _paper_left(ink: np.ndarray, reach: int) -> np.ndarray:
    """Ink lost where disks overlap goes to the gaps around them. Otherwise the darks would come out too light."""
    paper = np.maximum(1 - ink, 0)
    ink -= 1 - paper
    size = ink.shape[::-1]
    coarse = -(-size[0] // reach), -(-size[1] // reach)
    excess, room = (
        np.asarray(Image.fromarray(each).resize(coarse, Image.Resampling.BILINEAR)) for each in (ink, paper)
    )
    filled = Image.fromarray(np.minimum(excess / np.maximum(room, np.float32(1e-9)), np.float32(1)))
    return paper * (1 - np.asarray(filled.resize(size, Image.Resampling.BILINEAR)))


def bitmap(points: np.ndarray, size: tuple[int, int]) -> Image.Image:
    white = np.ones(size[::-1], bool)
    white[points[:, 1].astype(int), points[:, 0].astype(int)] = False
    return Image.fromarray(white)
