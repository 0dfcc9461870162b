"""Stipples as they come out on paper: jitter, inks, tone and pen plots."""

import io
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import resvg_py
import skimage.data
from commands import hpcparticles
from numpy.testing import assert_allclose, assert_array_equal
from oracles import psnr
from PIL import Image
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay, cKDTree

import hpcparticles as hp
from hpcparticles.jobs.halftone.plotter import without_crossings

TONES = np.array([0, 0.1, 0.3, 0.6, 0.75, 0.85, 0.92, 0.97, 1])


def printed(dots, path, width):
    """The share of each primary that is left, from a PNG or through an independent renderer of SVG."""
    hp.save(dots, path, scale=width / dots.size[0] if path.suffix == ".png" else None)
    if path.suffix == ".svg":
        path = io.BytesIO(
            bytes(resvg_py.svg_to_bytes(svg_string=path.read_text(), background="white", width=width, dpi=25.4))
        )
    return np.asarray(Image.open(path).convert("RGB")) / 255


@pytest.mark.parametrize("gray", [0.75, 0.4])
def test_jitter_breaks_the_crystal_and_keeps_the_tone(gray):
    image, sixes = np.full((96, 96), gray), []
    for jitter in (0, 1):
        dots = hp.stipple(image, jitter=jitter).points
        sixes.append(
            (np.diff(Delaunay(dots).vertex_neighbor_vertices[0])[(abs(dots - 48) < 40).all(axis=1)] == 6).mean()
        )
    assert sixes[0] > 0.78 > 0.65 > sixes[1]
    assert psnr(image, dots, 4) > 60


def test_quality_of_each_ink(team, tmp_path):
    photo = skimage.data.astronaut()[::8, ::8]
    dots = hp.stipple(photo, color="cmy", **team.options)
    points, inks = team.join(dots.points), team.join(dots.inks)
    assert all(psnr(photo[..., ink] / 255, points[inks == ink], 3) > 50 for ink in range(3))
    hp.save(dots, path := team.once(lambda: tmp_path / "dots.h5"), comm=team.comm)
    assert_array_equal(hp.load(path).inks, inks)


def test_inks_keep_off_each_other_and_an_absent_one_has_no_dots():
    dots = hp.stipple(np.ones((48, 48, 1)) * [0.85, 1, 0.85], color="cmy")
    assert np.bincount(dots.inks).tolist() == [346, 0, 346]
    assert cKDTree(dots.points).query(dots.points, 2)[0][:, 1].min() > 2 * (dots.dot_area / np.pi) ** 0.5


@pytest.mark.parametrize("color", ["cmy", "cmyk"])
@pytest.mark.parametrize("suffix", [".svg", ".png"])
def test_colors_on_paper(tmp_path, color, suffix):
    colors = np.array([[0.7, 0.5, 0.3], [0.1, 0.6, 0.9], [0.5, 0.5, 0.5], [0.6, 0.1, 0.1], [0, 0, 0]])
    dots = hp.stipple(colors.repeat(24, axis=0) * np.ones((24, 1, 1)), color=color, jitter=0.5)
    found = printed(dots, tmp_path / f"out{suffix}", 1200).reshape(240, 5, 240, 3)[30:-30, :, 30:-30].mean(axis=(0, 2))
    assert_allclose(found, colors, atol=0.035)
    if suffix == ".svg":
        layers = [group.get("id") for group in ElementTree.parse(tmp_path / "out.svg").getroot()]
        assert layers == ["cyan", "magenta", "yellow", "black"][: len(color)]


@pytest.mark.parametrize("suffix", [".svg", ".png"])
@pytest.mark.parametrize(
    "settings", [{"dots": 4000}, {"jitter": 1}, {"page": "270x30", "pen": 1.2, "margin": 0}], ids=str
)
def test_tone_from_white_to_black(tmp_path, suffix, settings):
    dots = hp.stipple((1 - TONES).repeat(30) * np.ones((30, 1)), **settings)
    found = 1 - printed(dots, tmp_path / f"out{suffix}", 3240)[..., 0].reshape(360, 9, 360)[:, :, 40:-40].mean(
        axis=(0, 2)
    )
    assert_allclose(
        found, TONES, atol=0.025 if "pen" in settings else 0.02
    )  # this renderer makes polygons of round caps
    assert found[0] == 0
    assert found[-1] > 0.985


def test_a_plot_fits_its_page_and_travels_little(folder):
    hpcparticles("halftone photo.png --page A6 --pen 2mm -o out.svg")
    text = Path("out.svg").read_text()
    assert 'width="148mm" height="105mm"' in text
    assert 'stroke-width="2"' in text
    taps = np.array(re.findall(r'd="M(\S+) (\S+?)h', text), float)
    assert (abs(taps - [74, 52.5]) <= [66.2, 47.3]).all()
    shortest = minimum_spanning_tree(np.linalg.norm(taps[:, None] - taps, axis=2)).sum()
    assert np.linalg.norm(np.diff(taps, axis=0), axis=1).sum() < 1.2 * shortest


@pytest.mark.parametrize(
    ("suffix", "settings"),
    [
        (".png", {"dot_size": (1, 3)}),
        (".svg", {"dot_size": ("1mm", "3mm"), "page": "270x30", "margin": 0}),
        (".svg", {"dot_size": ("1mm", "3mm"), "page": "270x30", "margin": 0, "pen": 0.4}),
    ],
)
def test_dots_grow_with_the_darkness_and_keep_the_tone(tmp_path, suffix, settings):
    dots = hp.stipple((1 - TONES).repeat(30) * np.ones((30, 1)), **settings)
    found = 1 - printed(dots, tmp_path / f"out{suffix}", 2160)[..., 0].reshape(240, 9, 240)[..., 24:-24].mean(
        axis=(0, 2)
    )
    assert_allclose(found, TONES, atol=0.04)
    x = dots.points[:, 0]
    inner = abs(x % 30 - 15) < 12
    assert_allclose(2 * dots.radii[inner], 1 + 2 * TONES[x[inner].astype(int) // 30], rtol=1e-5)
    hp.save(dots, tmp_path / "dots.h5")
    assert_array_equal(hp.load(tmp_path / "dots.h5").radii, dots.radii)
    hp.save(dots, tmp_path / "dots.csv")
    assert_allclose(np.genfromtxt(tmp_path / "dots.csv", delimiter=",", names=True)["radius"], dots.radii, atol=1e-6)


def crossings(line):
    starts, steps = line[:-1] @ [1, 1j], np.diff(line @ [1, 1j])
    first, second = ((steps.conj()[:, None] * (ends - starts[:, None])).imag for ends in (starts, starts + steps))
    straddles = first * second < 0
    return np.triu(straddles & straddles.T, 2).sum()


def test_any_order_is_untangled():
    points = np.random.default_rng(0).random((200, 2))
    line = without_crossings(points)
    assert crossings(points) > 1000
    assert crossings(line) == 0
    assert_array_equal(np.unique(line, axis=0), np.unique(points, axis=0))


@pytest.mark.parametrize("suffix", [".svg", ".png"])
def test_a_tour_has_the_tone(tmp_path, suffix):
    tones = np.array([0.2, 0.4, 0.6, 0.8])
    dots = hp.stipple((1 - tones).repeat(30) * np.ones((30, 1)), tour=True)
    found = 1 - printed(dots, tmp_path / f"out{suffix}", 960)[..., 0].reshape(240, 4, 240).mean(axis=(0, 2))
    assert_allclose(found, tones, atol=0.06)


def test_a_tour_is_one_line_that_never_crosses_itself(folder):
    for suffix in ("svg", "gcode"):
        hpcparticles(f"halftone photo.png --page A6 --pen 2mm --tour -o out.{suffix}")
    (points,) = re.findall(r'points="(.*?)"', Path("out.svg").read_text())
    line = np.array([pair.split(",") for pair in points.split()], float)
    assert len(line) > 300
    assert crossings(line) == 0
    program = Path("out.gcode").read_text()
    assert program.count("G1 Z0") == 1
    assert_allclose(np.array(re.findall(r"G1 X(\S+) Y(\S+)", program), float) * [1, -1] + [0, 105], line, atol=2e-3)


def test_a_pen_fills_large_dots_with_circles(tmp_path):
    dots = hp.stipple(np.full((8, 8), 0.5), page="40x40", margin=0, pen=1, dot_size=("2mm", "6mm"))
    hp.save(dots, tmp_path / "out.gcode")
    x, _, offsets = np.array(re.findall(r"G2 X(\S+) Y(\S+) I(\S+)", (tmp_path / "out.gcode").read_text()), float).T
    assert_allclose(-offsets, np.tile([1.5, 0.6, 0.01], dots.count))
    assert_allclose(x + offsets, 5 * dots.points[:, 0].repeat(3), atol=2e-3)


def test_the_controls():
    gray = np.full((20, 20), 0.81)
    assert [hp.stipple(gray, iterations=0, **each).count for each in ({}, {"invert": True}, {"gamma": 2})] == [
        76,
        324,
        40,
    ]
    gray[:, 10:] = 0.97
    assert hp.stipple(gray, cutoff=0.05).points[:, 0].max() < 10 < hp.stipple(gray).points[:, 0].max()


def test_color_resumes_from_a_checkpoint(tmp_path):
    photo, settings = (
        skimage.data.astronaut()[::16, ::16],
        {"color": "cmyk", "jitter": 1, "iterations": 4, "threads": 1},
    )
    whole = hp.stipple(photo, checkpoint=hp.Checkpoint(tmp_path / "state", interval=0), **settings)
    resumed = hp.stipple(photo, checkpoint=hp.Checkpoint(tmp_path / "state", resume=True), **settings)
    assert_array_equal(resumed.points, whole.points)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"jitter": 1.5}, "jitter must be a number from 0 to 1"),
        ({"jitter": np.nan}, "jitter"),
        ({"color": "rgb"}, "color must be one of"),
        ({"gamma": 0}, "gamma"),
        ({"cutoff": 20}, "cutoff"),
        ({"page": "A4", "pen": "30cm"}, "pen of 300 mm is wider"),
        ({"page": "A4"}, "both a page and a pen"),
        ({"page": "A4", "pen": 1, "dots": 9}, "decide the number"),
        ({"dot_size": 2}, "two diameters"),
        ({"dot_size": (3, 2)}, "must rise"),
        ({"dot_size": ("1mm", "2mm")}, "needs a .?page"),
        ({"dot_size": ("1mm", "3mm"), "page": "A4", "pen": 2}, "cannot draw"),
        ({"dot_size": (1, 2), "dots": 9}, "does not go with"),
        ({"tour": True, "dither": True}, "one of them"),
        ({"page": "big", "pen": 1}, "page must be"),
        ({"page": "A4", "pen": 1, "margin": "20cm"}, "margin"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(hp.InputError, match=message):
        hp.stipple(np.zeros((8, 8)), **settings)
