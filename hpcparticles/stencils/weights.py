"""RBF-FD weights."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.spatial.points import SortedPoints

OPERATORS = ("dx", "dy", "dz", "laplacian")  # in the kernel's order
DEFAULT_DEGREE = 2
_LARGEST_STENCIL = 2000


class WeightProblem:
    def __init__(self, backend: Backend, names: Sequence[str], degree: int, k: int, dims: int) -> None:
        self.backend, self.k, self.dims = backend, k, dims
        self.names = list(dict.fromkeys(one_of("operator", name, OPERATORS) for name in names))
        self.degree = whole_number("degree", degree, 1, 16)
        for name in set(self.names) & set(OPERATORS[dims:3]):
            raise InputError(f"the operator {name} needs more than {dims} dimensions")
        if "laplacian" in self.names and degree < 2:
            raise InputError("the Laplacian needs a degree of at least 2 to converge")
        powers = sorted(
            (each for each in itertools.product(range(degree + 1), repeat=dims) if sum(each) <= degree), key=sum
        )
        if not len(powers) <= k <= _LARGEST_STENCIL:
            raise InputError(
                f"weights of degree {degree} in {dims}D need k from {len(powers)} to {_LARGEST_STENCIL}, not {k}"
            )
        self.monomials, self.operator_count = len(powers), len(self.names)
        self.powers = backend.asarray(np.pad(powers, ((0, 0), (0, 3 - dims))), np.int32)
        self.operators = backend.asarray([OPERATORS.index(name) for name in self.names], np.int32)

    def solve(self, points: SortedPoints, stencils: Array) -> tuple[Array, Array]:
        """The weights, of shape (operators, stencils, k), and which stencils are singular."""
        backend, k, count = self.backend, self.k, len(stencils)
        bundle = backend.grain.double_lanes
        room = bundle * (k * (5 + 2 * self.operator_count + self.monomials) + k * (k + 1) // 2 + 1)
        items = -(-count // bundle)
        workers = backend.workers(items, 8 * room)
        weights, singular = backend.xp.empty((self.operator_count, count, k)), backend.xp.empty(count, np.uint8)
        arguments = points, stencils, count, bundle, self, backend.xp.empty(workers * room), room, weights, singular
        backend.launch("stencils.solve_weights", items, *arguments, workers=workers)
        return weights, singular > 0
