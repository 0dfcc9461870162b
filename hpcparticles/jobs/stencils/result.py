"""The result of the stencils job."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, to_host
from hpcparticles.data.result import Cloud, Result, Sketch
from hpcparticles.data.storage import CORNERS, Attribute, Derived, OfRanks, Rows, as_tuple
from hpcparticles.data.types import Corners
from hpcparticles.errors import InputError, one_of, optional_module
from hpcparticles.jobs.stencils.product import Product
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.summaries import thinned

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix
    from scipy.sparse.linalg import LinearOperator

_SKETCHED_ROWS = 50_000


@dataclass(frozen=True, repr=False)
class Stencils(Result):
    """This rank's rows of the stencils and their weights, in the new numbering.

    With `at`, the rows of `indices`, `distances` and the `operators` are those of this rank's `at`, and `points` are
    still the nodes.

    Attributes
    ----------
    points : array of shape (N, d)
        The nodes.
    indices : array of int, of shape (N, k)
        The nodes of each stencil, by distance.
    distances : array of shape (N, k), or None
    operators : dict of str to array of shape (N, k)
        The weights of each operator, by name.
    permutation : array of int, of shape (N,)
        Each node's input row.
    ids : array of shape (N,), or None
        Each node's id, if the input had ids.
    at : array of shape (M, d), or None
        The points for which rows were made, if those are not the nodes.
    start, total : int
        This rank's first node, and the nodes of all ranks.
    box : pair of ndarray
        The lower and the upper corner of the box.
    bandwidth : pair of int, or None
        Before and after the ordering, if it was asked for.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> stencils = hp.build_stencils([[0.0], [1.0], [2.0], [3.0]], 3, operators=["dxx"])
    >>> stencils.indices[1].tolist(), stencils.operators["dxx"][1].round(6).tolist()
    ([1, 0, 2], [-2.0, 1.0, 1.0])
    """

    kind = "stencils"
    points: Annotated[Array, Rows("points")]
    indices: Annotated[Array, Rows("indices")]
    distances: Annotated[Array | None, Rows("distances")]
    permutation: Annotated[Array, Rows("permutation")]
    operators: Annotated[dict[str, Array], Rows("operators/*")]
    start: Annotated[int, Derived("start", "points")]
    total: Annotated[int, Derived("length", "points")]
    box: Annotated[Corners, CORNERS]
    bandwidth: Annotated[tuple[int, int] | None, Attribute(restore=as_tuple)]
    ids: Annotated[Array | None, Rows("ids")] = None
    at: Annotated[Array | None, Rows("at")] = None
    _product: Annotated[Product, OfRanks(Product)] = field(default_factory=Product, compare=False, kw_only=True)

    def apply(self, operator: str, values: ArrayLike) -> Array:
        """The operator on values at this rank's `points`. Every rank must call it.

        Parameters
        ----------
        operator : str
            One of the `operators`.
        values : array of shape (N,) or (N, …)
            Real or complex. A masked value makes NaN of each row whose stencil holds it, and a rank that gives a mask
            gets those rows masked.

        Returns
        -------
        array
            With one row for each of this rank's stencils.

        Examples
        --------
        >>> import hpcparticles as hp
        >>> stencils = hp.build_stencils([[0.0], [1.0], [3.0]], 3, operators=["dxx"])
        >>> stencils.apply("dxx", [0, 1, 9]).round(9).tolist()
        [2.0, 2.0, 2.0]
        """
        if self._product.comm.size != self.ranks:
            raise InputError(f"these stencils are one part of {self.ranks}, apart from their ranks; save and load them")
        weights = self.operators[one_of("operator", operator, self.operators)]
        return self._product(operator, weights, self.indices, len(self.points), values)

    def csr(self, operator: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This rank's rows as PETSc takes them: row starts, global columns in rising order, and weights."""
        matrix = self.matrix(operator)
        matrix.sort_indices()
        return matrix.indptr, matrix.indices, matrix.data

    def matrix(self, operator: str) -> csr_matrix:
        """This rank's rows of an operator, as a SciPy CSR matrix."""
        from scipy.sparse import csr_matrix

        weights = to_host(self.operators[one_of("operator", operator, self.operators)])
        count, k = weights.shape
        parts = weights.ravel(), to_host(self.indices).ravel(), np.arange(count + 1) * k
        return csr_matrix(parts, (count, self.total), copy=True)

    def linear_operator(self, operator: str) -> LinearOperator:
        """For SciPy's iterative solvers, in one process."""
        from hpcparticles.jobs.stencils.linear_operator import StencilOperator

        if self.ranks > 1:
            raise InputError("SciPy's solvers work in one process; across ranks, use petsc")
        shape = (len(self.operators[one_of("operator", operator, self.operators)]), self.total)
        transposed = functools.cache(lambda: self.matrix(operator).T)
        return StencilOperator(shape, functools.partial(self.apply, operator), lambda values: transposed() @ values)

    def petsc(self, operator: str) -> Any:  # noqa: ANN401 - petsc4py is optional
        """An assembled `PETSc.Mat` on the ranks of the job. Its vectors are split as the nodes are."""
        petsc = optional_module("petsc4py.PETSc", "petsc", "a PETSc matrix")
        comm = self._product.comm
        starts, columns, weights = self.csr(operator)
        if max(self.total, comm.max(len(columns))) > np.iinfo(petsc.IntType).max:
            raise InputError("the matrix is too large for a PETSc with 32-bit indices")
        sizes = (len(starts) - 1, comm.sum(len(starts) - 1)), (len(self.points), self.total)
        rows = starts.astype(petsc.IntType), columns.astype(petsc.IntType), weights
        matrix = petsc.Mat().createAIJ(sizes, csr=rows, comm=comm.mpi or petsc.COMM_SELF)
        matrix.assemble()
        return matrix

    def _summary(self) -> str:
        return ", ".join([f"{self.total} of {self.indices.shape[1]} nodes", *self.operators])

    def _cloud(self, comm: Communicator) -> Cloud:
        rows = to_host(self.permutation)
        table = dict(zip("xyz", to_host(self.points).T)) | {"id": rows if self.ids is None else to_host(self.ids)}
        table |= {"row": self.start + np.arange(len(rows)), "input_row": rows}
        if self.distances is not None and self.at is None:
            table["radius"] = to_host(self.distances[:, -1])
        origin, edges = self.box[0], np.diag(self.box[1] - self.box[0])
        if tilted := self.domain and self.domain._tilted:
            origin, edges = tilted.origin, tilted.edges
        return Cloud(table, origin, edges, self.parameters.get("periodic", False))

    def _sketch(self, comm: Communicator) -> Sketch:
        centers = self.points if self.at is None else self.at
        rows = thinned(comm, _SKETCHED_ROWS, indices=self.indices, points=centers)
        return rows | {"count": np.array(comm.sum(len(centers)))}
