"""Reading pictures beside Pillow."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import skimage.data
from measure import Row, timed
from PIL import Image

import hpcparticles as hp

_FILES = {"PNG": {}, "JPEG": {}, "TIFF": {"compression": "tiff_lzw"}}


def _pillow_gray(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        return np.asarray(image.convert("L"))


def _beside_pillow(name: str, side: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"picture.{name.lower()}")
        Image.fromarray(skimage.data.astronaut()).resize((side, side)).save(path, **_FILES[name])
        ours, found = timed(lambda: hp.read_image(path))
        peer, expected = timed(lambda: _pillow_gray(path))
    assert np.array_equal(found, expected)
    return Row(f"gray of a color {name} of {side}²", ours, "Pillow", peer)


def reading() -> Iterator[Row]:
    yield from itertools.starmap(_beside_pillow, itertools.product(_FILES, (256, 3072)))
