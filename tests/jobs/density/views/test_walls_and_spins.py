import re

import numpy as np
import pytest
from clouds import cloud
from commands import assert_same_results, hpcparticles
from maps import METHODS
from numpy.testing import assert_allclose

import hpcparticles as hp


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"kernel": "cubic", "smoothing": 0.1}, 0.03), ({"kernel": "cubic"}, 0.1), ({}, 0.1), ({"method": "acic"}, 0.12)],
)
def test_uniform_points_have_no_bright_rim(options, tolerance):
    image = hp.estimate_density(
        cloud("uniform", 60_000), (96, 96, 16), box=1, project="z", **{"method": "sph"} | options
    )
    rims = np.mean(
        [image.values[:6].T, image.values[:-7:-1].T, image.values[:, :6], image.values[:, :-7:-1]], axis=(0, 1)
    )
    assert_allclose(rims, 60_000, rtol=tolerance)
    assert_allclose(image.mass_out, 60_000)


@pytest.mark.parametrize("project", ["z", (1, 1, 1), None])
@pytest.mark.parametrize("method", [*METHODS, "dtfe"])
def test_a_view_that_holds_nothing_says_so(method, project):
    with pytest.warns(hp.InputWarning, match="is empty; the particles lie between"):
        assert not hp.estimate_density(
            cloud("uniform"), 8, center=(500, 490, 480), width=0.1, project=project, method=method
        ).values.any()


def test_sights_along_and_across_the_spin(team):
    """A sphere that spins has no shape to go by."""
    offsets, axis = cloud("uniform", 20_000) - 0.5, np.array([1, -2, 2]) / 3
    speeds = team.part(np.cross(axis, offsets) + 50)
    particles = hp.Particles(team.part(offsets), fields=dict(zip(("vx", "vy", "vz"), speeds.T)))
    along, across = (
        hp.estimate_density(particles, 4, width=1, project=sight, method="cic", **team.options).axes
        for sight in ("along-spin", "across-spin")
    )
    assert_allclose([np.cross(*along), across[1]], [axis, axis], atol=0.03)


def test_printed_lengths_can_be_pasted_back(folder):
    line = "density halo.npy --grid 8 --project z --width 200pc --method cic "
    line += "--length-unit kpc/h --mass-unit Msun --hubble 0.7 --scale-factor 0.5 --units Msun/pc**2"
    summary = hpcparticles(f"{line} --box 1 --center densest -o found.h5").stdout
    center, box = re.search(r"center +(.*)", summary)[1], re.search(r"box +(.*\))", summary)[1]
    hpcparticles([*line.split(), "--center", center, "--box", box, "-o", "pasted.h5"])
    assert_same_results("found.h5", "pasted.h5", 1e-7)


@pytest.mark.parametrize("spread", [0.001, 0.1])
def test_the_densest_place_is_one_of_two_equal_clumps_and_not_between_them(team, spread):
    clumps = np.array([[9.0, 5, 5], [3, 3, 3]])
    points = np.repeat(clumps, 600, axis=0) + np.random.default_rng(0).normal(0, spread, (1200, 3))
    options = {"box": 10, "periodic": True, "center": "densest", "width": 1, "method": "cic", **team.options}
    center = hp.estimate_density(team.part(points), 2, **options).center
    assert np.linalg.norm(clumps - center, axis=1).min() < spread
