"""No rank needs more of an image than its strip."""

import zlib

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from oracles import psnr

import hpcparticles as hp
from hpcparticles.jobs.halftone import dither
from hpcparticles.parallel.summaries import crc32_of

Machine = pytest.importorskip("simulated").Machine  # the tests of the wheels collect this folder without greenlet
ONE_THREAD = {"backend": "cpu", "threads": 1}
CAMERA = skimage.data.camera().reshape(256, 2, 256, 2).mean(axis=(1, 3)) / 255
PHOTO = skimage.data.astronaut()[::4, 100:390:4]


def on_ranks(ranks, image, **options):
    parts = Machine(ranks).run(lambda comm: hp.stipple(image, comm=comm, **options, **ONE_THREAD))
    assert not [each for each in parts if isinstance(each, Exception)]
    return np.concatenate([each.points for each in parts]), parts[0].psnr


@pytest.mark.parametrize("ranks", [3, 11])
@pytest.mark.parametrize(
    ("image", "options"),
    [
        (CAMERA[:, :99], {}),
        (CAMERA, {"dots": 300}),
        (CAMERA[:7, :40], {"dots": 900}),
        (PHOTO, {"color": "cmyk"}),
        (PHOTO[..., 1], {"dot_size": (2, 5)}),
    ],
)
def test_the_dots_are_those_of_one_rank(ranks, image, options):
    expected = hp.stipple(image, iterations=2, **options, **ONE_THREAD).points
    assert_array_equal(on_ranks(ranks, image, iterations=2, **options)[0], expected)


def test_dithering_in_strips_leaves_no_seams_and_is_scored_rightly(monkeypatch):
    pixels, scores = on_ranks(7, CAMERA, iterations=15, dither=True, quality=True)
    assert len(np.unique(pixels, axis=0)) == round((1 - CAMERA).sum())
    assert (pixels % 1 == 0.5).all()
    assert_allclose(scores[:, 1], [psnr(CAMERA, pixels, sigma) for sigma in scores[:, 0]], atol=0.01)
    assert_array_equal(pixels, hp.stipple(CAMERA, iterations=15, dither=True, **ONE_THREAD).points)
    monkeypatch.setattr(dither, "_STRIP_ROWS", len(CAMERA))
    assert (scores > hp.stipple(CAMERA, iterations=15, dither=True, quality=True, **ONE_THREAD).psnr - 0.3).all()


@pytest.mark.parametrize("light_rows", [slice(0), slice(0, 9), slice(380, None)])
def test_a_strip_with_more_dots_than_pixels_passes_some_on(light_rows):
    image = np.full((390, 9), 0.001)
    image[light_rows] = 0.5
    pixels, _ = on_ranks(5, image, dither=True, iterations=1)
    assert len(np.unique(pixels, axis=0)) == round((1 - image).sum())
    assert ((pixels > 0) & (pixels < [9, 390])).all()


def test_the_checksum_of_strips_is_that_of_the_whole():
    rows = np.random.default_rng(0).random((5, 301), np.float32)
    assert set(Machine(8).run(lambda comm: crc32_of(comm, rows[comm.share(5)]))) == {zlib.crc32(rows.data)}
