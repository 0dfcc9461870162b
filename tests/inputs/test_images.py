import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import hpcparticles as hp


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2"])
def test_tiffs_in_every_orientation(tmp_path, dtype, photometric, compression):
    white = np.iinfo(dtype).max
    gray = (np.arange(12).reshape(3, 4) * (white // 15)).astype(dtype)
    turns = [
        gray,
        gray[:, ::-1],
        gray[::-1, ::-1],
        gray[::-1],
        gray.T,
        np.rot90(gray),
        gray[::-1, ::-1].T,
        np.rot90(gray, -1),
    ]
    for orientation, stored in enumerate(turns, 1):
        stored = (white - stored).astype(dtype) if photometric == "miniswhite" else stored
        options = {"photometric": photometric, "compression": compression, "byteorder": ">" if dtype[0] == ">" else "<"}
        tifffile.imwrite(tmp_path / "image.tif", stored, extratags=[(274, "H", 1, orientation)], **options)
        assert_array_equal(hp.read_image(tmp_path / "image.tif"), gray)


def test_images_of_every_kind(tmp_path):
    gray = np.arange(12, dtype=np.uint8).reshape(3, 4) * 20
    image, turned = Image.fromarray(gray), Image.Exif()
    turned[0x0112] = 6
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
    for picture, options in [*cases, (image.rotate(90, expand=True), {"exif": turned})]:
        picture.save(tmp_path / "image.png", **options)
        values = hp.read_image(tmp_path / "image.png")
        assert_allclose(values / np.iinfo(values.dtype).max, gray / 255)


def test_every_rank_gets_the_whole_image(team, tmp_path):
    gray = np.arange(12, dtype=np.uint8).reshape(3, 4) * 20
    path = team.once(lambda: Image.fromarray(gray).save(tmp_path / "image.png") or tmp_path / "image.png")
    assert_array_equal(hp.read_image(path, comm=team.comm), hp.read_image(path))
    assert hp.read_image(path, comm=team.comm).shape == gray.shape
