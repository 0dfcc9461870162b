"""From the samples that a picture stores to its tones."""

from __future__ import annotations

import numpy as np
from PIL import Image

from hpcparticles.errors import InputError

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # of ITU-R 601, which Pillow uses too
_WHITE_OF_8_BITS, _WHITE_OF_16_BITS = 255, 65535


def white_of(values: np.ndarray) -> int:
    """Unsigned integers of up to 16 bits span their type, and all else runs from 0 to 1."""
    if values.dtype.kind == "u" and values.itemsize <= 2:
        return int(np.iinfo(values.dtype).max)
    return 1


def full_range(samples: np.ndarray, bits: int) -> np.ndarray:
    """Samples of any depth and sign, as bytes, 16-bit words or floats whose white is `white_of` them."""
    if samples.dtype.kind == "f":
        return samples.astype(np.float32, copy=False)
    if samples.dtype.kind == "b":
        return samples.astype(np.uint8) * np.uint8(_WHITE_OF_8_BITS)
    if samples.dtype.kind not in "iu":
        raise InputError(f"its samples are of type {samples.dtype}, and so are no tones")
    if samples.dtype.kind == "u" and bits in (8, 16):
        return samples
    if bits >= 32 and _holds_16_bits(samples, bits):
        return samples.astype(np.uint16)
    black = -(2.0 ** (bits - 1)) if samples.dtype.kind == "i" else 0.0
    dtype = np.uint8 if bits <= 8 else np.uint16
    return np.rint((samples - black) * (np.iinfo(dtype).max / (2.0**bits - 1))).astype(dtype)


def _holds_16_bits(samples: np.ndarray, bits: int) -> bool:
    """Wide integers often carry a shallower picture, which the full range of their type would show as one flat tone."""
    least, greatest = int(samples.min()), int(samples.max())
    if least >= 0 and (greatest == 0 or _WHITE_OF_8_BITS < greatest <= _WHITE_OF_16_BITS):
        return True
    if max(greatest, -least) >= 1 << (bits - 8):
        return False
    raise InputError(
        f"its {bits}-bit integers run from {least} to {greatest}, so white is unknown; save it with 8 or 16 bits"
    )


def fractions(values: np.ndarray) -> np.ndarray:
    """From 0 for black to 1 for white."""
    return np.divide(values, white_of(values), dtype=np.float32)


def stored_like(shares: np.ndarray, model: np.ndarray) -> np.ndarray:
    """The inverse of `fractions`, in the type of `model`."""
    if model.dtype.kind == "f":
        return shares
    return np.rint(shares.clip(0, 1) * white_of(model)).astype(model.dtype)


def over_white(channels: np.ndarray, alpha: np.ndarray, premultiplied: bool = False) -> np.ndarray:
    """`channels` lie along the last axis."""
    opacity = fractions(alpha)[..., None]
    covering = fractions(channels) if premultiplied else fractions(channels) * opacity
    return stored_like(covering + (1 - opacity), channels)


def tones_of_channels(channels: np.ndarray, color: bool) -> np.ndarray:
    """Of one channel of gray, or of red, green and blue."""
    if channels.shape[2] == 1:
        return channels[..., 0]
    if color:
        return channels
    if channels.dtype == np.uint8:
        return np.asarray(Image.fromarray(np.ascontiguousarray(channels)).convert("L"))
    return stored_like(fractions(channels) @ _LUMA, channels)
