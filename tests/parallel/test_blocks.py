"""A typed block's state, in memory and on the disk."""

import numpy as np
import pytest

from hpcparticles.backend import CpuBackend
from hpcparticles.memory.spill import SpillStore
from hpcparticles.parallel.blocks import Block, Ghosts, block_state, owned_column, shared_column


class StarBlock(Block):
    ids: np.ndarray = shared_column()
    radii: np.ndarray | None = owned_column(optional=True)
    sums: np.ndarray = block_state(mutable=True)


@pytest.fixture(params=["in memory", "on the disk"])
def blocks(request, tmp_path):
    store = SpillStore(tmp_path) if request.param == "on the disk" else None
    pair = [StarBlock(CpuBackend(), index, np.zeros((1000, 3)), True, store) for index in range(2)]
    for block in pair:
        for name in ("ids", "radii", "sums", "points"):
            block.set_column(name, np.arange(1000))
    return pair


def test_a_users_column_may_have_any_name(blocks):
    assert list(blocks[0].named_columns) == ["sums", "points"]
    assert not hasattr(blocks[0], "sums")
    assert blocks[0].points.shape == (1000, 3)


def test_a_change_in_place_to_a_mutable_attribute_lasts(blocks):
    for block in blocks:
        block.sums = np.zeros(1000)
    for _ in range(3):
        for block in blocks:
            block.sums[7] += 1
    assert [block.sums[7] for block in blocks] == [3, 3]


def test_columns_follow_their_rows(blocks):
    block = blocks[0]
    block.keep_rows(np.array([5, 9]))
    block.add_ghosts([(Ghosts(1, 0, np.array([4])), np.ones((1, 3)), [np.array([44])])])
    assert block.ids.tolist() == [5, 9, 44]
    assert block.radii.tolist() == block.named_columns["sums"].tolist() == [5, 9]
    block.drop_ghosts()
    del block.radii
    assert (block.ids.tolist(), block.size, block.ghosts, block.radii) == ([5, 9], 2, [], None)
