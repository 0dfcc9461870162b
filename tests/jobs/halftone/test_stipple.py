import shutil

import h5py
import numpy as np
import pytest
import skimage.data
from commands import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from oracles import psnr
from PIL import Image, ImageDraw, ImageOps
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree

import hpcparticles as hp
from hpcparticles.jobs.halftone.paper import layers_of, render
from hpcparticles.jobs.halftone.relaxation import Relaxation

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.fixture(scope="module")
def camera():
    return skimage.data.camera().reshape(256, 2, 256, 2).mean(axis=(1, 3)) / 255


@pytest.mark.parametrize(("step", "iterations"), [("momentum", None), ("momentum", 50), ("plain", None)])
def test_camera_reaches_the_papers_quality(camera, step, iterations):
    points = hp.stipple(camera, step=step, iterations=iterations).points
    assert len(points) == round((1 - camera).sum())
    for sigma, least in ((1, 41), (2, 58), (3, 65)):
        assert psnr(camera, points, sigma) > least
    assert hp.blurred_psnr(camera, points, 2) == pytest.approx(psnr(camera, points, 2), abs=0.01)


@pytest.mark.rerun
@pytest.mark.parametrize("options", [{"jitter": 1}, {"dots": 200}], ids=["mesh", "direct"])
def test_the_same_dots_on_any_ranks_blocks_and_threads(team, camera, options):
    options = {"image": camera[50:101, 80:123], "iterations": 3, "seed": 4, **options}
    found = team.join(hp.stipple(blocks=5, threads=2, **options, **team.options).points)
    assert_array_equal(found, hp.stipple(threads=1, backend=team.options["backend"], **options).points)


@pytest.mark.rerun
def test_polished_dots_are_the_same_on_any_ranks(team, camera, monkeypatch):
    monkeypatch.setattr(Relaxation, "_polishing_steps", lambda self: 2)
    options = {"image": camera[50:80, 100:125], "iterations": 2, "backend": team.options["backend"]}
    found = team.join(hp.stipple(blocks=3, threads=2, comm=team.comm, **options).points)
    assert_array_equal(found, hp.stipple(threads=1, **options).points)
    assert abs(found - hp.stipple(**options | {"backend": "cpu"}).points).max() < 1e-3


def test_the_gaussian_steps_gain_a_decibel(camera, monkeypatch):
    image = camera[20:100, 80:160]
    polished = hp.stipple(image).points
    monkeypatch.setattr(Relaxation, "_polishing_steps", lambda self: 0)
    plain = hp.stipple(image).points
    assert all(psnr(image, polished, sigma) > psnr(image, plain, sigma) + 1 for sigma in (1, 2))


def test_a_sky_beside_a_sun_is_as_even_as_without():
    light = np.ones((32, 64))
    light[10:12, 45:47] = 500
    points = hp.stipple(light / 500, dots=500, invert=True).points
    sky = points[np.hypot(*(points - [46, 11]).T) > 6]
    assert cKDTree(sky).query(sky, 2)[0][:, 1].min() > 0.7 * (light.sum() / 500) ** 0.5


def test_dither_leaves_black_and_white_alone_and_beats_error_diffusion_on_text():
    picture = Image.new("L", (480, 160), 255)
    ImageDraw.Draw(picture).rectangle((10, 10, 101, 149), fill=0)
    for row in range(4):
        picture.paste(0, (120 + row, 10 + 37 * row), ImageOps.scale(_lettering(), 3, Image.Resampling.NEAREST))
    picture = picture.reduce(4)
    gray = np.asarray(picture) / 255
    pixels = hp.stipple(picture, dither=True).points
    inked = np.zeros(gray.shape, bool)
    inked[tuple(pixels.astype(int).T[::-1])] = True
    assert inked.sum() == len(pixels) == round((1 - gray).sum())
    assert inked[gray == 0].all()
    assert not inked[gray == 1].any()
    diffused = np.argwhere(~np.asarray(picture.convert("1")))[:, ::-1] + 0.5
    assert all(psnr(gray, pixels, sigma) > psnr(gray, diffused, sigma) for sigma in (1, 2))
    assert_array_equal(hp.stipple(gray.round(), dither=True).points, np.argwhere(gray.round() == 0)[:, ::-1] + 0.5)


def _lettering():
    mask = Image.new("L", (115, 12))
    ImageDraw.Draw(mask).text((0, 0), "Sphinx of black quartz", fill=255)
    return mask


def test_a_file_name_is_read(tmp_path):
    Image.new("L", (8, 6), 191).save(tmp_path / "gray.png")
    assert hp.stipple(tmp_path / "gray.png", iterations=0).count == 12


@pytest.mark.slow
def test_flat_gray_is_blue_noise_like_that_of_direct_summation():
    gray = np.full((200, 200), 0.85)
    direct, fast, *others = (
        hp.point_spectrum(hp.stipple(gray, summation=way, blocks=4, seed=seed).points, 200)
        for way, seed in (("direct", 0), ("fast", 0), ("fast", 1), ("fast", 2))
    )
    principal = 0.15**0.5
    assert fast.power[fast.frequencies < principal / 2].max() < 0.03
    assert fast.frequencies[fast.power.argmax()] == pytest.approx(1.07 * principal, rel=0.1)
    assert abs(fast.power - direct.power).mean() < 0.1
    # A trace of the mesh or of block borders would be a spike, and would make its ring uneven.
    assert fast.periodogram.max() < 2 * direct.periodogram.max()
    anisotropy = np.mean([each.anisotropy[3:] for each in (fast, *others)])  # one run's varies by 0.25 dB
    assert anisotropy < direct.anisotropy[3:].mean() + 0.7


def test_spectrum_of_white_noise_is_flat():
    spectrum = hp.point_spectrum(np.random.default_rng(0).random((20000, 2)) * 100, 100)
    assert spectrum.power[10:].mean() == pytest.approx(1, abs=0.02)
    assert spectrum.anisotropy[10:].mean() == pytest.approx(-10 * np.log10(9), abs=0.3)


@pytest.mark.parametrize(("shape", "dots"), [((900, 1300), 400), ((9, 13), 3000), ((1, 50), 20)])
def test_any_count_follows_the_tone(shape, dots):
    image = np.where(np.arange(shape[1]) < 0.5 * shape[1], 0.25, 0.75) * np.ones((shape[0], 1))
    points = hp.stipple(image, dots=dots).points
    assert len(points) == dots
    assert ((points >= 0) & (points <= shape[::-1])).all()
    assert (points[:, 0] < np.ceil(shape[1] / 2)).mean() == pytest.approx(
        (1 - image[0])[image[0] < 0.5].sum() / (1 - image[0]).sum(), abs=0.03
    )


@pytest.mark.rerun
def test_white_and_black(team):
    assert hp.stipple(np.ones((9, 7)), dots=50, **team.options).points.shape == (0, 2)
    black = np.zeros((30, 41))
    assert psnr(black, team.join(hp.stipple(black, **team.options).points), 2) > 45


def test_dither_and_rendering_keep_the_tone(camera):
    result = hp.stipple(camera)
    pixels = hp.stipple(camera, dither=True).points
    assert len(np.unique(pixels, axis=0)) == result.count
    assert (pixels % 1 == 0.5).all()
    assert psnr(camera, pixels, 2) > 40.9  # Floyd-Steinberg's
    drawn = (
        np.asarray(render(layers_of(result, result.points, None), result.size, 4))
        .reshape(256, 4, 256, 4)
        .mean(axis=(1, 3))
        / 255
    )
    assert abs(gaussian_filter(drawn - camera, 3)).max() < 0.03
    assert abs((drawn - camera)[gaussian_filter(camera, 2) < 0.1].mean()) < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hp.stipple(np.zeros((4, 4, 3))), "rows and columns"),
        (lambda: hp.stipple(np.full((4, 4), 255.0)), "between 0.*sample_density"),
        (lambda: hp.stipple(np.full((4, 4), 128)), "int64.*uint8"),
        (lambda: hp.stipple(np.full((4, 4), np.nan)), "between 0"),
        (lambda: hp.stipple(np.zeros((4, 4)), dots=10**13), "of memory"),
        (lambda: hp.Repulsion(4, 1)([[5.0, 1]]), "outside the box"),
        (lambda: hp.Repulsion(4, 1, tolerance=1e-20), "at least"),
        (lambda: hp.NFFT([[0, 0]], 4).adjoint([1, 2]), "must have shape"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(hp.InputError, match=message):
        call()


def test_a_checkpoint_of_format_1_goes_on_from_its_dots(folder, monkeypatch):
    """It holds the dots on a canvas of 22 × 16 pixels, after step 7."""
    path = shutil.copy(FIXTURES / "halftone-checkpoint-1.h5", "state")
    with h5py.File(path) as file:
        saved = file["rows/points"][...][np.argsort(file["rows/ids"][...])] * [56 / 22, 40 / 16]
    steps = []
    monkeypatch.setattr(Relaxation, "_move", lambda self, step, *_: steps.append(step.number))
    resumed = hp.stipple("photo.png", dots=60, iterations=12, checkpoint=hp.Checkpoint(path, resume=True))
    assert steps == [8, 9, 10, 11, 12]
    assert_allclose(resumed.points, saved, rtol=1e-14)


def test_the_checkpoint_of_a_default_run_of_the_release_resumes(tmp_path):
    """It is past the last step of today's default."""
    path = shutil.copy(FIXTURES / "halftone-default-checkpoint-1.h5", tmp_path)
    with h5py.File(path) as file:
        saved = file["rows/points"][...][np.argsort(file["rows/ids"][...])]
    assert_allclose(hp.stipple(np.full((6, 8), 0.75), checkpoint=hp.Checkpoint(path, resume=True)).points, saved)


def test_the_checkpoint_of_a_dither_with_black_resumes(tmp_path):
    image, options = np.linspace(-0.3, 1.2, 16).clip(0, 1) * np.ones((8, 1)), {"dither": True, "iterations": 6}
    straight = hp.stipple(image, **options).points
    path = shutil.copy(FIXTURES / "halftone-dither-checkpoint-1.h5", tmp_path)
    with pytest.warns(hp.InputWarning, match="starts again"):
        resumed = hp.stipple(image, checkpoint=hp.Checkpoint(path, resume=True, interval=0), **options)
    assert_array_equal(resumed.points, straight)
    assert_array_equal(hp.stipple(image, checkpoint=hp.Checkpoint(path, resume=True), **options).points, straight)
    with pytest.raises(hp.InputError, match="with other moving_dots"):
        hp.stipple(image, iterations=6, checkpoint=hp.Checkpoint(path, resume=True))


@pytest.mark.parametrize("change", [{"summation": "fast"}, {"image": np.s_[..., ::-1]}])
def test_a_checkpoint_of_other_forces_or_colors_is_refused(tmp_path, change):
    """The inks of the two images have the same totals, and the same sum in each pixel."""
    ramp = np.linspace(0.25, 0.75, 9) * np.ones((8, 1))
    image, options = np.dstack([ramp, 0 * ramp + 0.5, 1 - ramp]), {"color": "cmy", "iterations": 3}
    hp.stipple(image, checkpoint=hp.Checkpoint(tmp_path / "run.h5", interval=1e-9), **options)
    resumed = {"checkpoint": hp.Checkpoint(tmp_path / "run.h5", resume=True), **options, **change}
    with pytest.raises(hp.InputError, match=r"with other (summation|colors)"):
        hp.stipple(image[resumed.pop("image", ...)], **resumed)
