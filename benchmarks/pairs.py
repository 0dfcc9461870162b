"""g(r) beside Corrfunc and freud."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from measure import ONE_THREAD, Row, timed
from numpy.testing import assert_allclose, assert_array_equal
from stencils import SIZES, cloud

import hpcparticles as hp

_MOST_PAIRS_FOR_FREUD = 1e8  # it takes minutes past that, and is by far the slower peer before


def beside_peers(case: str, points: np.ndarray, edges: np.ndarray) -> Row:
    """In the periodic unit cube. Corrfunc's counts equal ours, and freud's, in single precision, nearly do."""
    import freud
    from Corrfunc.theory import DD

    ours, found = timed(lambda: hp.pair_correlation(points, edges, box=1, periodic=True, **ONE_THREAD))
    times, axes = {}, points.T.copy()
    times["Corrfunc"], table = timed(lambda: DD(1, 1, edges, *axes, periodic=True, boxsize=1.0)["npairs"])
    table[0] -= len(points) if edges[0] == 0 else 0  # it pairs each point with itself
    assert_array_equal(found.counts, table)
    if edges[0] == 0 and found.counts.sum() < _MOST_PAIRS_FOR_FREUD:
        freud.parallel.set_num_threads(1)
        system = freud.Box.cube(1), (points - 0.5).astype(np.float32)
        times["freud"], rdf = timed(lambda: freud.density.RDF(len(edges) - 1, edges[-1]).compute(system), budget=1e-9)
        assert_allclose(rdf.bin_counts.cumsum(), found.counts.cumsum(), rtol=1e-3, atol=20)
    case = f"g(r), {case}, {found.counts.sum() / len(points):.0f} pairs each"
    return Row(case, ours, *min(times.items(), key=lambda pair: pair[1]))


def pair_counts(counts: tuple[int, ...] = (10**4, 10**6)) -> Iterator[Row]:
    for count in counts:
        spacing = count ** (-1 / 3)
        uniform, clustered = cloud("uniform", count), cloud("clustered", count) % 1
        yield beside_peers(f"{SIZES[count]} uniform, 100 equal shells", uniform, np.linspace(0, 2 * spacing, 101))
        yield beside_peers(f"{SIZES[count]} uniform, 12 log shells", uniform, np.geomspace(0.1, 5, 13) * spacing)
        yield beside_peers(f"{SIZES[count]} clustered, 12 log shells", clustered, np.geomspace(0.02, 1, 13) * spacing)
