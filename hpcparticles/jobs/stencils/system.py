"""One linear system from the equations of the interior, the boundary and the ghost nodes."""

from __future__ import annotations

import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.conversion import as_length, without_unit
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.stencils.operators import named_sums
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.jobs.stencils.run import build_stencils
from hpcparticles.jobs.stencils.surface import SurfaceLike
from hpcparticles.jobs.stencils.weights import DEFAULT_DEGREE
from hpcparticles.parallel.communicator import Communicator

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix
    from scipy.sparse.linalg import LinearOperator

_NAME = "system"


class Equations(NamedTuple):
    """`operator` u = `values`, for the nodes that the mask `rows` picks among this rank's.

    The operator is a name or a dict of derivatives. Its coefficients, the `values` and the points `at` have an entry
    for each of those nodes. They hold at the nodes themselves unless `at` is given, as a ghost's holds on the boundary.
    """

    rows: ArrayLike
    operator: str | Mapping[str, ArrayLike]
    values: ArrayLike = 0.0
    at: ArrayLike | None = None


@dataclass(frozen=True)
class System:
    """This rank's rows of A u = `rhs`, in the order of its nodes. Each row is scaled to a greatest weight of 1."""

    stencils: Stencils
    rhs: np.ndarray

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


def _merged(
    equations: Sequence[Equations], nodes: np.ndarray, units: Units
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """For each node: where its equation holds, its coefficient of each derivative, and its right side."""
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
    return at, terms, rhs


def _scaled(stencils: Stencils, rhs: np.ndarray) -> System:
    """Divides each row, in place, by its greatest weight."""
    weights = stencils.operators[_NAME]
    scales = weights[np.arange(len(weights)), np.abs(weights).argmax(axis=1)]
    is_usable = (scales != 0) & np.isfinite(rhs)
    if not is_usable.all():
        raise InputError(f"the equation of node {is_usable.argmin()} is empty, or its value is not finite")
    weights /= scales[:, None]
    return System(stencils, rhs / scales)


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
        at, terms, rhs = _merged(equations, positions, particle_input.units)
        stencils = build_stencils(
            dataclasses.replace(particle_input.particles, positions=positions),
            k,
            at=at,
            operators={_NAME: terms},
            degree=degree,
            basis=basis,
            epsilon=epsilon,
            metric=metric,
            surface=surface,
            box=box,
            periodic=periodic,
            distances=False,
            comm=comm,
            backend=backend,
            threads=threads,
            blocks=blocks,
        )
        if stencils.total != ranks.sum(len(at)):
            raise InputError("some nodes lie outside the box, so the system would not be square")
        return _scaled(stencils, rhs)
