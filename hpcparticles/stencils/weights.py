"""RBF-FD weights."""

from __future__ import annotations

import copy
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.errors import InputError, one_of, positive_number, whole_number
from hpcparticles.spatial.points import SortedPoints

DAMPING = "hyperviscosity"
OPERATORS = ("dx", "dy", "dz", "laplacian", "dxx", "dxy", "dxz", "dyy", "dyz", "dzz", "value", DAMPING)
DEFAULT_DEGREE, DEFAULT_BASIS = 2, "r3"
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


class Solved(NamedTuple):
    weights: dict[str, Array]
    singular: Array
    roughness: Array  # of the nodes about a smooth surface, in radii of the stencil
    slopes: Array  # of that surface against the normal


def _factors(name: str) -> np.ndarray:
    """Of the value, the gradient and the Hessian."""
    axes = [np.eye(3)["xyz".index(axis)] for axis in name[1:]] if name[0] == "d" else []
    hessian = np.outer(*axes) if len(axes) == 2 else np.eye(3) * (name == "laplacian")
    return np.r_[name == "value", axes[0] if len(axes) == 1 else np.zeros(3), (hessian + hessian.T).ravel() / 2]


class _System:
    """The kernel's `WeightProblem`."""

    def __init__(
        self,
        backend: Backend,
        names: list[str],
        k: int,
        dims: int,
        degree: int,
        spline_power: int,
        epsilon: float = 0,
        damping: float = 0,
    ) -> None:
        self.backend, self.names, self.k, self.dims = backend, names, k, dims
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
        self.monomials, self.operator_count = len(powers), len(names)
        self.powers = backend.asarray(np.pad(powers, ((0, 0), (0, 3 - dims))), np.int32)
        self.operators = backend.asarray([_factors(name) for name in names], np.float64)

    def solve(self, batch: StencilBatch, normals: Array | None) -> tuple[Array, Array]:
        """The weights, of shape (operators, stencils, k), and which stencils are singular."""
        backend, k, count = self.backend, self.k, batch.count
        bundle = backend.tuning.double_lanes
        room = bundle * (k * (5 + 2 * self.operator_count + self.monomials) + k * (k + 1) // 2 + 1)
        items = -(-count // bundle)
        weights, singular = backend.xp.empty((self.operator_count, count, k)), backend.xp.empty(count, np.uint8)
        warp_room = 2 * (((3 + self.operator_count) * k + 65 * self.monomials + 33 * k) // 2 + 49)
        if k <= backend.tuning.team_size and warp_room <= backend.tuning.team_doubles and not self.damping:
            backend.launch("stencils.solve_warp_weights", items, batch, normals, self, warp_room, weights, singular)
        elif room <= backend.tuning.team_doubles:
            backend.launch("stencils.solve_small_weights", items, batch, normals, self, room, weights, singular)
        else:
            workers = backend.workers(items, 8 * room)
            arguments = batch, normals, bundle, self, backend.xp.empty(workers * room), room, weights, singular
            backend.launch("stencils.solve_weights", items, *arguments, workers=workers)
        return weights, singular > 0


class WeightProblem:
    """The checked settings of some operators, for nodes in `dims` dimensions."""

    def __init__(
        self,
        backend: Backend,
        names: Sequence[str],
        k: int,
        dims: int,
        on_surface: bool,
        degree: int,
        basis: str,
        epsilon: float | None,
    ) -> None:
        self.backend, self.dims, self.on_surface = backend, dims, on_surface
        self.names = list(dict.fromkeys(one_of("operator", name, OPERATORS) for name in names))
        spline = re.fullmatch(r"r([3579]|1[13])", str(basis))
        if not spline and basis != "gaussian":
            raise InputError(f"basis must be gaussian, or an odd power from r3 to r13, not {basis!r}")
        if spline and epsilon is not None:
            raise InputError("epsilon is the shape parameter of the gaussian basis; a spline has none")
        self.spline_power, self.degree = int(spline[1]) if spline else 0, whole_number("degree", degree, 0, 16)
        self.epsilon = 0 if epsilon is None else positive_number("epsilon", epsilon)
        if self.degree < self.spline_power // 2:
            raise InputError(f"the basis {basis} needs a degree of at least {self.spline_power // 2}")
        for name in self.names:
            if name[0] == "d" and set(name) & set("xyz"[dims:]):
                raise InputError(f"the operator {name} needs more than {dims} dimensions")
            if spline and _factors(name)[4:].any() and degree < 2:
                raise InputError(
                    f"the {'Laplacian' if name == 'laplacian' else name} needs a degree of at least 2 to converge"
                )
        self._pose(k)

    def _pose(self, k: int) -> None:
        self.k, dims, plain = k, self.dims - self.on_surface, [name for name in self.names if name != DAMPING]
        self._systems = (
            [_System(self.backend, plain, k, dims, self.degree, self.spline_power, self.epsilon)] if plain else []
        )
        if DAMPING in self.names:
            degree = max(each for each in range(10) if math.comb(each + dims, dims) <= max(0.75 * k, 1))
            spacing = ((2, np.pi, 4 * np.pi / 3)[dims - 1] / k) ** (1 / dims)
            self._systems.append(_System(self.backend, [DAMPING], k, dims, degree, 0, damping=_DAMPING_RATE / spacing))

    def with_k(self, k: int) -> WeightProblem:
        other = copy.copy(self)
        other._pose(k)
        return other

    def solve(self, points: SortedPoints, slots: Array, centers: Array | None, normals: Array | None) -> Solved:
        xp, count = self.backend.xp, len(slots)
        batch = StencilBatch(points, slots, centers, normals, count, self.k, self.dims, self.on_surface)
        normals = xp.empty((count, 3)) if self.on_surface else None
        weights: dict[str, Array] = {}
        singular, roughness, slopes = xp.zeros(count, bool), xp.full(count, 1.0), xp.zeros(count)
        if self.dims > 1:
            self.backend.launch("stencils.survey_stencils", count, batch, normals, roughness, slopes)
        for system in self._systems:
            found, failed = system.solve(batch, normals)
            weights |= {name: found[number] for number, name in enumerate(system.names)}
            singular |= failed
        return Solved(weights, singular, roughness, slopes)
