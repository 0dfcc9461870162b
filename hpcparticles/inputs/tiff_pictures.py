"""Reads TIFF pictures with tifffile, since Pillow mistakes many depths, signs and layouts."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import BinaryIO

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from hpcparticles.errors import InputError
from hpcparticles.inputs.picture_samples import (
    fractions,
    full_range,
    over_white,
    stored_like,
    tones_of_channels,
    white_of,
)

# The color samples of a pixel, by photometric interpretation.
_COLOR_SAMPLES = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


def tiff_tones(stream: BinaryIO, color: bool, require_room: Callable[[int, int, int], None]) -> np.ndarray | None:
    """Of the first page. None if Pillow reads it better: Lab, YCbCr, the old JPEG, and plain bytes under LZW.

    `require_room` gets the width, the height and the bytes of a pixel before anything is decoded.
    """
    with tifffile.TiffFile(stream) as file:
        page = file.pages.first
        photometric = page.photometric
        if photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
            photometric = PHOTOMETRIC.RGB  # as the decoder gives it
        if photometric not in _COLOR_SAMPLES or page.compression == COMPRESSION.OJPEG or _is_plain_lzw(page):
            return None
        require_room(page.imagewidth, page.imagelength, page.nbytes // (page.imagewidth * page.imagelength))
        if len(page.dataoffsets) < math.prod(page.chunked):
            raise InputError("some of its strips or tiles are missing")
        channels = _opaque_channels(page, PHOTOMETRIC(photometric))
        return _upright(tones_of_channels(channels, color), page.tags.valueof("Orientation", 1))


def _is_plain_lzw(page: tifffile.TiffPage) -> bool:
    """Pillow is right on these, and twice as quick, but has a limit on their size."""
    layouts = (PHOTOMETRIC.MINISBLACK, 1), (PHOTOMETRIC.RGB, 3)
    is_plain = (page.photometric, page.samplesperpixel) in layouts and (page.bitspersample, page.sampleformat) == (8, 1)
    is_within_limit = page.imagewidth * page.imagelength <= (Image.MAX_IMAGE_PIXELS or math.inf)
    return page.compression == COMPRESSION.LZW and is_plain and is_within_limit


def _samples(page: tifffile.TiffPage) -> np.ndarray:
    """By row, column and sample, whether they are stored in planes or side by side."""
    stored = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    return stored[0] if len(stored) == 1 else np.moveaxis(stored[..., 0], 0, -1)


def _opaque_channels(page: tifffile.TiffPage, photometric: PHOTOMETRIC) -> np.ndarray:
    """Gray, or red, green and blue, over white."""
    samples, count = _samples(page), _COLOR_SAMPLES[photometric]
    if samples.shape[2] < count:
        raise InputError(f"it has {samples.shape[2]} samples in a pixel, and its colors need {count}")
    # tifffile widens samples of unequal depths, such as 5, 6 and 5 bits, to their whole type.
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8 * samples.itemsize
    if photometric == PHOTOMETRIC.PALETTE:
        channels = np.take(_palette(page), samples[..., 0].astype(np.intp), axis=0)
    else:
        channels = full_range(samples[..., :count], bits)
    is_ink = photometric in (PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.SEPARATED)
    if is_ink:
        channels = white_of(channels) - channels
    if photometric == PHOTOMETRIC.SEPARATED:
        channels = stored_like(fractions(channels[..., :3]) * fractions(channels[..., 3:]), channels)

    extras = page.extrasamples or [EXTRASAMPLE.UNASSALPHA] * (samples.shape[2] - count)
    for place, kind in enumerate(extras, count):
        premultiplied = kind == EXTRASAMPLE.ASSOCALPHA
        # Ink that was multiplied by its opacity is over white already.
        if kind == EXTRASAMPLE.UNASSALPHA or (premultiplied and not is_ink):
            return over_white(channels, full_range(samples[..., place], bits), premultiplied)
    return channels


def _palette(page: tifffile.TiffPage) -> np.ndarray:
    """A row of three bytes for each index. Its entries should have 16 bits, but old programs wrote 8."""
    colors = np.asarray(page.colormap).T
    return (colors >> 8 if colors.max() > 255 else colors).astype(np.uint8)


def _upright(tones: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        tones = tones.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        tones = tones[:, ::-1]
    if orientation in (3, 4, 7, 8):
        tones = tones[::-1]
    return np.ascontiguousarray(tones)
