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


def both_ways(monkeypatch, job, has_parts=True):
    """With small triangulations, and with none."""
    counts, read_parts = [], solver.CellSolver._read_parts

    def counted(self, cells):
        before = cells.pending.sum()
        read_parts(self, cells)
        counts.append(before - cells.pending.sum())

    with monkeypatch.context() as patch:
        patch.setattr(stars, "_FEWEST_POINTS", 200)
        patch.setattr(stars, "_LEAST_WANTED", 0)
        patch.setattr(solver, "_MOST_THIN", 1)
        patch.setattr(CpuBackend, "tuning", CpuBackend.tuning._replace(triangulated_points=1500))
        patch.setattr(solver.CellSolver, "_read_parts", counted)
        read = job()
    assert (sum(counts) > 100) == has_parts
    return read, job()


def assert_same_measures(summed, clipped):
    for name in ("neighbor_offsets", "neighbor_ids", "index"):
        assert_array_equal(getattr(summed, name), getattr(clipped, name))
    assert_allclose(summed.volumes, clipped.volumes, rtol=1e-10)
    assert_allclose(summed.areas, clipped.areas, rtol=1e-10)
    assert_allclose(summed.neighbor_areas, clipped.neighbor_areas, atol=1e-13)
    assert_allclose(summed.centroids, clipped.centroids, atol=1e-12)


@pytest.mark.rerun(threads=2)
@pytest.mark.parametrize(
    ("box", "kind", "blocks", "threads"),
    [
        (BOXES[0], "clustered", 1, 1),
        (BOXES[1], "uniform", 3, 1),
        (BOXES[2], "uniform", 1, 2),
        (TILTED, "uniform", 2, 1),
    ],
)
def test_summed_measures(monkeypatch, box, kind, blocks, threads):
    options = {"blocks": blocks, "threads": threads, "backend": "cpu", **box}
    points = cloud(kind, 4000)
    summed, clipped = both_ways(monkeypatch, lambda: hp.tessellate(points, **options))
    assert_same_measures(summed, clipped)
    for alone in both_ways(monkeypatch, lambda: hp.tessellate(points, faces=False, **options)):
        assert_allclose(alone.volumes, clipped.volumes, rtol=1e-10)


def hard_points(kind):
    points, rng = cloud("uniform", 4000), np.random.default_rng(1)
    if kind == "a crystallite":  # too small for its ties to stop the triangulation
        return np.r_[points[np.abs(points - 0.5).max(axis=1) > 0.1], 0.45 + 0.1 * lattice(2)]
    if kind == "a crowded cell":
        directions = rng.normal(size=(60, 3))
        shell = 0.5 + (0.05 + 1e-3 * rng.random((60, 1))) * directions / np.linalg.norm(directions, axis=1)[:, None]
        return np.r_[points[np.linalg.norm(points - 0.5, axis=1) > 0.06], shell, [[0.5] * 3]]
    if kind == "close pairs":
        return np.r_[points, points[:100] + 1e-6 * rng.normal(size=(100, 3)), points[100:105]]
    return lattice(14) + 3e-3 * rng.normal(size=(14**3, 3))


@pytest.mark.parametrize("least", [{}, {"min_edge": 0.004, "min_face": "1%"}])
@pytest.mark.parametrize("kind", ["a crystallite", "a crowded cell", "close pairs", "a warm crystal"])
def test_summed_measures_of_hard_points(monkeypatch, kind, least):
    summed, clipped = both_ways(monkeypatch, lambda: hp.tessellate(hard_points(kind), box=1, backend="cpu", **least))
    assert_same_measures(summed, clipped)


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize(("kind", "blocks", "threads"), [("uniform", 1, 2), ("clustered", 1, 1), ("uniform", 3, 1)])
def test_measures_and_shapes(monkeypatch, box, kind, blocks, threads):
    options = {"shapes": True, "blocks": blocks, "threads": threads, "backend": "cpu", **box}
    has_parts = box is not TILTED or blocks > 1  # a lone block has no ghosts, and its images reach into it
    read, clipped = both_ways(monkeypatch, lambda: hp.tessellate(cloud(kind, 4000), **options), has_parts)
    for name in ("neighbor_offsets", "neighbor_ids", "index", "face_vertices"):
        assert_array_equal(getattr(read, name), getattr(clipped, name))
    assert_allclose(read.volumes, clipped.volumes, rtol=1e-10)
    assert_allclose(read.vertices, clipped.vertices, atol=1e-12)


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
