"""The result of a neighbor query."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from hpcparticles.backend import Array
from hpcparticles.data.result import Result, Sketch
from hpcparticles.data.storage import Offsets, Rows
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_POINTS, thinned


@dataclass(frozen=True, repr=False)
class Neighbors(Result):
    """Input rows by distance, then by row. In a ball query, query i has those from `offsets[i]` up to the next."""

    kind = "neighbors"
    indices: Annotated[Array, Rows("indices", within="offsets")]
    distances: Annotated[Array, Rows("distances", within="offsets")]
    offsets: Annotated[Array | None, Offsets("offsets")] = None

    def _summary(self) -> str:
        queries = len(self.indices) if self.offsets is None else len(self.offsets) - 1
        return f"{self.indices.size} of {queries} queries"

    def _sketch(self, comm: Communicator) -> Sketch:
        return thinned(comm, MOST_POINTS, distances=self.distances.reshape(-1))
