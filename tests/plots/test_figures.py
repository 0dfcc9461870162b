import numpy as np
import pytest
from clouds import cloud
from commands import hpcparticles
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose
from PIL import Image

import hpcparticles as hp
from hpcparticles.job_table import JOBS

HALO = hp.Particles(1e3 * cloud("clustered", 500), units=hp.Units("kpc/h", "1e10 Msun/h", 0.7, 0.5))
FLAT = cloud("uniform", 100, 2)
RESULTS = {
    "density": lambda: hp.estimate_density(
        HALO, 16, project=(1, 2, 3), mean={"a rather long name of a field": np.arange(500)}
    ),
    "density, thin": lambda: hp.estimate_density(HALO, 16, box=(0, (9000, 1000, 1000)), project="z"),
    "halos": lambda: hp.find_halos(HALO, linking_length=20, min_members=3),
    "profiles": lambda: hp.profiles(HALO, HALO.positions[:3], [10, 50, 200]),
    "stamps": lambda: hp.stamps(HALO, "densest:1", 8, width=200, sights=5, method="cic"),
    "lens": lambda: hp.lens(hp.estimate_density(HALO, 32, project="z"), critical_density=0.01),
    "spectrum": lambda: hp.power_spectrum(HALO, 16, box=1e3, poles=(0, 2)),
    "tessellate": lambda: hp.tessellate(HALO),
    "tessellate, flat": lambda: hp.tessellate(FLAT),
    "triangulate": lambda: hp.triangulate(FLAT, box=1, periodic=True),
    "interpolate": lambda: hp.interpolate(HALO, HALO.positions, grid=8, flow=True),
    "interpolate, points": lambda: hp.interpolate(FLAT, FLAT[:, 0], FLAT),
    "stencils": lambda: hp.build_stencils(FLAT, 5, bandwidth=True),
    "neighbors": lambda: hp.query_nearest(FLAT, FLAT, 3),
    "pair_correlation": lambda: hp.pair_correlation(FLAT, np.linspace(0, 0.4, 9), box=1, periodic=True),
    "nodes": lambda: hp.place_nodes([[(0, 0), (1, 0), (0, 1)]], 0.1),
    "halftone": lambda: hp.stipple(np.full((20, 30), 0.5), iterations=2),
    "pack": lambda: hp.pack("disk", 12, runs=3),
    "sample": lambda: HALO,
}


def test_every_kind_is_drawn_here():
    assert set(JOBS) <= set(RESULTS)


@pytest.mark.parametrize("size", [None, pytest.param((3.5, 3), marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", RESULTS)
def test_every_text_lies_inside_the_figure(kind, size, monkeypatch):
    from matplotlib.text import Text

    figure, boxes, draw = hp.plot(RESULTS[kind](), figsize=size, title=size and "A title"), {}, Text.draw

    def note(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            boxes[text] = text.get_window_extent(renderer)

    monkeypatch.setattr(Text, "draw", note)
    figure.draw_without_rendering()
    outside = [text for text, box in boxes.items() if (box.min < -0.5).any() or (box.max > figure.bbox.max + 0.5).any()]
    assert boxes
    assert not outside


@pytest.mark.slow
def test_the_users_choices_are_obeyed(folder):
    image = (
        hp.plot(RESULTS["density, thin"](), limits=(1, 50), cmap="gray", scale="linear", title="$1").axes[0].images[0]
    )
    assert (image.get_clim(), image.cmap.name, isinstance(image.norm, LogNorm)) == ((1, 50), "gray", False)
    hpcparticles("density halo.npy --grid 8 -o out.h5 --png out.png --figsize 4,3 --dpi 50 --color-scale log")
    hpcparticles("plot out.h5 -o out.pdf --limits 1,10 --cmap viridis")
    with Image.open("out.png") as picture:
        assert picture.size == (200, 150)
    assert "no color map" in hpcparticles("plot out.h5 -o out.png --cmap blue", status=2).stderr


def test_a_users_text_is_never_a_formula():
    name = "$\\x{$" + "$" * 45  # so long that its label is broken in the midst of the signs
    figure = hp.plot(hp.estimate_density(HALO, 4, project="z", method="cic", weight={name: np.ones(500)}), title=name)
    figure.draw_without_rendering()
    lines = figure.axes[1].child_axes[0].get_ylabel().splitlines()
    assert len(lines) > 2
    assert "".join(lines).replace("\\$", "$").startswith(name)
    assert not any(line.endswith("\\") for line in lines)


def test_a_few_pixels_do_not_set_the_colors():
    density = hp.estimate_density(cloud("uniform", 20_000), 64, project="z", method="tsc")
    usual = hp.plot(density).axes[0].images[0].get_clim()
    density.values[:2, :2] *= 1e6
    assert_allclose(hp.plot(density).axes[0].images[0].get_clim(), usual, rtol=0.05)
