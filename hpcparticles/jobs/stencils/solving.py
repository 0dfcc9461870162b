"""Solves a system: with PETSc on all ranks, or with SciPy on the first."""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
from typing import TYPE_CHECKING, Literal, NoReturn, get_args

import numpy as np

from hpcparticles.backend.threads import interruptibly
from hpcparticles.errors import InputError, optional_module
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.memory.plan import require_memory
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import fetch_rows

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

Solver = Literal["auto", "scipy", "petsc"]
SOLVERS = get_args(Solver)
# By dimensions: the most unknowns that are factored at once. A factor's fill grows fastest in space.
_MOST_FACTORED = {1: np.inf, 2: 100_000, 3: 3000}
_FACTOR_BYTES = 12 * 2  # for an entry and its index, and as much again while the factors grow
_FILL = {1: (0, 2), 2: (1 / 4, 1.5), 3: (1 / 2, 0.5)}  # entries of the factors: N^power × factor × those of the matrix
_ROUNDING = 1e-14  # of the solution's norm: what is left of a residual, since each row's greatest weight is 1
_WORST_RESIDUAL = 1e-5  # relative; if rounding leaves more, the matrix is as good as singular
_WORST_CORRECTION = 0.01  # of the solution, by a step of refinement; with more, rounding has chosen the solution
_MULTIGRID = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}  # hypre's advice for 3D
_PREFIX = "hpcparticles_"  # of PETSc's options
_RESTART = 100
_LEAST_DIAGONAL = 0.1  # of a row's greatest weight


class NotConverged(InputError, RuntimeError):
    """A solver did not reach its tolerance."""


class LinearSolver:
    def __init__(self, stencils: Stencils, name: str, rhs: np.ndarray, tolerance: float, iterations: int) -> None:
        self._stencils, self._name, self._rhs = stencils, name, rhs
        self._tolerance, self._iterations = tolerance, iterations
        self._comm = stencils._product.comm
        self._dims = stencils.points.shape[1] - (stencils.parameters.get("surface") is not None)

    def _norm(self, values: np.ndarray) -> float:
        return float(self._comm.sum(float(values @ values)) ** 0.5)

    def _has_petsc(self) -> bool:
        return not self._comm.any(importlib.util.find_spec("petsc4py") is None)

    def solve(self, solver: Solver) -> np.ndarray:
        """Each method that suits is tried in turn, and judged by its true residual."""
        size = self._norm(self._rhs)
        if (
            self._norm(self._stencils.apply(self._name, np.ones(len(self._rhs))))
            < 100 * _ROUNDING * self._stencils.total**0.5
        ):
            _refuse_constant("")
        is_large = self._stencils.total > _MOST_FACTORED[self._dims]
        methods = [self._by_iteration] if is_large and self._dims == 3 else []
        methods.append(self._by_factors)
        if solver == "petsc":
            methods = [self._by_petsc]
        elif solver == "auto" and (is_large or self._comm.size > 1) and self._has_petsc():
            methods.insert(0, self._by_petsc)
        least = np.inf
        for method in methods:
            if least < np.inf and method == self._by_factors and self._stencils.total > 10 * _MOST_FACTORED[self._dims]:
                break
            solution = method()
            with np.errstate(all="ignore"):
                residual = self._norm(self._stencils.apply(self._name, solution) - self._rhs)
                rounding = min(_ROUNDING * self._norm(solution), _WORST_RESIDUAL * size)
            if residual <= self._tolerance * size + rounding:
                return solution
            least = min(least, np.nan_to_num(residual / size, nan=1))
        raise NotConverged(
            f"the solution has not converged: its relative residual is {least:.2g}, and `tolerance` is "
            f"{self._tolerance:.2g}; raise `max_iterations`, or see that the equations have one solution"
        )

    def _by_petsc(self) -> np.ndarray:
        """GMRES, preconditioned from the right by algebraic multigrid."""
        petsc = optional_module("petsc4py.PETSc", "petsc", "the solver petsc")
        matrix = self._stencils.petsc(self._name)
        solution, rhs = matrix.createVecs()
        rhs.setArray(self._rhs)
        krylov = petsc.KSP().create(matrix.comm)
        krylov.setOptionsPrefix(_PREFIX)
        krylov.setOperators(matrix)
        krylov.setType("gmres")
        krylov.setGMRESRestart(_RESTART)
        krylov.setPCSide(petsc.PC.Side.RIGHT)
        krylov.getPC().setType("hypre" if petsc.Sys.hasExternalPackage("hypre") else "gamg")
        krylov.setTolerances(rtol=self._tolerance / 2, max_it=self._iterations)
        options = petsc.Options(f"{_PREFIX}pc_hypre_boomeramg_")
        with contextlib.ExitStack() as cleanup:
            for each in (matrix, solution, rhs, krylov):
                cleanup.callback(each.destroy)
            for name, value in _MULTIGRID.items():
                if name not in options:
                    options[name] = value
                    cleanup.callback(options.delValue, name)
            krylov.setFromOptions()
            krylov.solve(rhs, solution)
            return np.array(solution.getArray().real, float)

    def _on_first_rank(self, factors: bool) -> np.ndarray:
        from scipy.sparse import csr_matrix

        stencils, comm = self._stencils, self._comm
        driver, total, k = Driver(comm.mpi, "cpu"), stencils.total, stencils.indices.shape[1]
        power, factor = _FILL[self._dims] if factors else (0, 1)
        size = _FACTOR_BYTES * total * k * max(factor * total**power, 2) * comm.size / comm.tasks_on_node()
        require_memory(driver, size, f"SciPy's solver for {total} unknowns", "install petsc4py, or use fewer nodes")
        weights, columns, rhs = map(comm.gather_rows, (stencils.operators[self._name], stencils.indices, self._rhs))
        solution = np.empty(0)
        if comm.rank == 0:
            matrix = csr_matrix((weights.ravel(), columns.ravel(), np.arange(total + 1) * k), (total, total), copy=True)
            matrix.data[abs(matrix.data) < _ROUNDING] = 0
            matrix.eliminate_zeros()
            if len(free := _floating(matrix)):
                _refuse_constant(f" in a part of {len(free)} unknowns, the first in row {free[0]}")
            if factors:  # SuperLU must free its factors on the thread that made them
                solution = interruptibly(lambda: _factored(matrix, rhs), int(size) // _FACTOR_BYTES)
            else:
                solution = _iterated(matrix, rhs, self._tolerance, self._iterations)
        own = stencils.start + np.arange(len(self._rhs))
        return fetch_rows(driver, own, comm.bounds(len(solution)), solution)

    def _by_factors(self) -> np.ndarray:
        return self._on_first_rank(factors=True)

    def _by_iteration(self) -> np.ndarray:
        return self._on_first_rank(factors=False)


def _refuse_constant(where: str) -> NoReturn:
    raise InputError(f"any constant can be added to the solution{where}; give the value at one node at least")


def _floating(matrix: csr_matrix) -> np.ndarray:
    """The rows of a part that no stencil joins to the rest, and whose equations all leave a constant free."""
    from scipy.sparse.csgraph import connected_components

    parts = connected_components(matrix, directed=False)[1]
    squares = np.bincount(parts, (matrix @ np.ones(len(parts))) ** 2) / np.bincount(parts)
    return np.flatnonzero(np.isin(parts, np.flatnonzero(squares < (100 * _ROUNDING) ** 2)[:1]))


def _factored(matrix: csr_matrix, rhs: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc())
    except RuntimeError:  # it is exactly singular
        return np.zeros(len(rhs))
    solution = factors.solve(rhs)
    correction = factors.solve(rhs - matrix @ solution)
    if abs(correction).max() > _WORST_CORRECTION * abs(solution).max():
        return np.zeros(len(rhs))
    return solution + correction


def _iterated(matrix: csr_matrix, rhs: np.ndarray, tolerance: float, iterations: int) -> np.ndarray:
    """BiCGStab, with each row divided by its diagonal."""
    from scipy.sparse import diags
    from scipy.sparse.linalg import bicgstab

    diagonal = matrix.diagonal()
    scale = np.linalg.norm(rhs) or 1.0
    preconditioner = diags(np.copysign(1 / np.maximum(abs(diagonal), _LEAST_DIAGONAL), diagonal))
    no_relative = {"rtol" if "rtol" in inspect.signature(bicgstab).parameters else "tol": 0}  # renamed in SciPy 1.12
    with np.errstate(all="ignore"):
        return (
            scale
            * bicgstab(matrix, rhs / scale, M=preconditioner, atol=tolerance / 2, maxiter=iterations, **no_relative)[0]
        )
