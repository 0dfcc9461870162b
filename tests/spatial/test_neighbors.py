import numpy as np
from clouds import cloud
from numpy.testing import assert_array_equal

from hpcparticles.backend import CpuBackend
from hpcparticles.spatial.neighbors import NeighborSearch
from hpcparticles.spatial.tree import Tree


def test_result_rows_past_two_to_the_31(tmp_path):
    points, k, first = cloud("uniform", 100), 50, 2**31 // 50 + 7
    found, distances = (
        np.memmap(tmp_path / dtype, dtype, "w+", shape=(first + 100, k)) for dtype in ("i8", "f8")
    )  # sparse files
    tree = Tree(CpuBackend(), points)
    search = NeighborSearch(tree, np.arange(100), k)
    search.around_nodes(search.ids + first, search.ids + 2**40, found, distances)
    assert_array_equal(found[first:] - 2**40, np.argsort(np.linalg.norm(points[:, None] - points, axis=2))[:, :k])
