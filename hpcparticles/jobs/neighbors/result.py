"""The result of a neighbor query."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Result, Sketch, Table
from hpcparticles.data.storage import Offsets, Rows
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_POINTS, thinned


class _Deferred:
    """A field that may be given as a function, which is called when the field is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Result | None, owner: type | None = None) -> object:
        if result is None:
            return None
        if callable(value := vars(result)[self._name]):
            vars(result)[self._name] = value()
        return vars(result)[self._name]

    def __set__(self, result: Result, value: object) -> None:
        vars(result)[self._name] = value


@dataclass(frozen=True, repr=False)
class Neighbors(Result):
    """The neighbors of this rank's queries, by distance and then by input row.

    Attributes
    ----------
    indices, distances : array of shape (M, k), or (E,) with `offsets`
        The neighbors' input rows, and how far they are.
    offsets : array of shape (M + 1,) or None
        For lists of any length: query i has the entries from `offsets[i]` up to `offsets[i + 1]`.
    vectors : array of shape (M, k, d) or (E, d), or None
        From each query to its neighbor's image.
    ids, neighbor_ids : arrays of shape (M,) and (E,), or None
        From `neighbor_list`, if the input has ids: those of the particles and of their neighbors.
    areas : array of shape (E,) or None
        Of the Voronoi faces, if those make the neighbors.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.query_ball([[0.0], [0.5]], 0.6, [[0.25]], box=1, periodic=True).vectors.tolist()
    [[-0.25], [0.25]]
    """

    kind = "neighbors"
    indices: Annotated[Array, Rows("indices", within="offsets")]
    distances: Annotated[Array, Rows("distances", within="offsets")]
    offsets: Annotated[Array | None, Offsets("offsets")] = None
    vectors: Annotated[Array | None, Rows("vectors", within="offsets")] = _Deferred()  # type: ignore[assignment]
    ids: Annotated[Array | None, Rows("ids")] = None
    neighbor_ids: Annotated[Array | None, Rows("neighbor_ids", within="offsets")] = None
    areas: Annotated[Array | None, Rows("areas", within="offsets")] = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"vectors": self.vectors}

    def _counts(self) -> np.ndarray:
        if self.offsets is None:
            return np.full(len(self.indices), self.indices.shape[1])
        return np.diff(to_host(self.offsets))

    def _summary(self) -> str:
        return f"{self.indices.size} of {len(self._counts())} queries"

    def _table(self, comm: Communicator) -> Table:
        """A row for each pair."""
        counts, frame = self._counts(), self.parameters.get("frame")
        rows = np.arange(len(counts)) + comm.bounds(len(counts))[comm.rank]
        vectors = () if self.vectors is None else np.moveaxis(to_host(self.vectors), -1, 0)
        columns = {
            "frame": None if frame is None else np.full(self.indices.size, frame),
            "id": np.repeat(rows if self.ids is None else to_host(self.ids), counts),
            "neighbor": self.indices if self.neighbor_ids is None else self.neighbor_ids,
            "distance": self.distances,
            **dict(zip(("dx", "dy", "dz"), vectors)),
            "area": self.areas,
        }
        return {name: to_host(column).ravel() for name, column in columns.items() if column is not None}

    def _sketch(self, comm: Communicator) -> Sketch:
        sketch = thinned(comm, MOST_POINTS, distances=self.distances.reshape(-1))
        return sketch | thinned(comm, MOST_POINTS, counts=self._counts())
