"""Operators as sums of derivatives, and their factors as the kernels take them."""

from __future__ import annotations

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array
from hpcparticles.errors import InputError
from hpcparticles.inputs.checks import checked_column, real_array
from hpcparticles.parallel.driver import Driver

DAMPING = "hyperviscosity"
HIGHEST_ORDER = 4
Operators: TypeAlias = Sequence[str] | Mapping[str, str | Mapping[str, ArrayLike]]
# The orders along x, y and z, as for_each_derivative lists them.
_DERIVATIVES = [
    each[::-1] for each in itertools.product(range(HIGHEST_ORDER + 1), repeat=3) if sum(each) <= HIGHEST_ORDER
]


def _axes_of(name: object, dims: int) -> list[tuple[int, ...]]:
    """The derivatives that a name sums, each as the axes that it is taken along."""
    if name in ("value", "laplacian", "biharmonic"):
        depth = ("value", "laplacian", "biharmonic").index(str(name))
        return [each * 2 for each in itertools.product(range(dims), repeat=depth)]
    if not (isinstance(name, str) and re.fullmatch(rf"d[xyz]{{1,{HIGHEST_ORDER}}}", name)):
        raise InputError(
            f"operator must be one of value, laplacian, biharmonic, {DAMPING}, or a derivative up to the fourth, such "
            f"as dx or dxxy, not {name!r}"
        )
    if set(name) & set("xyz"[dims:]):
        raise InputError(f"the operator {name} needs more than {dims} dimensions")
    return [tuple("xyz".index(axis) for axis in name[1:])]


class Term(NamedTuple):
    name: str
    derivatives: dict[tuple[int, ...], float]  # the factor of each, by its orders along x, y and z
    coefficient: ArrayLike

    @classmethod
    def of(cls, name: str, coefficient: ArrayLike, metric: np.ndarray) -> Term:
        """In the coordinates M x, by the chain rule."""
        derivatives: dict[tuple[int, ...], float] = defaultdict(float)
        for axes in _axes_of(name, len(metric)):
            for along in itertools.product(range(len(metric)), repeat=len(axes)):
                derivatives[tuple(map(along.count, range(3)))] += math.prod(metric[pair] for pair in zip(along, axes))
        return cls(name, derivatives, coefficient)

    @property
    def order(self) -> int:
        return sum(next(iter(self.derivatives)))

    def general_factors(self) -> list[float]:
        return [self.derivatives.get(each, 0.0) for each in _DERIVATIVES]

    def tensor_factors(self) -> np.ndarray:
        """Of the value, the gradient and the Hessian."""
        steps = np.eye(3, dtype=int)
        hessian = [self.derivatives.get(tuple(a + b), 0) / (1 + (a != b).any()) for a in steps for b in steps]
        return np.array(
            [self.derivatives.get((0, 0, 0), 0), *(self.derivatives.get(tuple(a), 0) for a in steps), *hessian]
        )


def named_sums(operators: Operators | str) -> dict[str, Mapping[str, ArrayLike]]:
    """Each operator's terms and their coefficients, however it was given."""
    names = [operators] if isinstance(operators, str) else operators
    given = names if isinstance(names, Mapping) else {name: name for name in names}
    sums = {name: {terms: 1.0} if isinstance(terms, str) else terms for name, terms in given.items()}
    for name, terms in sums.items():
        if not isinstance(name, str) or name in ("", ".", "indices", "distances") or "/" in name:
            raise InputError(f"an operator cannot be named {name!r}")
        if not isinstance(terms, Mapping) or not terms:
            raise InputError(f"the operator {name} must be a name, or a dict of derivatives and their coefficients")
        if (name == DAMPING or DAMPING in terms) and (
            name != DAMPING or list(terms) != [DAMPING] or terms[DAMPING] != 1
        ):
            raise InputError(f"{DAMPING} is no derivative, so it cannot be a term of a sum, or be named otherwise")
    return dict(sums)


def coefficient_table(driver: Driver, sums: Mapping[str, Sequence[Term]], count: int) -> Array | None:
    """A row for each stencil and a column for each term. None if all are 1."""
    terms = [(name, term) for name, own in sums.items() for term in own]
    if not driver.comm.any(
        any(not isinstance(term.coefficient, float | int) or term.coefficient != 1 for _, term in terms)
    ):
        return None
    first, table = driver.comm.bounds(count)[driver.comm.rank], driver.backend.xp.empty((count, len(terms)))
    for column, (name, term) in enumerate(terms):
        label, values = f"coefficients of {term.name} in {name}", real_array(term.coefficient, "a coefficient")
        if values.shape not in ((), (count,)):
            raise InputError(
                f"the {label} must be one number, or one for each of the {count} rows, not of shape {values.shape}"
            )
        table[:, column] = checked_column(driver.backend, values, count, first, label, True)
    return table
