"""The result of the stencils job."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.errors import one_of
from hpcparticles.hints import Corners
from hpcparticles.result import Result

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


@dataclass(frozen=True, repr=False)
class Stencils(Result):
    """The rows from `start` on, in the new numbering, of `total`.

    `permutation` gives each one's input row, and `ids` its id, if the input had ids.
    """

    kind = "stencils"
    points: Array
    indices: Array
    distances: Array | None
    permutation: Array
    operators: dict[str, Array]
    start: int
    total: int
    box: Corners
    bandwidth: tuple[int, int] | None  # before and after the ordering, if asked for
    ids: Array | None = None

    def matrix(self, operator: str) -> csr_matrix:
        """This rank's rows of an operator, as a SciPy CSR matrix."""
        from scipy.sparse import csr_matrix

        weights = to_host(self.operators[one_of("operator", operator, self.operators)])
        count, k = weights.shape
        parts = weights.ravel(), to_host(self.indices).ravel(), np.arange(count + 1) * k
        return csr_matrix(parts, (count, self.total), copy=True)

    def _summary(self) -> str:
        return ", ".join([f"{self.total} of {self.indices.shape[1]} nodes", *self.operators])
