import struct
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import hpcparticles as hp
from hpcparticles.inputs.images import ImageSlab
from hpcparticles.parallel.communicator import Communicator


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2"])
def test_tiffs_in_every_orientation(tmp_path, dtype, photometric, compression):
    white = np.iinfo(dtype).max
    gray = (np.arange(12).reshape(3, 4) * (white // 15)).astype(dtype)
    stored_ways = [
        gray,
        gray[:, ::-1],
        gray[::-1, ::-1],
        gray[::-1],
        gray.T,
        np.rot90(gray),
        gray[::-1, ::-1].T,
        np.rot90(gray, -1),
    ]
    for orientation, stored in enumerate(stored_ways, 1):
        stored = (white - stored).astype(dtype) if photometric == "miniswhite" else stored
        options = {"photometric": photometric, "compression": compression, "byteorder": ">" if dtype[0] == ">" else "<"}
        tifffile.imwrite(tmp_path / "image.tif", stored, extratags=[(274, "H", 1, orientation)], **options)
        assert_array_equal(hp.read_image(tmp_path / "image.tif"), gray)


def test_images_of_every_kind(tmp_path):
    gray = np.arange(12, dtype=np.uint8).reshape(3, 4) * 20
    image, rotated = Image.fromarray(gray), Image.Exif()
    rotated[0x0112] = 6
    ink = Image.merge("RGBA", [Image.new("L", (4, 3))] * 3 + [Image.fromarray(255 - gray)])
    cases = [
        (each, {})
        for each in (
            image,
            image.convert("RGB"),
            image.convert("P"),
            ink,
            Image.fromarray(gray.astype(np.uint16) * 257),
        )
    ]
    for picture, options in [*cases, (image.rotate(90, expand=True), {"exif": rotated})]:
        picture.save(tmp_path / "image.png", **options)
        values = hp.read_image(tmp_path / "image.png")
        assert_allclose(values / np.iinfo(values.dtype).max, gray / 255)


@pytest.mark.rerun
def test_every_rank_gets_the_whole_image(team, tmp_path):
    gray = np.arange(12, dtype=np.uint8).reshape(3, 4) * 20
    path = team.once(lambda: Image.fromarray(gray).save(tmp_path / "image.png") or tmp_path / "image.png")
    assert_array_equal(hp.read_image(path, comm=team.comm), hp.read_image(path))
    assert hp.read_image(path, comm=team.comm).shape == gray.shape


RAMP = np.linspace(0, 1, 16 * 32).reshape(16, 32)
COLORS = np.stack([RAMP, RAMP[::-1], RAMP[:, ::-1]], axis=-1)


def stored(shares, dtype):
    if np.dtype(dtype).kind == "f":
        return shares.astype(dtype)
    limits = np.iinfo(dtype)
    return np.rint(limits.min + shares * (float(limits.max) - limits.min)).astype(dtype)


def assert_tones(values, expected):
    assert_allclose(values / np.iinfo(values.dtype).max if values.dtype.kind == "u" else values, expected, atol=0.006)


def tones_in_pillow(path, loaded, color=False):
    with Image.open(path) as image:
        if loaded:
            image.load()
        return ImageSlab.of(Communicator(), image, color).rows


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
def test_tiffs_of_every_depth_sign_and_layout(tmp_path, dtype, compression):
    path, options = tmp_path / "image.tif", {"compression": compression, "byteorder": ">"}
    tifffile.imwrite(path, stored(RAMP, dtype), **options)
    assert_tones(hp.read_image(path), RAMP)
    for layout, samples in (("contig", COLORS), ("separate", np.moveaxis(COLORS, -1, 0))):
        tifffile.imwrite(path, stored(samples, dtype), photometric="rgb", planarconfig=layout, tile=(16, 16), **options)
        assert_tones(hp.read_image(path, color=True), COLORS)
        assert_tones(hp.read_image(path), COLORS @ [0.299, 0.587, 0.114])


def test_tiffs_with_alpha_inks_or_a_palette(tmp_path):
    path, alpha = tmp_path / "image.tif", RAMP[::-1, ::-1, None]
    for kind, colors in (("unassalpha", COLORS), ("assocalpha", COLORS * alpha)):
        tifffile.imwrite(path, stored(np.dstack([colors, alpha]), "u2"), photometric="rgb", extrasamples=[kind])
        assert_tones(hp.read_image(path, color=True), COLORS * alpha + 1 - alpha)
    tifffile.imwrite(path, stored(np.dstack([COLORS, alpha]), "u2"), photometric="separated")
    assert_tones(hp.read_image(path, color=True), (1 - COLORS) * (1 - alpha))
    tifffile.imwrite(path, stored(RAMP, "u1"), colormap=stored(np.linspace([1] * 3, 0, 256).T, "u2"))
    assert_tones(hp.read_image(path), 1 - RAMP)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [("1", "group4"), ("L", "packbits"), ("RGB", "jpeg"), ("YCbCr", "jpeg"), ("YCbCr", "tiff_lzw"), ("P", "raw")],
)
def test_tiffs_that_pillow_wrote(tmp_path, mode, compression):
    halves = np.repeat([[0, 255]], 16, axis=0).repeat(16, axis=1).astype(np.uint8)
    Image.fromarray(halves).convert(mode).save(tmp_path / "image.tif", compression=compression)
    assert_tones(hp.read_image(tmp_path / "image.tif"), halves / 255)


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    ("samples", "options"),
    [
        (np.rint(4095 * RAMP).astype("u2"), {"bitspersample": 12}),
        (stored(RAMP, "i1"), {}),
        (stored(RAMP, "i2"), {}),
        (stored(RAMP, "u4"), {}),
        (stored(1 - RAMP, "u2"), {"photometric": "miniswhite"}),
    ],
)
def test_tiffs_that_pillow_mistakes_have_their_tones_as_pillow_images(tmp_path, samples, options, loaded):
    tifffile.imwrite(tmp_path / "image.tif", samples, **options)
    assert_tones(tones_in_pillow(tmp_path / "image.tif", loaded), RAMP)


def test_wide_integers_hold_16_bits_or_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "image.tif", stored(RAMP, "u2").astype("i4"))
    assert_tones(hp.read_image(tmp_path / "image.tif"), RAMP)
    tifffile.imwrite(tmp_path / "image.tif", (100_000 * RAMP).astype("i4"))
    with pytest.raises(hp.InputError, match="white is unknown"):
        hp.read_image(tmp_path / "image.tif")


@pytest.mark.parametrize(("bits", "channels"), [(2, 1), (4, 1), (8, 1), (16, 1), (8, 3), (16, 3)])
def test_the_transparent_color_of_a_png_is_white(tmp_path, bits, channels):
    white = 2**bits - 1
    levels = np.tile(np.arange(4) * (white // 3), (3, 2))
    digits = levels.repeat(channels, axis=1)[..., None] >> np.arange(bits)[::-1] & 1
    rows = np.packbits(digits.reshape(3, -1), axis=1)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", 8, 3, bits, channels - 1, 0, 0, 0),
        b"tRNS": struct.pack(">H", white // 3) * channels,
        b"IDAT": zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes()),
        b"IEND": b"",
    }
    path = tmp_path / "image.png"
    with path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        for name, data in chunks.items():
            file.write(struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data)))
    for values in (hp.read_image(path), tones_in_pillow(path, False), tones_in_pillow(path, True)):
        assert_tones(values, np.where(levels == white // 3, 1, levels / white))


@pytest.mark.parametrize("mode", ["L", "P", "PA", "LA", "RGB", "RGBA", "CMYK", "YCbCr", "HSV"])
def test_a_pillow_image_is_stippled_by_its_tones(mode):
    image = Image.fromarray(stored(0.5 + RAMP / 2, "u1")).convert("RGB").quantize(32)
    image = image.convert(mode) if mode[0] == "P" else image.convert("RGB").convert(mode)
    assert abs(hp.stipple(image, iterations=0).count - RAMP.size / 4) < 2


def test_pillows_limit_neither_changes_nor_binds(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    for name in ("image.png", "image.tif", "image.bmp", "image.tga"):
        Image.fromarray(stored(RAMP, "u1")).save(tmp_path / name)
        assert_tones(hp.read_image(tmp_path / name), RAMP)
    assert Image.MAX_IMAGE_PIXELS == 10
