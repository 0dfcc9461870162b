"""Uses a file's own word on where its particles are, and holds what is read against it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Backend
from hpcparticles.data.particles import RowIndex
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spatial.box import Box, Region

_SLACK = 1.0002  # of an entry's sides, for bounds that were written in single precision


def runs_meeting(comm: Communicator, index: RowIndex, regions: Sequence[Region]) -> list[range]:
    """This rank's share of the entries that meet any region, with neighbors in the file joined."""
    ends = np.cumsum(index.counts)
    starts = ends - index.counts
    chosen = np.flatnonzero(
        np.any([region.meets(index.lo, index.hi) for region in regions], axis=0) & (index.counts > 0)
    )
    chosen = chosen[comm.share(len(chosen))]
    gaps = np.flatnonzero(ends[chosen[:-1]] < starts[chosen[1:]])
    return [range(starts[some[0]], ends[some[-1]]) for some in np.split(chosen, gaps + 1) if len(some)]


def holds_its_rows(backend: Backend, index: RowIndex, box: Box, chunk: Chunk) -> bool:
    if not len(chunk.points):
        return True
    ends = np.cumsum(index.counts)
    first, last = np.searchsorted(ends, [chunk.first, chunk.first + len(chunk.points) - 1], "right")
    for entry in range(first, last + 1):
        start = max(ends[entry] - index.counts[entry] - chunk.first, 0)
        points = chunk.points[start : ends[entry] - chunk.first]
        lo, hi = index.lo[entry], index.hi[entry]
        if len(Region.of(box, (lo + hi) / 2, _SLACK * (hi - lo) / 2).rows(backend, points)) < len(points):
            return False
    return True
