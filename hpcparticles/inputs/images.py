"""Reads pictures as gray or color values."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, TiffImagePlugin, UnidentifiedImageError

from hpcparticles.backend import CpuBackend
from hpcparticles.backend.memory import node_room
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.errors import InputError, format_bytes
from hpcparticles.inputs.reading import reading
from hpcparticles.jobs.halftone.tones import ImageSlab
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator, even_bounds

_BYTES_PER_PIXEL = 16
_PHOTOMETRIC = 262  # a TIFF tag
# Pillow hands some other formats, such as PostScript, to outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "TGA", "AVIF")


@collective()
def read_image(path: PathLike, *, color: bool = False, comm: Comm | None = None) -> np.ndarray:
    """A picture file's gray values for `stipple`: upright, over white, as unsigned integers or floats from 0 to 1.

    With `color`, a color picture gives red, green and blue along a last axis.
    """
    Image.MAX_IMAGE_PIXELS = None  # memory is the limit
    Image.init()
    # Pillow knows 16-bit white-is-zero in one byte order only.
    TiffImagePlugin.OPEN_INFO.setdefault((TiffImagePlugin.MM, 0, (1,), 1, (16,), ()), ("I;16B", "I;16B"))
    ranks = Communicator.of(comm)
    # Given a name, Pillow maps an uncompressed TIFF into memory, and then turns it wrongly.
    with ranks.guard(), reading(path), Path(path).open("rb") as stream:
        try:
            image: Image.Image = Image.open(stream, formats=[name for name in _FORMATS if name in Image.OPEN])
        except UnidentifiedImageError:
            raise InputError(f"it is not an image in one of the formats {', '.join(_FORMATS)}") from None
        with image:
            needed = ranks.tasks_on_node() * _BYTES_PER_PIXEL * image.width * image.height
            if needed > node_room(ranks.tasks_on_node()):
                raise InputError(
                    f"{image.width} × {image.height} pixels need {format_bytes(needed)} of memory; scale the image down"
                )
            # Pillow undoes white-is-zero only up to 8 bits.
            inverted = image.format == "TIFF" and image.getexif().get(_PHOTOMETRIC) == 0 and image.mode[0] in "IF"
            image.load()
            ImageOps.exif_transpose(image, in_place=True)
            if color and image.mode[0] not in "FI" and image.mode != "LAB":
                return np.asarray(Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA")))[
                    ..., :3
                ]
            if color and image.mode == "LAB":
                raise InputError("its colors are Lab; save it as RGB")
            gray = _gray_values(image)
            return (1 if gray.dtype.kind == "f" else 65535) - gray if inverted else gray


def read_image_slab(comm: Communicator, path: PathLike, color: bool) -> ImageSlab:
    """Pictures cannot be decoded in parts, so rank 0 reads the whole, and deals out its rows."""
    with comm.guard():
        image = read_image(path, color=color) if comm.rank == 0 else np.empty(0)
        shape, dtype = comm.broadcast((image.shape, image.dtype))
        if comm.size == 1:
            return ImageSlab(shape, image)
        sent, received = np.zeros((2, comm.size), np.int64)
        sent[:] = np.diff(even_bounds(len(image), comm.size))
        received[0] = np.diff(even_bounds(shape[0], comm.size))[comm.rank]
        rows = image.astype(dtype, copy=False).reshape(len(image), *shape[1:])
        return ImageSlab(shape, comm.redistribute(CpuBackend(), rows, sent, received))


def _gray_values(image: Image.Image) -> np.ndarray:
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):
        values = np.asarray(image)
        if values.min() < 0 or values.max() > 65535:
            raise InputError("its integers go beyond 16 bits, so white is unknown; save it with 8 or 16 bits")
        return np.where(values == image.info.get("transparency", -1), 65535, values).astype(np.uint16)
    if image.mode == "LAB":
        return np.asarray(image.getchannel("L"))
    if not image.has_transparency_data:
        return np.asarray(image.convert("L"))
    gray, alpha = image.convert("RGBA").convert("LA").split()
    return np.asarray(Image.composite(gray, Image.new("L", image.size, 255), alpha))
