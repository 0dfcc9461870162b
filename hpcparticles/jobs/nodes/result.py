"""The result of the nodes job."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.result import Cloud, Result, Sketch, Table, joined_columns
from hpcparticles.data.storage import CORNERS, Derived, Rows
from hpcparticles.data.types import Corners
from hpcparticles.errors import InputError
from hpcparticles.inputs.checks import real_array
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import MOST_SHAPES, thinned


@dataclass(frozen=True, repr=False)
class Nodes(Result):
    """This rank's nodes: the rows from `start` on, of `total`. Those of the boundary come first, patch by patch.

    Attributes
    ----------
    points : ndarray of shape (n, 2) or (n, 3)
        The positions.
    normals : ndarray of the same shape
        Outward and of unit length on the boundary, and zero inside. On a corner or an edge, the mean of its sides'.
    boundary : ndarray of shape (n,)
        -1 for inner nodes, and else the number of the ring or the patch.
    box : pair of arrays
        The corners of the domain's bounding box.
    start, total : int
        This rank's first node, and the nodes of all ranks.
    fields : dict of str to ndarray
        Values on the nodes, from `with_fields`.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> nodes = hp.place_nodes([[(0, 0), (1, 0), (1, 1), (0, 1)]], 0.25)
    >>> int((nodes.normals[:, 0] == 1).sum())
    3
    """

    kind = "nodes"

    points: Annotated[np.ndarray, Rows("points")]
    normals: Annotated[np.ndarray, Rows("normals")]
    boundary: Annotated[np.ndarray, Rows("boundary")]
    box: Annotated[Corners, CORNERS]
    start: Annotated[int, Derived("start", "points")]
    total: Annotated[int, Derived("length", "points")]
    fields: Annotated[dict[str, np.ndarray], Rows("fields/*")] = field(default_factory=dict)

    def with_fields(self, **fields: ArrayLike) -> Nodes:
        """The same nodes with values on them, such as a solution. `plot` shows the first, and `save` writes all.

        Parameters
        ----------
        **fields : array of shape (n,) or (n, m)
            Real numbers, with a row for each of this rank's nodes. Masked ones become NaN.

        Returns
        -------
        Nodes

        Examples
        --------
        >>> import hpcparticles as hp
        >>> nodes = hp.place_nodes("sphere", 0.3)
        >>> list(nodes.with_fields(height=nodes.points[:, 2]).fields)
        ['height']
        """
        added = {}
        for name, given in fields.items():
            values = added[name] = np.array(to_host(real_array(given, name)), float)
            if values.shape[:1] != (len(self.points),) or values.ndim > 2:
                raise InputError(
                    f"{name} must have a row for each of this rank's {len(self.points)} nodes, not shape {values.shape}"
                )
            values[np.ma.getmask(given)] = np.nan
        return dataclasses.replace(self, fields=self.fields | added)

    def _summary(self) -> str:
        return ", ".join([f"{self.total} in {self.points.shape[1]}D", *self.fields])

    def _table(self, comm: Communicator) -> Table:
        own = dict(zip("xyz", self.points.T)) | dict(zip(("nx", "ny", "nz"), self.normals.T))
        return joined_columns(own | {"boundary": self.boundary}, self.fields)

    def _cloud(self, comm: Communicator) -> Cloud:
        return Cloud(self._table(comm), self.box[0], np.diag(self.box[1] - self.box[0]))

    def _sketch(self, comm: Communicator) -> Sketch:
        """In space, the nodes that can be seen once the nearest quarter is cut away."""
        name, values = next(iter(self.fields.items()), ("", self.boundary))
        values = values if values.ndim == 1 else np.linalg.norm(values, axis=1)
        shown = np.ones(len(values), bool)
        if self.points.shape[1] == 3 and comm.any((self.boundary < 0).any()):
            x, y, _ = (self.points - np.mean(self.box, axis=0)).T
            shown = (x < 0) | (y > 0)
        return thinned(comm, MOST_SHAPES, points=self.points[shown], values=values[shown]) | {"name": np.array(name)}
