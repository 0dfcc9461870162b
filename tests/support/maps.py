"""What the tests of density maps share."""

import numpy as np
import pytest

import hpcparticles as hp

METHODS = ("tess", "ngp", "cic", "tsc", "sph", "acic", "exact")


both_boxes = pytest.mark.parametrize("periodic", [False, True], ids=["open", "periodic"])


def masses_for(points):
    return np.random.default_rng(1).uniform(0.5, 2, len(points))


def cell_masses(team, points, grid, masses=None, **options):
    masses = None if masses is None else team.part(masses)
    result = hp.estimate_density(team.part(points), grid, masses=masses, **team.options, **options)
    return team.join(result.values) * result.spacing.prod()
