import numpy as np
import pytest

from hpcparticles.jobs.density.evaluation import models


def test_nfw_sample_follows_the_profile():
    points = models.sample("nfw", slice(0, 200_000))
    radii = np.linalg.norm(points, axis=1)
    for radius in (0.1, 0.5, 1.0, 1.5):
        expected = (np.log(1 + radius) - radius / (1 + radius)) / (np.log(2.5) - 0.6)
        assert (radii <= radius).mean() == pytest.approx(expected, abs=0.004)
    assert ((points[:, 2] / radii) ** 2).mean() == pytest.approx(1 / 3, abs=0.003)


@pytest.mark.parametrize("model", ["nfw", "cnfw"])
def test_analytic_projection_matches_a_histogram(model):
    points = models.sample(model, slice(0, 400_000))
    counts = np.histogram2d(points[:, 0], points[:, 1], 16, [(-1.5, 1.5)] * 2)[0]
    expected = models.projected_density(model, 16, subsamples=60) * (3 / 16) ** 2 * len(points)
    assert counts.sum() == len(points)
    assert (abs(counts - expected) < 5 * np.sqrt(expected + 1)).all()
