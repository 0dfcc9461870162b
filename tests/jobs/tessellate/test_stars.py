"""Cells that are read from a triangulation equal those that are clipped."""

import numpy as np
import pytest
from clouds import cloud, lattice
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp
from hpcparticles.backend import CpuBackend
from hpcparticles.jobs.tessellate import solver, stars
from hpcparticles.jobs.triangulate.triangulation import BlockTriangulation

TILTED = {"lattice": [[1, 0, 0], [0.4, 1, 0], [0.2, -0.3, 1]], "periodic": True}
BOXES = [{"box": 1}, {"box": 1, "periodic": True}, {"box": 1, "periodic": (True, False, True)}, TILTED]


def both_ways(monkeypatch, job, has_stars=True):
    """With small meshes, and with none."""
    read, batch_of = [], solver.CellSolver._batch

    def counted(*arguments):
        read.append(batch_of(*arguments).statuses)
        return batch_of(*arguments)._replace(statuses=read[-1])

    with monkeypatch.context() as patch:
        patch.setattr(stars, "_FEWEST_POINTS", 200)
        patch.setattr(stars, "_LEAST_WANTED", 0)
        patch.setattr(CpuBackend, "tuning", CpuBackend.tuning._replace(meshed_points=1500))
        patch.setattr(solver.CellSolver, "_batch", counted)
        meshed = job()
    count = sum((each == solver.COMPLETE).sum() for each in read if (each == solver.NEEDS_CLIPPING).any())
    assert (count > 100) == has_stars
    return meshed, job()


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize(("kind", "blocks", "threads"), [("uniform", 1, 2), ("clustered", 1, 1), ("uniform", 3, 1)])
def test_measures_and_shapes(monkeypatch, box, kind, blocks, threads):
    options = {"shapes": True, "blocks": blocks, "threads": threads, "backend": "cpu", **box}
    has_stars = box is not TILTED or blocks > 1  # a lone block has no ghosts, and its images reach into it
    meshed, clipped = both_ways(monkeypatch, lambda: hp.tessellate(cloud(kind, 4000), **options), has_stars)
    for name in ("neighbor_offsets", "neighbor_ids", "index", "face_vertices"):
        assert_array_equal(getattr(meshed, name), getattr(clipped, name))
    assert_allclose(meshed.volumes, clipped.volumes, rtol=1e-10)
    assert_allclose(meshed.vertices, clipped.vertices, atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"project": (1, 2, 3)}, {"periodic": True, "blocks": 2}])
def test_exact_deposits(monkeypatch, options):
    points = 1e5 + 37 * cloud("uniform", 4000)
    options = {"method": "exact", "box": (1e5, 1e5 + 37), "backend": "cpu", **options}
    assert_allclose(*both_ways(monkeypatch, lambda: hp.estimate_density(points, 20, **options).values), atol=1e-10)


def test_a_lattice_is_left_to_clipping_and_twins_get_no_star():
    assert BlockTriangulation.if_easy(CpuBackend(), lattice(12).copy()) is None
    points = cloud("uniform", 2000)
    entries = BlockTriangulation.if_easy(CpuBackend(), np.r_[points, points[:3]]).star_links()
    assert (entries[3:2000] >= 0).all()
    assert ((entries[:3] < 0) != (entries[2000:] < 0)).all()
