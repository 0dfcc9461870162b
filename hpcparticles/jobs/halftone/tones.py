"""From an image to the darkness of each ink."""

from __future__ import annotations

import numbers
from typing import Literal, get_args

import numpy as np

from hpcparticles.errors import InputError, one_of, positive_number
from hpcparticles.inputs.images import ImageSlab
from hpcparticles.inputs.picture_samples import white_of
from hpcparticles.parallel.communicator import Communicator

Color = Literal["cmy", "cmyk"]
COLORS = get_args(Color)
INKS = ("cyan", "magenta", "yellow", "black")
_ROUNDING_OF_WHITE = 1e-6  # a few roundings in single precision
_SUM_SCALES = 2.0**20, 2.0**32  # of two integers, which hold the sums of 2⁴³ pixels in 2³¹ rows


def darkness_of(image: ImageSlab) -> np.ndarray:
    """By row and column, from gray values between 0 and 1, or from unsigned integers that span their type."""
    gray = image.rows
    if gray.ndim != 2 or not all(image.shape):
        advice = "; for red, green and blue, give `color`" if gray.ndim == 3 else ""
        raise InputError(
            f"image must be an array of gray values with rows and columns, not of shape {image.shape}{advice}"
        )
    white = white_of(gray)
    if gray.size and not (gray.min() >= 0 and gray.max() <= white * (1 + _ROUNDING_OF_WHITE)):
        advice = "divide them by their white, or give them as a `density` to sample_density"
        if gray.dtype.kind == "i":
            advice = f"{gray.dtype} does not say what is white, so convert them to uint8 or uint16, or divide them"
        raise InputError(
            f"image values must lie between 0 (black) and 1 (white), not from {gray.min()} to {gray.max()}; {advice}"
        )
    darkness = np.divide(gray, -white, dtype=np.float32, order="C")
    darkness += 1
    return np.maximum(darkness, 0, out=darkness)


def total_of(comm: Communicator, darkness: np.ndarray) -> float:
    """Of all ranks' rows. Their sums are added in fixed point, so it does not matter who has which."""
    parts, wholes = np.modf(darkness.sum(axis=1, dtype=float) * _SUM_SCALES[0])
    whole, part = comm.sum(np.array([wholes, np.rint(parts * _SUM_SCALES[1])], np.int64).sum(axis=1)).tolist()
    return (whole + part / _SUM_SCALES[1]) / _SUM_SCALES[0]


def fraction(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a number from 0 to 1, not {value!r}")
    return float(value)


def _darkness_by_channel(image: ImageSlab) -> list[np.ndarray]:
    if len(image.shape) != 3:
        return [darkness_of(image) for _ in range(3)]
    if image.shape[2] not in (3, 4):
        raise InputError(
            f"a color image must have red, green and blue last, and may have alpha, not shape {image.shape}"
        )
    layers = [darkness_of(ImageSlab(image.shape[:2], channel)) for channel in np.moveaxis(image.rows, 2, 0)]
    if len(layers) == 3:
        return layers
    opacity = 1 - layers.pop()
    return [layer * opacity for layer in layers]


def ink_layers(image: ImageSlab, color: Color | None, invert: bool, gamma: float, cutoff: float) -> list[np.ndarray]:
    gamma = positive_number("gamma", gamma)
    cutoff = fraction("cutoff", cutoff)
    if color is None:
        layers = [darkness_of(image)]
    else:
        one_of("color", color, COLORS)
        layers = _darkness_by_channel(image)
    for layer in layers:
        if invert:
            np.subtract(1, layer, out=layer)
        if gamma != 1:
            layer[...] = 1 - (1 - layer) ** np.float32(1 / gamma)
        if cutoff:
            layer[layer < cutoff] = 0
    return _with_black(layers) if color == "cmyk" else layers


def _with_black(layers: list[np.ndarray]) -> list[np.ndarray]:
    """Black takes all of the gray. On crowded paper it hides some of the other inks, which is made up for."""
    black = np.minimum(np.minimum(layers[0], layers[1]), layers[2])
    crowding = 0.6 * np.minimum(sum(layers) - 2 * black, 1.25) - 0.95

    def beside_black(layer: np.ndarray) -> np.ndarray:
        # The share of an ink that falls on black is fitted to renderings of flat colors.
        hidden = np.clip(1.1 * layer + crowding + black**4 / 4, 0, 0.96)
        return (layer - black) / (1 - black * hidden)

    return [*map(beside_black, layers), black]
