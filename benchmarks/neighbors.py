"""An index that is built once beside SciPy's, and neighbor lists beside freud's."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree
from stencils import KINDS, SIZES, cloud

import hpcparticles as hp

POINTS, BATCHES, QUERIES = 200_000, 40, 2000
TILTED = np.array([[1, 0, 0], [0.3, 1, 0], [0.2, -0.25, 1]])


def _each(search: Callable[[np.ndarray], Any], batches: np.ndarray) -> tuple[float, Any]:
    """The time for all batches, and the last one's result."""
    return timed(lambda: [search(batch) for batch in batches][-1], budget=2)


def _beside_a_built_tree(kind: str, batches: int, size: int) -> Iterator[tuple[str, float, float]]:
    points, at = np.split(np.random.default_rng(0).permutation(cloud(kind, POINTS + batches * size)), [POINTS])
    index, tree, at = hp.NeighborIndex(points, **ONE_THREAD), cKDTree(points), at.reshape(batches, size, 3)
    for k in (1, 8, 32):
        ours, found = _each(lambda batch, k=k: index.nearest(batch, k), at)
        peer, expected = _each(lambda batch, k=k: tree.query(batch, k), at)
        assert_allclose(found.distances.ravel(), expected[0].ravel(), rtol=1e-12)
        yield f"k = {k}", ours, peer
    radius = float(np.quantile(tree.query(at.reshape(-1, 3)[:500], [12])[0], 0.5 if kind == "uniform" else 0.1))
    ours, found = _each(lambda batch: index.ball(batch, radius), at)
    peer, expected = _each(lambda batch: tree.query_ball_point(batch, radius), at)
    assert_array_equal(np.sort(found.indices), np.sort(np.concatenate(expected)))
    yield "balls", ours, peer


def built_once() -> Iterator[Row]:
    for kind in KINDS:
        for name, ours, peer in _beside_a_built_tree(kind, BATCHES, QUERIES):
            case = f"`NeighborIndex`, {BATCHES} batches of {QUERIES:,} among 2 × 10⁵ {kind}, {name}"
            yield Row(case, ours, "cKDTree, built", peer)
    for name, ours, peer in _beside_a_built_tree("uniform", 1000, 1):
        yield Row(f"`NeighborIndex`, one query among 2 × 10⁵, {name}", ours / 1000, "cKDTree, built", peer / 1000)


def atoms(kind: str, count: int) -> np.ndarray:
    """In fractions of the edges. The crystal is warm."""
    rng = np.random.default_rng(0)
    if kind == "gas":
        return rng.random((count, 3))
    side = round(count ** (1 / 3))
    return (np.indices((side,) * 3).reshape(3, -1).T + rng.normal(0.5, 0.05, (side**3, 3))) / side


def tilted_lists(counts: tuple[int, ...] = (10**4, 10**6)) -> Iterator[Row]:
    """Both give distances and vectors. freud works in single precision, so it differs in a few pairs at the cutoff."""
    import freud

    freud.parallel.set_num_threads(1)
    for count in counts:
        edges = TILTED * count ** (1 / 3)
        box, query = freud.Box.from_matrix(edges.T), {"r_max": 1.5, "exclude_ii": True}
        for kind in ("crystal", "gas"):
            points = atoms(kind, count) @ edges
            centered = (points - edges.sum(axis=0) / 2).astype(np.float32)
            ours, found = timed(lambda: hp.neighbor_list(points, 1.5, box=edges, periodic=True, **ONE_THREAD))  # noqa: B023
            peer, expected = timed(lambda: freud.AABBQuery(box, centered).query(centered, query).toNeighborList())  # noqa: B023
            assert (np.diff(found.offsets) != expected.neighbor_counts).mean() < 1e-3
            assert_allclose(abs(found.vectors).sum(axis=0), abs(expected.vectors).sum(axis=0, dtype=float), rtol=1e-4)
            case = (
                f"`neighbor_list`, a {kind} of {SIZES[count]} in a tilted box, {len(expected) / len(points):.0f} each"
            )
            yield Row(case, ours, "freud", peer)
