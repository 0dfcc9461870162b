"""The result of the pair correlation job."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from hpcparticles.data.result import Result, Table
from hpcparticles.data.storage import Whole
from hpcparticles.parallel.communicator import Communicator


@dataclass(frozen=True, repr=False)
class PairCorrelation(Result):
    """g(r) in each shell. Every rank has all of it.

    Attributes
    ----------
    edges : ndarray of shape (S + 1,)
        Shell j has the distances from `edges[j]` on, and under `edges[j + 1]`.
    values : ndarray of shape (S,)
        g(r): the pairs over the `expected` ones. It is NaN in a shell that does not fit between the walls.
    counts : ndarray of shape (S,)
        Of the ordered pairs, exactly.
    expected : ndarray of shape (S,)
        The mean that independent points would give for the `counts`, or with weights for the `sums`.
    sums : ndarray of shape (S,) or None
        Of the products of the pairs' weights, if there are any.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> pairs = hp.pair_correlation([[0.1], [0.3]], [0, 0.25, 0.5], box=1, periodic=True)
    >>> pairs.r.tolist(), pairs.values.tolist(), pairs.xi.tolist()
    ([0.125, 0.375], [2.0, 0.0], [1.0, -1.0])
    """

    kind = "pair_correlation"
    _replicated = True
    edges: Annotated[np.ndarray, Whole("edges")]
    values: Annotated[np.ndarray, Whole("values")]
    counts: Annotated[np.ndarray, Whole("counts")]
    expected: Annotated[np.ndarray, Whole("expected")]
    sums: Annotated[np.ndarray | None, Whole("sums")] = None

    @property
    def r(self) -> np.ndarray:
        """The middle of each shell."""
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)

    @property
    def xi(self) -> np.ndarray:
        """ξ(r), which is g(r) - 1."""
        return self.values - 1

    def _summary(self) -> str:
        return f"{self.counts.sum()} ordered pairs in {len(self.values)} shells up to {self.edges[-1]:.6g}"

    def _table(self, comm: Communicator) -> Table:
        frame = self.parameters.get("frame")
        columns = {
            "frame": None if frame is None else np.full(len(self.values), frame),
            "r": self.r,
            "inner": self.edges[:-1],
            "outer": self.edges[1:],
            "g": self.values,
            "xi": self.xi,
            "count": self.counts,
            "sum": self.sums,
            "expected": self.expected,
        }
        rows = slice(None if comm.rank == 0 else 0)
        return {name: column[rows] for name, column in columns.items() if column is not None}
