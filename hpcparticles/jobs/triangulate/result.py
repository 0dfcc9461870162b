"""The result of the triangulate job."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Result, Sketch, Table
from hpcparticles.data.storage import CORNERS, Rows
from hpcparticles.data.types import Corners
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_POINTS, MOST_SHAPES, thinned


@dataclass(frozen=True, repr=False)
class Triangulation(Result):
    """This rank's part of a Delaunay triangulation. Over all ranks, each simplex appears once.

    Attributes
    ----------
    simplices : array of int, of shape (S, d + 1)
        The input rows of each simplex's corners, in an order that gives a positive volume. Of points that coincide,
        only the first is used.
    positions : array of shape (N, d)
        This rank's rows of the input, wrapped into a periodic box.
    box : pair of ndarray
        The lower and the upper corner of the box.
    images : array of int, of shape (S, d + 1, d), or None
        In a periodic box, the whole periods to add to each corner, along each axis or each edge of `domain.lattice`.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> sorted(hp.triangulate([[0, 0], [1, 0], [0, 1]]).simplices[0].tolist())
    [0, 1, 2]
    """

    kind = "triangulate"

    simplices: Annotated[Array, Rows("simplices")]
    positions: Annotated[Array, Rows("positions")]
    box: Annotated[Corners, CORNERS]
    images: Annotated[Array | None, Rows("images")] = None

    def _summary(self) -> str:
        return f"{len(self.simplices)} {'triangles' if self.simplices.shape[1] == 3 else 'tetrahedra'}"

    def _table(self, comm: Communicator) -> Table:
        return dict(zip("abcd", to_host(self.simplices).T))

    def _sketch(self, comm: Communicator) -> Sketch:
        sketch = thinned(comm, MOST_POINTS, positions=self.positions) | {"box": np.array(self.box)}
        if self.simplices.shape[1] > 3 or sketch["total"] > MOST_SHAPES:
            return sketch
        corners = sketch["positions"][to_host(self.simplices)]
        if self.images is not None:
            lattice = self.domain and self.domain.lattice
            corners += to_host(self.images) @ (np.diag(self.box[1] - self.box[0]) if lattice is None else lattice)
        return sketch | {"triangles": comm.concatenate(corners)}
