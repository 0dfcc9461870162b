"""One linear system from the equations of the interior, the boundary and the ghost nodes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.conversion import as_length, without_unit
from hpcparticles.data.particles import Particles, PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, one_of, positive_number, whole_number
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.nodes.request import DomainLike
from hpcparticles.jobs.nodes.result import Nodes
from hpcparticles.jobs.nodes.shape import padded
from hpcparticles.jobs.stencils.choice import Sight
from hpcparticles.jobs.stencils.ghost_nodes import Rows, with_ghosts
from hpcparticles.jobs.stencils.operators import named_sums
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.jobs.stencils.run import build_stencils
from hpcparticles.jobs.stencils.solving import SOLVERS, LinearSolver, Solver
from hpcparticles.jobs.stencils.surface import SurfaceLike
from hpcparticles.jobs.stencils.weights import DEFAULT_DEGREE
from hpcparticles.parallel.agreement import require_agreement
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix
    from scipy.sparse.linalg import LinearOperator

_NAME = "system"


class Equations(NamedTuple):
    """`operator` u = `values`, for some of this rank's N nodes.

    Parameters
    ----------
    rows : array_like of bool, of shape (N,)
        The mask that picks M nodes.
    operator : str, or dict of str to array_like
        A name, or derivatives with their coefficients. A coefficient is a number, or has the shape (M,).
    values : float or array_like of shape (M,), default 0
        The right side.
    at : array_like of shape (M, d), optional
        Where the equations hold, as a ghost's holds on the boundary. By default at the nodes themselves.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> nodes = np.linspace(0, 1, 5)[:, None]
    >>> is_end = np.array([True, False, False, False, True])
    >>> equations = [hp.Equations(~is_end, "dxx", 2), hp.Equations(is_end, "value", [0, 1])]
    >>> hp.assemble(nodes, 3, equations).matrix().shape
    (5, 5)
    """

    rows: ArrayLike
    operator: str | Mapping[str, ArrayLike]
    values: ArrayLike = 0.0
    at: ArrayLike | None = None


@dataclass(frozen=True)
class System:
    """This rank's rows of A u = `rhs`, in the order of its nodes. Each row is scaled to a greatest weight of 1.

    Attributes
    ----------
    stencils : Stencils
        The columns and the weights of A.
    rhs : ndarray of shape (N + G,)
        The right side.
    ghosts : ndarray of shape (G, d)
        The ghost nodes that `assemble` added. Their rows and unknowns follow those of this rank's nodes.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> nodes = np.linspace(0, 1, 5)[:, None]
    >>> is_end = np.array([True, False, False, False, True])
    >>> system = hp.assemble(nodes, 3, [hp.Equations(~is_end, "dxx", 2), hp.Equations(is_end, "value", [0, 1])])
    >>> np.allclose(system.matrix() @ nodes[:, 0] ** 2, system.rhs)
    True
    """

    stencils: Stencils
    rhs: np.ndarray
    ghosts: np.ndarray

    def solve(self, *, tolerance: float = 1e-10, max_iterations: int = 2000, solver: Solver = "auto") -> np.ndarray:
        """The solution. Every rank must call it.

        Parameters
        ----------
        tolerance : float, default 1e-10
            The greatest norm of the residual, over that of `rhs`.
        max_iterations : int, default 2000
            Of an iterative method.
        solver : {"auto", "scipy", "petsc"}
            "auto" takes PETSc if petsc4py is installed and the system is large or distributed. SciPy works on rank 0.

        Returns
        -------
        ndarray of shape (N,)
            The values at this rank's nodes, in their order, without the ghosts.

        Raises
        ------
        InputError
            If it has not converged, or if the equations leave a constant free.

        Examples
        --------
        >>> import hpcparticles as hp
        >>> nodes = hp.place_nodes([[(0, 0), (1, 0), (0, 1)]], 0.1)
        >>> wall = nodes.boundary == 0
        >>> system = hp.assemble(nodes, 12, [hp.Equations(~wall, "laplacian"), hp.Equations(wall, "value", 7)])
        >>> float(system.solve().min().round(6))
        7.0
        """
        comm = self.stencils._product.comm
        with comm.guard():
            require_agreement(comm, {"tolerance": tolerance, "max_iterations": max_iterations, "solver": solver})
            limits = positive_number("tolerance", tolerance), whole_number("max_iterations", max_iterations, 1, 1 << 30)
            solution = LinearSolver(self.stencils, _NAME, self.rhs, *limits).solve(one_of("solver", solver, SOLVERS))
        return solution[: len(solution) - len(self.ghosts)]

    def matrix(self) -> csr_matrix:
        """This rank's rows of A, for SciPy."""
        return self.stencils.matrix(_NAME)

    def linear_operator(self) -> LinearOperator:
        """A, for SciPy's iterative solvers, in one process."""
        return self.stencils.linear_operator(_NAME)

    def petsc(self) -> tuple[Any, Any]:
        """A and the right side, as a `PETSc.Mat` and a `PETSc.Vec`."""
        matrix = self.stencils.petsc(_NAME)
        rhs = matrix.createVecLeft()
        rhs.setArray(self.rhs)
        return matrix, rhs


def _store(target: np.ndarray, rows: np.ndarray, given: ArrayLike, what: str) -> None:
    values = to_host(real_array(given, what))
    shape = (int(rows.sum()), *target.shape[1:])
    if values.shape != shape and (values.ndim or target.ndim > 1):
        raise InputError(f"{what} must have shape {shape}, for the nodes that its rows pick, not {values.shape}")
    target[rows] = values


def _merged(equations: Sequence[Equations], nodes: np.ndarray, units: Units) -> Rows:
    at = nodes.copy()
    terms = defaultdict[str, np.ndarray](lambda: np.zeros(len(nodes)))
    rhs = np.zeros(len(nodes))
    uses = np.zeros(len(nodes), int)
    for number, each in enumerate(equations):
        label = f"equations {number}"
        rows = to_host(without_unit(each.rows, f"the rows of {label}"))
        if rows.shape != uses.shape or rows.dtype != bool:
            raise InputError(f"the rows of {label} must be True or False for each of the {len(nodes)} nodes")
        uses += rows
        _store(rhs, rows, each.values, f"the values of {label}")
        if each.at is not None:
            places = real_array(as_length(each.at, units, f"at of {label}"), f"at of {label}")
            if places.ndim == nodes.shape[1] == 1:
                places = places[:, None]
            _store(at, rows, places, f"at of {label}")
        for name, coefficient in named_sums({_NAME: each.operator})[_NAME].items():
            _store(terms[name], rows, coefficient, f"the coefficient of {name} in {label}")
    if (uses != 1).any():
        node = (uses != 1).argmax()
        raise InputError(f"each node needs one equation, and node {node} has {uses[node]}")
    return Rows(nodes, at, terms, rhs)


def _scaled(stencils: Stencils, rhs: np.ndarray, ghosts: np.ndarray) -> System:
    """Divides each row, in place, by its greatest weight."""
    weights = stencils.operators[_NAME]
    scales = weights[np.arange(len(weights)), np.abs(weights).argmax(axis=1)]
    is_usable = (scales != 0) & np.isfinite(rhs)
    if not is_usable.all():
        raise InputError(f"the equation of node {is_usable.argmin()} is empty, or its value is not finite")
    weights /= scales[:, None]
    return System(stencils, rhs / scales, ghosts)


def assemble(
    nodes: PointsLike,
    k: int,
    equations: Sequence[Equations],
    *,
    degree: int = DEFAULT_DEGREE,
    basis: str | None = None,
    epsilon: float | None = None,
    metric: ArrayLike | None = None,
    surface: SurfaceLike | None = None,
    domain: DomainLike | None = None,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> System:
    """The square system in which each node has one of the `equations`.

    Parameters
    ----------
    nodes, k, degree, basis, epsilon, metric, surface, box, periodic, comm, backend, threads, blocks
        As for `build_stencils`.
    equations : sequence of Equations
        Their masks pick each node once.
    domain : rings, (vertices, triangles), path or function, optional
        As for `place_nodes`. Stencils stay within it. Given that, or `Nodes`, each Neumann or Robin condition of a
        second-order PDE gets a ghost node.

    Returns
    -------
    System
        This rank's rows of the matrix and of the right side.

    Raises
    ------
    InputError
        If a node has no equation or several, and for all that `build_stencils` refuses.

    Examples
    --------
    A rod whose ends are held at 0 and 1 has a linear temperature.

    >>> import numpy as np
    >>> from scipy.sparse.linalg import spsolve
    >>> import hpcparticles as hp
    >>> x = np.linspace(0, 1, 21)
    >>> ends = (x == 0) | (x == 1)
    >>> system = hp.assemble(x[:, None], 5, [hp.Equations(~ends, "laplacian"), hp.Equations(ends, "value", x[ends])])
    >>> np.allclose(spsolve(system.matrix().tocsc(), system.rhs), x)
    True
    """
    ranks = Communicator.of(comm)
    with ranks.guard():
        particle_input = ParticleInput.of(ranks, nodes, [1, 2, 3], name="nodes").loaded()
        positions = np.array(to_host(particle_input.particles.positions), float)
        rows = _merged(equations, positions, particle_input.units)
        shared: dict[str, Any] = {"metric": metric, "box": box, "periodic": periodic, "comm": comm}
        shared |= {"backend": backend, "threads": threads, "blocks": blocks}

        def placed(points: np.ndarray) -> Particles:
            given = particle_input.particles
            names = "box", "lattice", "origin", "periodic", "units"
            return Particles(points, **{name: getattr(given, name) for name in names})

        sight = None
        if domain is not None:
            extent = Box(ranks.min(positions.min(0, initial=np.inf)), ranks.max(positions.max(0, initial=-np.inf)))
            sight = Sight.of(Driver(comm, "cpu", threads), domain, extent)

        def extrapolation(known: np.ndarray, at: np.ndarray) -> Stencils:
            """One degree less leaves an error below that of the second derivatives."""
            lower = max(whole_number("degree", degree, 0) - 1, 1)
            size = min(k, ranks.sum(len(known)))
            return build_stencils(placed(known), size, at=at, operators=["value"], degree=lower, domain=sight, **shared)

        normals = nodes.normals if isinstance(nodes, Nodes) else None
        outline = sight.shape if sight else normals
        if outline is not None and surface is None:
            rows = with_ghosts(ranks, rows, outline, extrapolation)
        count = len(positions)
        if sight:
            ghost_rows = ranks.bounds(len(rows.at))[ranks.rank] + np.arange(count, len(rows.at))
            sight = Sight(sight.shape, ranks.concatenate(ghost_rows), ranks.concatenate(padded(rows.at[count:])))
        stencils = build_stencils(
            placed(rows.nodes),
            k,
            at=rows.at,
            operators={_NAME: rows.terms},
            degree=degree,
            basis=basis,
            epsilon=epsilon,
            surface=surface,
            domain=sight,
            distances=False,
            **shared,
        )
        if stencils.total != ranks.sum(len(rows.at)):
            which = "nodes or their ghosts" if ranks.any(len(rows.at) > count) else "nodes"
            raise InputError(f"some {which} lie outside the box, so the system would not be square")
        return _scaled(stencils, rows.rhs, rows.nodes[count:])
