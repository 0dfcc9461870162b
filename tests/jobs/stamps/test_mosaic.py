import numpy as np
import pytest
from clouds import cloud
from numpy.testing import assert_allclose

import hpcparticles as hp
from hpcparticles.backend import Backend
from hpcparticles.jobs.stamps import mosaic, renderer

POINTS = np.r_[cloud("uniform", 3000), cloud("clustered", 1000)]
CENTERS = np.array([[0.4, 0.4, 0.4], [0.98, 0.02, 0.5], [0.7, 0.6, 0.1], [0.0, 1.03, 0.9], [1.5, 0.5, 0.5]])


def count_of_single_views(team, monkeypatch, points, centers, grid=8, columns=lambda part: {}, **options):
    """Of the stamps that no mosaic has made. All are checked against their views."""
    options.setdefault("project", "z")
    singles, alone = set(), renderer.StampRenderer._alone
    monkeypatch.setattr(renderer.StampRenderer, "_alone", lambda self, job: (singles.add(job[0]), alone(self, job))[1])
    stamps = hp.stamps(team.part(points), centers, grid, method="tess", **columns(team.part), **options, **team.options)
    whole = columns(lambda values: values)
    for number, row in enumerate(stamps.rows):
        own = {name: each[row] if isinstance(each, list) else each for name, each in options.items()}
        view = hp.estimate_density(points, grid, center=centers[row], method="tess", backend="cpu", **whole, **own)
        assert_allclose(stamps.values[number], view.values, rtol=1e-9, atol=1e-9 * view.values.max())
        assert_allclose(stamps.mass_out[number], view.mass_out, rtol=1e-9)
        for name, values in view.fields.items():
            assert_allclose(stamps.fields[name][number], values, rtol=1e-7)
    return len(set(team.join(np.array(list(singles), int))))


@pytest.mark.filterwarnings("ignore:.* empty")
@pytest.mark.parametrize(("periodic", "singles"), [(True, 0), (False, 1), ((True, False, False), 0)])
def test_a_mosaic_has_the_single_views(team, monkeypatch, periodic, singles):
    def columns(part):
        return {"masses": part(1 + POINTS[:, 0]), "mean": {"z": part(POINTS[:, 2])}}

    options = {"width": [0.2, 0.2, 0.21, 0.3, 0.2], "project": ["z", "x", "y", "z", "z"], "periodic": periodic}
    assert count_of_single_views(team, monkeypatch, POINTS, CENTERS, 8, columns, box=1, **options) == singles


@pytest.mark.rerun
def test_small_stamps_across_a_wall_and_a_period(team, monkeypatch):
    options = {"width": 0.4, "box": 1, "periodic": (True, False, False)}
    assert count_of_single_views(team, monkeypatch, POINTS[2000:3300], CENTERS[:4], 4, **options) == 0


def test_more_stamps_take_no_more_launches(monkeypatch):
    launched, launch = [], Backend.launch
    monkeypatch.setattr(Backend, "launch", lambda *given, **named: (launched.append(1), launch(*given, **named)))
    counts = []
    for stamps in (4, 4, 8):  # the first call may try the kernels
        launched.clear()
        hp.stamps(POINTS[:3000], POINTS[:stamps], 8, width=0.3, backend="cpu", threads=1)
        counts.append(len(launched))
    assert counts[1] == counts[2] < 30


def test_oblique_and_deep_stamps_with_oblong_voxels(team, monkeypatch):
    options = {"width": 0.2, "depth": 0.5, "project": (1, 2, 3), "box": 1, "periodic": True}
    assert count_of_single_views(team, monkeypatch, POINTS, CENTERS, (7, 9, 13), **options) == 0


@pytest.mark.parametrize("share", [0.1, 0.25, 0.35])
def test_a_border_that_is_too_narrow_is_found_out(team, monkeypatch, share):
    monkeypatch.setattr(mosaic, "_BORDER_SHARE", share)
    centers = np.random.default_rng(0).random((6, 3))
    singles = count_of_single_views(team, monkeypatch, POINTS, centers, 24, width=0.1, box=1, periodic=True)
    assert singles > 0 or share > 0.3


@pytest.mark.parametrize(
    "points",
    [np.tile(POINTS[::4], (2, 1)), np.indices((12, 12, 12)).reshape(3, -1).T / 12, 0.25 + POINTS / 100],
    ids=["coincident", "lattice", "void"],
)
def test_what_a_mosaic_cannot_prove_is_made_alone(team, monkeypatch, points):
    assert count_of_single_views(team, monkeypatch, points, CENTERS[:4], width=0.25, box=1, periodic=True) == 4
