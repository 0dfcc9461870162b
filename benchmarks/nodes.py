"""Node placement beside treverhines-rbf, and in a surface of many triangles beside a simple one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import trimesh
from measure import ONE_THREAD, Row, timed
from scipy.spatial import cKDTree

import hpcparticles as hp

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)
CUBE = trimesh.creation.box(bounds=[(0, 0, 0), (1, 1, 1)])


def unevenness(points: np.ndarray) -> np.ndarray:
    """The spread of the distances to the nearest node, and the widest hole that probes find, over their median."""
    tree, rng = cKDTree(points), np.random.default_rng(0)
    nearest = tree.query(rng.permutation(points)[:100_000], 2)[0][:, 1]
    widest = tree.query(rng.random((20_000, points.shape[1])))[0].max()
    return np.array([nearest.std(), widest]) / np.median(nearest)


def placement() -> Iterator[Row]:
    """The peer is timed on about 4,000 nodes, and that is scaled in proportion."""
    from rbf.pde.nodes import poisson_disc_nodes

    sides, solid = np.array([(0, 1), (1, 2), (2, 3), (3, 0)]), (np.array(CUBE.vertices), np.array(CUBE.faces))
    for domain, theirs, spacing, coarse in [([SQUARE], (SQUARE, sides), 0.00095, 0.014), (solid, solid, 0.0096, 0.058)]:
        ours, nodes = timed(lambda case=(domain, spacing): hp.place_nodes(*case, **ONE_THREAD))
        peer, (expected, _, _) = timed(lambda case=(coarse, theirs): poisson_disc_nodes(*case))
        assert nodes.total >= 10**6
        assert (unevenness(nodes.points) <= unevenness(expected)).all()
        case = f"10⁶ even nodes in {expected.shape[1]}D"
        yield Row(case, ours, "treverhines-rbf, scaled from fewer", peer * nodes.total / len(expected))


def triangles() -> Iterator[Row]:
    seconds = []
    for sections in (7, 224):
        torus = trimesh.creation.torus(1, 0.4, 2 * sections, sections // 2 + 3)
        spacing = (torus.volume / 1.1e6) ** (1 / 3)
        taken, nodes = timed(lambda case=((torus.vertices, torus.faces), spacing): hp.place_nodes(*case, **ONE_THREAD))
        assert abs(nodes.total / 1e6 - 1) < 0.1
        seconds.append(taken)
    yield Row("10⁶ nodes in a torus of 10⁵ triangles", seconds[1], "one of 168 triangles", seconds[0])
