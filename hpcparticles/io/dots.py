"""Dots as CSV, SVG and PNG."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np
from PIL import Image

from hpcparticles.errors import InputError
from hpcparticles.io.output import replacing, write_text
from hpcparticles.parallel.communicator import Communicator

_LEAST_RADIUS = 2.0  # in pixels of the PNG, if its size allows
_LARGEST_AUTOMATIC_PNG = 1 << 26


def parse_length(text: str) -> tuple[float, str]:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(mm|cm|in|pt|px)?", text.strip())
    if match is None or not float(match[1]):
        raise InputError(f"--width must be a length such as 200mm, 20cm, 8in, 600pt or 800px, not {text!r}")
    return float(match[1]), match[2] or "px"


def _formatted(template: str, points: np.ndarray) -> str:
    chunks = np.array_split(points, len(points) // (1 << 16) + 1)
    return "".join(template * len(chunk) % tuple(chunk.ravel().tolist()) for chunk in chunks)


def write_csv(comm: Communicator, path: Path, points: np.ndarray) -> None:
    write_text(comm, path, "x,y\n", _formatted("%.6f,%.6f\n", points), "")


def write_svg(
    comm: Communicator, path: Path, points: np.ndarray, size: tuple[int, int], dot_area: float, width: tuple[float, str]
) -> None:
    """Circles and nothing else, since a pen plotter would draw a background too."""
    length, unit = width
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {size[0]} {size[1]}" '
        f'width="{length:g}{unit}" height="{length * size[1] / size[0]:g}{unit}">\n'
    )
    circle = f'<circle cx="%.3f" cy="%.3f" r="{math.sqrt(dot_area / math.pi):.4g}"/>\n'
    write_text(comm, path, head, _formatted(circle, points), "</svg>\n")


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


def write_png(path: Path, image: Image.Image) -> None:
    with replacing(Communicator(), path) as partial:
        image.save(partial, "PNG")
