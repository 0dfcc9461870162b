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

from hpcparticles.backend import Array, Backend
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.jobs.stencils.operators import DAMPING, Term
from hpcparticles.spatial.points import SortedPoints

DEFAULT_DEGREE, DEFAULT_BASIS, SMOOTHER_BASIS = 2, "r3", "r5"
LARGEST_STENCIL = 2000
_DAMPING_RATE = 1.0  # the greatest, in speeds over the spacing of the nodes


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


class Solved(NamedTuple):
    weights: dict[str, Array]
    singular: Array
    roughness: Array  # of the nodes about a smooth surface, in radii of the stencil
    slopes: Array  # of that surface against the normal


class _System:
    """The kernel's `WeightProblem`."""

    def __init__(
        self,
        backend: Backend,
        sums: Mapping[str, Sequence[Term]],
        k: int,
        dims: int,
        degree: int,
        spline_power: int,
        epsilon: float = 0,
        damping: float = 0,
    ) -> None:
        self.backend, self.names, self.k, self.dims = backend, list(sums), k, dims
        self.spline_power, self.epsilon, self.damping = spline_power, epsilon, damping
        # The thesis's shape parameters for k from 17 to 101 all lie near this line.
        self.epsilon_radii = 0 if epsilon else 0.006 * (math.factorial(dims) * k) ** (2 / dims)
        powers = sorted(
            (each for each in itertools.product(range(degree + 1), repeat=dims) if sum(each) <= degree), key=sum
        )
        if not max(len(powers), 2) <= k <= LARGEST_STENCIL:
            raise InputError(
                f"weights of degree {degree} in {dims}D need k from {max(len(powers), 2)} to {LARGEST_STENCIL}, not {k}"
            )
        self.monomials, self.operator_count = len(powers), len(sums)
        self.powers = backend.asarray(np.pad(powers, ((0, 0), (0, 3 - dims))), np.int32)
        terms = [term for own in sums.values() for term in own]
        self.term_starts = backend.asarray(np.cumsum([0, *map(len, sums.values())]), np.int32)
        self.terms = backend.asarray([term.tensor_factors() for term in terms] or [np.zeros(1)], np.float64)
        self._general_terms = backend.asarray([term.general_factors() for term in terms] or [np.zeros(1)], np.float64)
        self.coefficients: Array | None = None

    def posed(self, coefficients: Array | None, general: bool) -> _System:
        other = copy.copy(self)
        other.coefficients, other.terms = coefficients, self._general_terms if general else self.terms
        return other

    def solve(self, batch: StencilBatch, normals: Array | None) -> tuple[Array, Array]:
        """The weights, of shape (operators, stencils, k), and which stencils are singular."""
        backend, k, count = self.backend, self.k, batch.count
        bundle = backend.tuning.double_lanes
        room = bundle * (k * (5 + 2 * self.operator_count + self.monomials) + k * (k + 1) // 2 + 1)
        items = -(-count // bundle)
        weights, singular = backend.xp.empty((self.operator_count, count, k)), backend.xp.empty(count, np.uint8)
        warp_room = 2 * (((3 + self.operator_count) * k + 65 * self.monomials + 33 * k) // 2 + 49)
        if batch.anchored:
            workers = backend.workers(items, 8 * room)
            general = batch, bundle, self, backend.xp.empty(workers * room), room, weights, singular
            backend.launch("stencils.solve_general_weights", items, *general, workers=workers)
        elif k <= backend.tuning.team_size and warp_room <= backend.tuning.team_doubles and not self.damping:
            backend.launch("stencils.solve_warp_weights", items, batch, normals, self, warp_room, weights, singular)
        elif room <= backend.tuning.team_doubles:
            backend.launch("stencils.solve_small_weights", items, batch, normals, self, room, weights, singular)
        else:
            workers = backend.workers(items, 8 * room)
            arguments = batch, normals, bundle, self, backend.xp.empty(workers * room), room, weights, singular
            backend.launch("stencils.solve_weights", items, *arguments, workers=workers)
        return weights, singular > 0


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
        self.backend, self.dims, self.on_surface, self.names = backend, len(metric), on_surface, list(operators)
        self.sums = {
            name: [Term.of(*pair, metric) for pair in terms.items()]
            for name, terms in operators.items()
            if name != DAMPING
        }
        highest = max(
            itertools.chain(*self.sums.values()), key=lambda term: term.order, default=Term.of("value", 1, metric)
        )
        self.order = highest.order
        self.basis = basis = basis or (SMOOTHER_BASIS if self.order > 2 else DEFAULT_BASIS)
        spline = re.fullmatch(r"r([3579]|1[13])", str(basis))
        if not spline and basis != "gaussian":
            raise InputError(f"basis must be gaussian, or an odd power from r3 to r13, not {basis!r}")
        if spline and epsilon is not None:
            raise InputError("epsilon is the shape parameter of the gaussian basis; a spline has none")
        self.spline_power, self.degree = int(spline[1]) if spline else 0, whole_number("degree", degree, 0, 16)
        self.epsilon = 0 if epsilon is None else positive_number("epsilon", epsilon)
        if self.degree < self.spline_power // 2 and self.order <= 2:
            raise InputError(f"the basis {basis} needs a degree of at least {self.spline_power // 2}")
        if spline and self.degree < max(self.order, self.spline_power // 2):
            name, least = highest.name.replace("lapl", "Lapl"), max(self.order, self.spline_power // 2)
            raise InputError(f"the {name} needs a degree of at least {least} to converge")
        if spline and self.spline_power <= self.order:
            raise InputError(
                f"the basis {basis} is not smooth enough for the {highest.name}; use {SMOOTHER_BASIS} or higher"
            )
        if on_surface and self.order > 2:
            raise InputError(f"along a surface there are derivatives to the second order, so no {highest.name}")
        self._pose(k)

    @property
    def stagnates(self) -> bool:
        """Gaussians that narrow with their stencils leave an error that only the polynomials remove."""
        return not (self.spline_power or self.epsilon) and self.degree < self.order

    def _pose(self, k: int) -> None:
        self.k, dims = k, self.dims - self.on_surface
        self._systems = (
            [_System(self.backend, self.sums, k, dims, self.degree, self.spline_power, self.epsilon)]
            if self.sums
            else []
        )
        if DAMPING in self.names:
            degree = max(each for each in range(10) if math.comb(each + dims, dims) <= max(0.75 * k, 1))
            spacing = ((2, np.pi, 4 * np.pi / 3)[dims - 1] / k) ** (1 / dims)
            self._systems.append(
                _System(self.backend, {DAMPING: []}, k, dims, degree, 0, damping=_DAMPING_RATE / spacing)
            )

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
        weights: dict[str, Array] = {}
        singular, roughness, slopes = xp.zeros(count, bool), xp.full(count, 1.0), xp.zeros(count)
        if self.dims > 1:
            surveyed = batch._replace(anchored=not self.on_surface)
            self.backend.launch("stencils.survey_stencils", count, surveyed, normals, roughness, slopes)
        for system in self._systems:
            general = self.order > 2 and not system.damping
            found, failed = system.posed(coefficients, general).solve(batch._replace(anchored=general), normals)
            if centers is not None and outlying is not None and len(outlying) and not (general or self.on_surface):
                far = batch._replace(
                    slots=slots[outlying], centers=centers[outlying], count=len(outlying), anchored=True
                )
                again, failed[outlying] = system.posed(
                    None if coefficients is None else coefficients[outlying], True
                ).solve(far, None)
                for number in range(len(found)):
                    found[number][outlying] = again[number]
            weights |= {name: found[number] for number, name in enumerate(system.names)}
            singular |= failed
        return Solved(weights, singular, roughness, slopes)
