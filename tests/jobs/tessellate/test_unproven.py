"""Cells that reach across voids into other blocks take several rounds of ghosts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpcparticles as hp
from hpcparticles.jobs.tessellate.solver import CellSolver


def clumps(count, size, dims=3):
    rng = np.random.default_rng(0)
    centers = rng.uniform(0.1, 0.9, (count, dims)).repeat(size, axis=0)
    return rng.permutation(centers + 2e-3 * rng.normal(size=centers.shape))


@pytest.mark.parametrize(
    ("dims", "periodic", "greatest_radius"), [(3, False, 0), (3, True, 0), (3, False, 2e-3), (2, True, 0)]
)
def test_clumps_have_the_cells_of_one_block(team, dims, periodic, greatest_radius):
    points = clumps(6, 150, dims)
    radii = greatest_radius * np.random.default_rng(1).random(len(points))
    box = {"box": 1, "periodic": periodic}
    expected = team.once(lambda: hp.tessellate(points, radii=radii, backend="cpu", blocks=1, **box))
    found = hp.tessellate(team.part(points), radii=team.part(radii), blocks=3, **box, **team.options)
    assert_allclose(team.join(found.volumes), expected.volumes, rtol=1e-9)
    assert_array_equal(team.join(found.neighbor_ids), expected.neighbor_ids)


def test_later_rounds_build_fewer_cells_in_a_smaller_tree(monkeypatch):
    passes, read_parts = [], CellSolver._read_parts

    def counted(self, cells):
        if cells.block.index == 0:
            passes.append((cells.pending.sum(), len(cells.pending)))
        read_parts(self, cells)

    monkeypatch.setattr(CellSolver, "_read_parts", counted)
    hp.tessellate(clumps(8, 2500), box=1, backend="cpu", blocks=2)
    (_, block_size), *rounds, (held_back, _) = passes
    assert len(rounds) > 1
    assert all(cells < held_back / 2 for cells, _ in rounds[1:])
    assert all(tree_size < block_size / 2 for _, tree_size in passes[1:])
