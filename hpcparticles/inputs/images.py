"""Reads pictures, from files or from Pillow, as gray or color values."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageOps

from hpcparticles.backend import CpuBackend, to_host
from hpcparticles.backend.memory import node_room
from hpcparticles.data.types import Comm, PathLike
from hpcparticles.errors import InputError, format_bytes
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.picture_samples import full_range, over_white, tones_of_channels, white_of
from hpcparticles.inputs.reading import reading
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator, even_bounds

_COPIES = 4  # of a picture, while it is decoded, laid over white and made gray
_PILLOW_PIXEL_BYTES = 4
# Pillow hands some other formats, such as PostScript, to outside programs. TGA has no signature, so it comes last.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF", "TGA")
_SIGNATURE_BYTES = 16
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BITS_PER_SAMPLE, _PHOTOMETRIC, _PLANAR_CONFIGURATION, _SAMPLE_FORMAT = 258, 262, 284, 339  # TIFF's tags
_WHITE_IS_ZERO, _SEPARATE_PLANES, _SIGNED = 0, 2, 2  # and values of theirs


@dataclass(frozen=True)
class ImageSlab:
    """This rank's even share of the rows of an image of `shape`."""

    shape: tuple[int, ...]
    rows: np.ndarray = field(repr=False)

    @classmethod
    def of(
        cls, comm: Communicator, image: ArrayLike | Image.Image | PathLike | ImageSlab, color: bool = False
    ) -> ImageSlab:
        """Of an image that every rank has whole, or of a file."""
        if isinstance(image, ImageSlab):
            return image
        if isinstance(image, str | os.PathLike):
            return cls.read(comm, image, color)
        pixels = _tones_of_pillow(image, color) if isinstance(image, Image.Image) else real_array(image, "image")
        return cls(pixels.shape, to_host(pixels[comm.share(len(pixels))] if pixels.ndim else pixels))

    @classmethod
    def read(cls, comm: Communicator, path: PathLike, color: bool) -> ImageSlab:
        """Pictures cannot be decoded in parts, so rank 0 reads the whole, and deals out its rows."""
        with comm.guard():
            image = read_image(path, color=color) if comm.rank == 0 else np.empty(0)
            shape, dtype = comm.broadcast((image.shape, image.dtype))
            if comm.size == 1:
                return cls(shape, image)
            sent, received = np.zeros((2, comm.size), np.int64)
            sent[:] = np.diff(even_bounds(len(image), comm.size))
            received[0] = np.diff(even_bounds(shape[0], comm.size))[comm.rank]
            rows = image.astype(dtype, copy=False).reshape(len(image), *shape[1:])
            return cls(shape, comm.redistribute(CpuBackend(), rows, sent, received))


@collective()
def read_image(path: PathLike, *, color: bool = False, comm: Comm | None = None) -> np.ndarray:
    """A picture file's tones for `stipple`, upright and over white.

    Parameters
    ----------
    path : path
        A PNG, JPEG, TIFF, BMP, GIF, WebP, PPM, JPEG 2000, AVIF or TGA file, of any depth, sign, layout or palette.
    color : bool, default False
        Whether a color picture gives red, green and blue along a last axis, and not gray.
    comm : mpi4py communicator, optional
        Every rank gets the whole picture.

    Returns
    -------
    ndarray of shape (rows, columns) or (rows, columns, 3)
        Unsigned integers that span their type, or floats from 0 to 1. Black is 0.

    Raises
    ------
    InputError
        If the file is missing, damaged or of another format, or its pixels do not fit in memory.

    Examples
    --------
    >>> from PIL import Image
    >>> Image.new("RGB", (4, 3), "white").save("white.png")
    >>> hp.read_image("white.png").shape
    (3, 4)
    """
    ranks = Communicator.of(comm)
    with ranks.guard(), reading(path), Path(path).open("rb") as stream:
        return _tones_of_file(stream, color, ranks.tasks_on_node())


def _tones_of_file(stream: BinaryIO, color: bool, readers: int) -> np.ndarray:
    """`readers` is the number of ranks that decode it on this node."""
    require_room = functools.partial(_require_room, readers)
    stream.seek(0)
    signature = stream.read(_SIGNATURE_BYTES)
    if signature.startswith(_TIFF_SIGNATURES):
        from hpcparticles.inputs.tiff_pictures import tiff_tones

        stream.seek(0)
        if (tones := tiff_tones(stream, color, require_room)) is not None:
            return tones
    image = _opened(stream, signature)
    require_room(image.width, image.height, _PILLOW_PIXEL_BYTES)
    if _has_transparent_color(image):
        image = _keyed_png(stream, image, color)
    image.load()
    ImageOps.exif_transpose(image, in_place=True)
    return _tones_of_pixels(image, color)


def _require_room(readers: int, width: int, height: int, pixel_bytes: int) -> None:
    needed = readers * _COPIES * max(pixel_bytes, _PILLOW_PIXEL_BYTES) * width * height
    if needed > node_room(readers):
        raise InputError(f"{width} × {height} pixels need {format_bytes(needed)} of memory; scale the image down")


def _opened(stream: BinaryIO, signature: bytes) -> Image.Image:
    """By the format's own class, since `Image.open` has a fixed limit on the pixels, and ours is the memory."""
    Image.init()
    for open_format, accepts in (Image.OPEN[name] for name in _FORMATS if name in Image.OPEN):
        if accepts is None or accepts(signature) is True:
            stream.seek(0)
            try:
                return open_format(stream, "")
            except SyntaxError:  # Pillow's word for a file of another format
                if accepts is not None:
                    raise
    raise InputError(f"it is not an image in one of the formats {', '.join(_FORMATS)}")


def _has_transparent_color(image: Image.Image) -> bool:
    return image.format == "PNG" and image.mode != "P" and "transparency" in image.info


def _keyed_png(stream: BinaryIO, opened: Image.Image, color: bool) -> Image.Image:
    """Pillow changes the depth of the pixels and not that of the transparent color, so libpng decodes these."""
    import imagecodecs

    exif = opened.getexif()
    stream.seek(0)
    samples = imagecodecs.png_decode(stream.read())
    tones = tones_of_channels(over_white(samples[..., :-1], samples[..., -1]), color)
    if tones.ndim == 3 and tones.itemsize == 2:
        tones = (tones >> 8).astype(np.uint8)  # Pillow holds no deeper colors
    image = Image.fromarray(tones)
    image.info["exif"] = exif.tobytes()
    return image


def _tones_of_pillow(image: Image.Image, color: bool) -> np.ndarray:
    """The caller's image, which stays as it is."""
    stream = getattr(image, "fp", None)
    is_undecoded = stream is not None and getattr(image, "tile", None) and image.tell() == 0
    with reading(getattr(image, "filename", "") or "the image"):
        if stream and is_undecoded and (image.format == "TIFF" or _has_transparent_color(image)):
            return _tones_of_file(stream, color, 1)
        if image.format == "TIFF":
            image = _as_its_tags_say(image)
        elif _has_transparent_color(image):
            image = _with_scaled_key(image)
        return _tones_of_pixels(ImageOps.exif_transpose(image) or image, color)


def _as_its_tags_say(image: Image.Image) -> Image.Image:
    """Mends a TIFF that Pillow has decoded: it keeps 12 bits and signed samples as stored."""
    tags = image.tag_v2  # type: ignore[attr-defined]
    bits, is_signed = tags.get(_BITS_PER_SAMPLE, (1,))[0], tags.get(_SAMPLE_FORMAT, (1,))[0] == _SIGNED
    if len(image.getbands()) > 1 and bits > 8 and tags.get(_PLANAR_CONFIGURATION) == _SEPARATE_PLANES:
        raise InputError("Pillow cannot decode deep colors in separate planes; read the file with read_image")
    if len(image.getbands()) > 1 or (bits <= 8 and not is_signed):
        return image
    samples = np.asarray(image)
    if samples.dtype.kind != "f":
        samples = samples.astype(f"{'i' if is_signed else 'u'}{-(-bits // 8)}")
    tones = full_range(samples, bits)
    if tags.get(_PHOTOMETRIC) == _WHITE_IS_ZERO and bits > 8:
        tones = white_of(tones) - tones
    return Image.fromarray(tones)


def _with_scaled_key(image: Image.Image) -> Image.Image:
    """Mends a PNG that Pillow has decoded: its pixels then have 8 bits, and its transparent color the file's."""
    key = image.info["transparency"]
    if image.mode == "RGB" and max(key) > 255:
        key = tuple(sample >> 8 for sample in key)
    elif image.mode == "L":
        levels = np.flatnonzero(image.histogram())
        steps = [step for step in (85, 17) if key * step <= 255 and not (levels % step).any()]  # of 2 and 4 bits
        key *= steps[0] if steps else 1
    mended = image.copy()
    mended.info["transparency"] = key
    return mended


def _tones_of_pixels(image: Image.Image, color: bool) -> np.ndarray:
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):
        samples = np.asarray(image)
        has_16_bits = image.mode != "I" or image.format in ("PNG", "PPM")
        tones = samples.astype(np.uint16, copy=False) if has_16_bits else full_range(samples, 32)
        if "transparency" in image.info:
            tones = np.where(samples == image.info["transparency"], np.uint16(white_of(tones)), tones)
        return tones
    if image.mode == "LAB":
        if color:
            raise InputError("its colors are Lab; save it as RGB")
        return np.asarray(image.getchannel("L"))
    mode = "RGB" if color else "L"
    if not image.has_transparency_data:
        return np.asarray(image if image.mode == mode else image.convert(mode))
    with_alpha = image.convert("LA" if image.mode == "La" else "RGBA")
    white = Image.new(mode, image.size, "white")
    return np.asarray(Image.composite(with_alpha.convert(mode), white, with_alpha.getchannel("A")))
