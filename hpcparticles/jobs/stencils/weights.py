"""RBF-FD weights."""

from __future__ import annotations

import copy
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.jobs.stencils.operators import DAMPING, Term
from hpcparticles.spatial.points import SortedPoints

DEFAULT_DEGREE = 2
DEFAULT_BASIS = "r3"
SMOOTHER_BASIS = "r5"
LARGEST_STENCIL = 2000
_HEADERS = Exports("stencils")
_HIGHEST_DEGREE = 16
_HIGHEST_LOCAL_ORDER = 2  # beyond it, the general kernel takes over
# Epsilon times the stencil's radius, over (dims! k)^(2 / dims). The thesis's for k from 17 to 101 all lie near this.
_GAUSSIAN_SHAPE = 0.006
_GAUSSIAN_RETRIES = 4  # each doubles that shape parameter, for stencils that it left singular
_DAMPING_RATE = 1.0  # the greatest, in speeds over the spacing of the nodes
_DAMPING_MONOMIALS = 0.75  # for each node, at most
_HIGHEST_DAMPING_DEGREE = 9
_UNIT_BALL = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}


class StencilBatch(NamedTuple):
    points: SortedPoints
    slots: Array
    centers: Array | None
    normals: Array | None
    count: int  # type: ignore[assignment]
    k: int
    dims: int
    on_surface: bool
    anchored: bool = False

    def take(self, rows: Array) -> StencilBatch:
        centers, normals = (None if column is None else column[rows] for column in (self.centers, self.normals))
        return self._replace(slots=self.slots[rows], centers=centers, normals=normals, count=len(rows))


class Solved(NamedTuple):
    weights: dict[str, Array]
    singular: Array
    roughness: Array  # of the nodes about a smooth surface, in radii of the stencil
    slopes: Array  # of that surface against the normal


class _WeightResults(NamedTuple):
    weights: Array  # of shape (operators, stencils, k)
    singular: Array

    def put(self, rows: Array, others: _WeightResults) -> None:
        self.singular[rows] = others.singular
        for number in range(len(self.weights)):
            self.weights[number][rows] = others.weights[number]


class _SolverScratch(NamedTuple):
    memory: Array
    doubles: int
    bundle: int


class _KernelProblem(NamedTuple):
    """The kernels' `WeightProblem`."""

    powers: Array
    terms: Array | None
    term_starts: Array
    k: int
    dims: int
    monomials: int
    operator_count: int
    spline_power: int = 0
    damping: float = 0
    epsilon: float = 0
    epsilon_radii: float = 0
    coefficients: Array | None = None

    @classmethod
    def of(cls, backend: Backend, term_counts: Sequence[int], k: int, dims: int, degree: int) -> _KernelProblem:
        least_k = max(math.comb(degree + dims, dims), 2)
        if not least_k <= k <= LARGEST_STENCIL:
            raise InputError(
                f"weights of degree {degree} in {dims}D need k from {least_k} to {LARGEST_STENCIL}, not {k}"
            )
        exponents = itertools.product(range(degree + 1), repeat=dims)
        powers = sorted(((*each, 0, 0)[:3] for each in exponents if sum(each) <= degree), key=sum)
        term_starts = backend.asarray([0, *itertools.accumulate(term_counts)], np.int32)
        return cls(backend.asarray(powers, np.int32), None, term_starts, k, dims, len(powers), len(term_counts))

    def solve(self, backend: Backend, batch: StencilBatch, normals: Array | None) -> _WeightResults:
        """A batch that is `anchored` needs the general factors as `terms`."""
        tuning, xp = backend.tuning, backend.xp
        results = _WeightResults(xp.empty((self.operator_count, batch.count, self.k)), xp.empty(batch.count, np.uint8))
        sizes = self.k, self.operator_count, self.monomials
        bundle = tuning.double_lanes
        doubles = bundle * _HEADERS.solver_reals(*sizes)
        warp_doubles = _HEADERS.warp_solver_doubles(*sizes)
        fits_warp = self.k <= tuning.team_size and warp_doubles <= tuning.team_doubles and not self.damping
        items = -(-batch.count // bundle)
        if not batch.anchored and fits_warp:
            backend.launch("stencils.solve_warp_weights", items, batch, normals, self, warp_doubles, results)
        elif not batch.anchored and doubles <= tuning.team_doubles:
            backend.launch("stencils.solve_small_weights", items, batch, normals, self, doubles, results)
        else:
            kernel = "stencils.solve_general_weights" if batch.anchored else "stencils.solve_weights"
            workers = backend.workers(items, 8 * doubles)
            scratch = _SolverScratch(xp.empty(workers * doubles), doubles, bundle)
            backend.launch(kernel, items, batch, normals, self, scratch, results, workers=workers)
        return results


def _spline_power(basis: str, epsilon: float | None) -> int:
    """0 for Gaussians."""
    if basis == "gaussian":
        return 0
    spline = re.fullmatch(r"r([3579]|1[13])", str(basis))
    if not spline:
        raise InputError(f"basis must be gaussian, or an odd power from r3 to r13, not {basis!r}")
    if epsilon is not None:
        raise InputError("epsilon is the shape parameter of the gaussian basis; a spline has none")
    return int(spline[1])


class WeightProblem:
    """The checked settings of some operators, for nodes in the coordinates that the `metric` gives them."""

    def __init__(
        self,
        backend: Backend,
        operators: Mapping[str, Mapping[str, ArrayLike]],
        k: int,
        metric: np.ndarray,
        on_surface: bool,
        degree: int,
        basis: str | None,
        epsilon: float | None,
    ) -> None:
        self.backend = backend
        self.dims = len(metric)
        self.on_surface = on_surface
        self.names = list(operators)
        self.sums = {
            name: [Term.of(term, coefficient, metric) for term, coefficient in terms.items()]
            for name, terms in operators.items()
            if name != DAMPING
        }
        terms = list(itertools.chain(*self.sums.values()))
        highest = max(terms, key=lambda term: term.order, default=Term.of("value", 1, metric))
        self._is_general = highest.order > _HIGHEST_LOCAL_ORDER
        self.basis = basis or (SMOOTHER_BASIS if self._is_general else DEFAULT_BASIS)
        self.spline_power = _spline_power(self.basis, epsilon)
        self.degree = whole_number("degree", degree, 0, _HIGHEST_DEGREE)
        self.epsilon = 0 if epsilon is None else positive_number("epsilon", epsilon)
        self._require_convergence(highest)
        self._local_terms = backend.asarray([term.local_factors() for term in terms], np.float64)
        self._general_terms = backend.asarray([term.general_factors() for term in terms], np.float64)
        self._pose(k)

    def _require_convergence(self, highest: Term) -> None:
        name = highest.name.replace("laplacian", "Laplacian")
        least_for_basis = self.spline_power // 2
        if self.degree < least_for_basis and not self._is_general:
            raise InputError(f"the basis {self.basis} needs a degree of at least {least_for_basis}")
        # Splines, and Gaussians that narrow with their stencils, leave an error that only the polynomials remove.
        least = max(highest.order, least_for_basis)
        if self.degree < least and not self.epsilon:
            remedy = "" if self.spline_power else ", or a fixed epsilon"
            raise InputError(f"the {name} needs a degree of at least {least} to converge{remedy}")
        if 0 < self.spline_power <= highest.order:
            raise InputError(
                f"the basis {self.basis} is not smooth enough for the {highest.name}; use {SMOOTHER_BASIS} or higher"
            )
        if self.on_surface and self._is_general:
            raise InputError(f"along a surface there are derivatives to the second order, so no {highest.name}")

    def _pose(self, k: int) -> None:
        self.k = k
        dims = self.dims - 1 if self.on_surface else self.dims
        self._derivatives = self._pose_derivatives(dims) if self.sums else None
        self._damping = self._pose_damping(dims) if DAMPING in self.names else None

    def _pose_derivatives(self, dims: int) -> _KernelProblem:
        term_counts = [len(terms) for terms in self.sums.values()]
        posed = _KernelProblem.of(self.backend, term_counts, self.k, dims, self.degree)
        epsilon_radii = 0 if self.epsilon else _GAUSSIAN_SHAPE * (math.factorial(dims) * self.k) ** (2 / dims)
        return posed._replace(spline_power=self.spline_power, epsilon=self.epsilon, epsilon_radii=epsilon_radii)

    def _pose_damping(self, dims: int) -> _KernelProblem:
        most_monomials = max(_DAMPING_MONOMIALS * self.k, 1)
        degrees = range(_HIGHEST_DAMPING_DEGREE + 1)
        degree = max(each for each in degrees if math.comb(each + dims, dims) <= most_monomials)
        spacing = (_UNIT_BALL[dims] / self.k) ** (1 / dims)  # in radii of the stencil
        return _KernelProblem.of(self.backend, [0], self.k, dims, degree)._replace(damping=_DAMPING_RATE / spacing)

    def with_k(self, k: int) -> WeightProblem:
        other = copy.copy(self)
        other._pose(k)
        return other

    def solve(
        self,
        points: SortedPoints,
        slots: Array,
        centers: Array | None,
        normals: Array | None,
        coefficients: Array | None = None,
        outlying: Array | None = None,
    ) -> Solved:
        """`outlying` are the rows whose centers lie well outside their nodes."""
        xp, count = self.backend.xp, len(slots)
        batch = StencilBatch(points, slots, centers, normals, count, self.k, self.dims, self.on_surface)
        normals = xp.empty((count, 3)) if self.on_surface else None
        roughness = xp.full(count, _HEADERS.FULL_ROUGHNESS)
        slopes = xp.zeros(count)
        if self.dims > 1:
            surveyed = batch._replace(anchored=not self.on_surface)
            self.backend.launch("stencils.survey_stencils", count, surveyed, normals, roughness, slopes)
        weights = {}
        singular = xp.zeros(count, bool)
        if self._derivatives:
            found = self._solve_derivatives(self._derivatives, batch, normals, coefficients, outlying)
            if not self.spline_power and not self.epsilon:
                self._sharpen(self._derivatives, found, batch, normals, coefficients)
            weights = {name: found.weights[number] for number, name in enumerate(self.sums)}
            singular = found.singular > 0
        if self._damping:
            weights[DAMPING] = self._damping.solve(self.backend, batch, normals).weights[0]
        return Solved(weights, singular, roughness, slopes)

    def _sharpen(
        self,
        posed: _KernelProblem,
        found: _WeightResults,
        batch: StencilBatch,
        normals: Array | None,
        coefficients: Array | None,
    ) -> None:
        """Solves again, with narrower Gaussians, where uneven nodes made flat ones singular."""
        for _ in range(_GAUSSIAN_RETRIES):
            rows = self.backend.xp.flatnonzero(found.singular)
            if not len(rows):
                return
            posed = posed._replace(epsilon_radii=2 * posed.epsilon_radii)
            own_normals, own_coefficients = (None if each is None else each[rows] for each in (normals, coefficients))
            found.put(rows, self._solve_derivatives(posed, batch.take(rows), own_normals, own_coefficients, None))

    def _solve_derivatives(
        self,
        posed: _KernelProblem,
        batch: StencilBatch,
        normals: Array | None,
        coefficients: Array | None,
        outlying: Array | None,
    ) -> _WeightResults:
        general = posed._replace(terms=self._general_terms, coefficients=coefficients)
        if self._is_general:
            return general.solve(self.backend, batch._replace(anchored=True), None)
        found = general._replace(terms=self._local_terms).solve(self.backend, batch, normals)
        if batch.centers is None or outlying is None or not len(outlying) or self.on_surface:
            return found
        # About a center outside the nodes the polynomials are nearly dependent, so those rows are solved again.
        far = batch.take(outlying)._replace(anchored=True)
        if coefficients is not None:
            general = general._replace(coefficients=coefficients[outlying])
        found.put(outlying, general.solve(self.backend, far, None))
        return found
