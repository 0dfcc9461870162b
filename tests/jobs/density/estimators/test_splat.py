import itertools

import numpy as np
import pytest
from clouds import cloud
from maps import both_boxes, cell_masses, masses_for
from numpy.testing import assert_allclose
from scipy.integrate import quad

import hpcparticles as hp
from hpcparticles.jobs.density.estimators import splat
from hpcparticles.jobs.density.estimators.base import Estimator
from hpcparticles.parallel.bricks import Patch

CUBIC = {"method": "sph", "kernel": "cubic"}
LEAST_ERROR = 3e-6  # by which 450 pixels change when they are scaled to hold the mass


def spline(q):
    return 8 / np.pi * np.where(q < 0.5, 1 - 6 * q**2 + 6 * q**3, 2 * np.maximum(1 - q, 0) ** 3)


RADII = np.linspace(0, 1, 8001)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(200)
_CHORDS = np.sqrt(1 - RADII**2)
COLUMNS = _CHORDS * (spline(np.hypot(RADII[:, None], np.outer(_CHORDS, (_NODES + 1) / 2))) @ _WEIGHTS)


def surface_density(point, length, x, y):
    return np.interp(np.hypot(x[:, None] - point[0], y - point[1]) / length, RADII, COLUMNS) / length**2


@pytest.mark.parametrize("side", [41, 601])
def test_the_cubic_kernel_is_gadgets(team, side):
    options = {"box": (-1, 1), "smoothing": 0.9, **CUBIC}
    radii = abs(np.arange(side) - side // 2) * 2 / side / 0.9
    columns = [2 * quad(lambda z, q=q: spline(np.hypot(q, z)), 0, 1)[0] / 0.81 for q in radii]
    image = cell_masses(team, np.zeros((1, 3)), side, project="x", tolerance=5e-4, **options) * side**2 / 4
    assert_allclose(image[side // 2], columns, atol=5e-4 * max(columns))
    assert image.min() >= 0
    if side < 100:
        grid = cell_masses(team, np.zeros((1, 3)), side, **options)
        assert_allclose(grid[20, 20] * side**3 / 8, spline(radii) / 0.9**3, atol=1e-4)
    slab = cell_masses(team, np.zeros((1, 3)), side, project="z", center=(0, 0, 0.3), width=2, depth=0.4, **options)
    share = quad(lambda z: quad(lambda r: 2 * np.pi * r * spline(r), z, 1)[0], 1 / 9, 5 / 9)[0]
    assert slab.sum() == pytest.approx(share, rel=1e-5)


@pytest.mark.parametrize("tolerance", [None, 0.3, 1e-2, 2e-3, 5e-4, 1e-4, 0])
def test_pixels_meet_the_tolerance_at_every_size(tolerance):
    rng = np.random.default_rng(0)
    for length in np.geomspace(12, 120, 25):
        side = int(2.4 * length) + 30
        shape = side, int(side * rng.choice([1, 1, 1.7])), 1
        point = side / 2 + rng.uniform(-4, 4, 3)
        image = hp.estimate_density(
            [point], shape, box=side, project="z", smoothing=length, tolerance=tolerance, **CUBIC
        )
        x, y = ((np.arange(count) + 0.5) * side / count for count in shape[:2])
        true = surface_density(point, length, x, y)
        allowed = 1e-3 if tolerance is None else max(tolerance, LEAST_ERROR)
        assert_allclose(image.values, true, rtol=0, atol=allowed * COLUMNS[0] / length**2)
        assert image.values.min() >= 0
        assert image.values.mean() * side**2 == pytest.approx(1, rel=1e-13)


@pytest.mark.rerun(periodic=False, tolerance=1e-3)
@pytest.mark.rerun(periodic=True, tolerance=1e-4)
@pytest.mark.parametrize("periodic", [False, True, (True, False, True)], ids=str)
@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_wide_kernels_fold_at_the_walls_on_any_blocks(team, periodic, tolerance):
    rng, shape = np.random.default_rng(0), (131, 98, 1)
    points, weights = rng.random((12, 3)), rng.normal(size=12)
    lengths = np.geomspace(0.1, 1.4, 12)
    x, y = ((np.arange(count) + 0.5) / count for count in shape[:2])

    def images(place, wraps):
        return [place + step if wraps or step % 2 == 0 else step + 1 - place for step in range(-2, 3)]

    expected = sum(
        weight * surface_density(image, length, x, y)
        for point, weight, length in zip(points, weights, lengths)
        for image in itertools.product(*map(images, point[:2], np.broadcast_to(periodic, 3)))
    )
    options = {"box": 1, "periodic": periodic, "project": "z", "tolerance": tolerance, **CUBIC}
    own = {"weight": team.part(weights), "smoothing": team.part(lengths)}
    found = cell_masses(team, points, shape, blocks=7, **own, **options)
    allowed = tolerance * (abs(weights) * COLUMNS[0] / lengths**2).max()
    assert_allclose(found * 131 * 98, expected, rtol=0, atol=allowed)
    assert found.sum() == pytest.approx(weights.sum(), rel=1e-12)
    alone = hp.estimate_density(points, shape, weight=weights, smoothing=lengths, backend="cpu", blocks=1, **options)
    assert_allclose(found * 131 * 98, alone.values, rtol=1e-9, atol=1e-11)


@pytest.mark.rerun(periodic=True)
@both_boxes
def test_windows_and_small_blocks_show_the_same_pixels(team, periodic):
    points = cloud("uniform", 300)
    lengths = np.geomspace(0.004, 0.12, len(points))
    options = {"box": 1, "periodic": periodic, "project": "z", **CUBIC}
    masses = masses_for(points)
    whole = hp.estimate_density(points, 256, masses=masses, smoothing=lengths, backend="cpu", blocks=1, **options)
    whole = whole.values / 256**2
    options["smoothing"] = team.part(lengths)
    assert_allclose(cell_masses(team, points, 256, masses, blocks=24, **options), whole, rtol=1e-9, atol=1e-15)
    window = np.array([[3, 200, 0], [40, 256, 256]]) / 256
    found = cell_masses(team, points, (37, 56, 256), masses, window=window, blocks=3, **options)
    assert_allclose(found, whole[3:40, 200:], rtol=0, atol=1e-5 * whole.max())


@both_boxes
def test_bands_add_up_to_the_image(monkeypatch, periodic):
    def in_bands(estimator, weights, bricks):
        image = None
        for first in range(0, 200, 23):
            band = estimator.view.band(slice(first, min(first + 23, 200)))
            for patches in estimator.steps(weights, band):
                moved = [Patch((each.start[0] + first, each.start[1]), each.values[0]) for each in patches]
                image = bricks.add(moved, image)
        return [image]

    points = np.vstack([cloud("clustered", 200), cloud("uniform", 40)])
    options = {"box": 1, "periodic": periodic, "project": "z", "backend": "cpu", "blocks": 2, **CUBIC}
    whole = hp.estimate_density(points, 200, **options).values
    monkeypatch.setattr(Estimator, "deposit_maps", in_bands)
    assert_allclose(hp.estimate_density(points, 200, **options).values, whole, rtol=1e-9, atol=1e-12)


@both_boxes
def test_an_oblique_view_of_a_kernel_a_million_pixels_wide_has_its_value(periodic):
    view = {"center": (0.5, 0.5, 0.6), "width": 1e-6, "depth": 0.7, "project": (1, 1, 0), "periodic": periodic}
    found = hp.estimate_density([[0.5, 0.5, 0.5]], (4, 4, 1), box=1, smoothing=0.3, **view, **CUBIC)
    assert_allclose(found.values, np.interp(1 / 3, RADII, COLUMNS) / 0.09, rtol=0, atol=1e-3 * COLUMNS[0] / 0.09)


def test_a_mean_stays_within_its_values_out_to_the_rim():
    points, values = [[0.4, 0.5, 0.5], [0.6, 0.5, 0.5]], np.array([-1.0, 3.0])
    mean = hp.estimate_density(points, 300, box=1, project="z", smoothing=np.array([0.3, 0.1]), mean=values, **CUBIC)
    assert np.nanmin(mean.values) == pytest.approx(-1, abs=1e-12)
    assert np.nanmax(mean.values) <= 3
    assert np.isnan(mean.values[0, 0])


def test_a_padded_copy_gives_the_same_maps(monkeypatch):
    points = cloud("uniform", 3000)
    options = {"box": 1, "project": "x", "weight": {"x": points[:, 0]}, "blocks": 1, **CUBIC}
    padded = hp.estimate_density(points, (1, 40, 128), **options)
    monkeypatch.setattr(splat, "_MOST_PADDED_BYTES", 0)
    plain = hp.estimate_density(points, (1, 40, 128), **options)
    assert_allclose([padded.values, padded.fields["x"]], [plain.values, plain.fields["x"]], rtol=1e-12)
