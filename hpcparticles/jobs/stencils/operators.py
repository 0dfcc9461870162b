"""Operators as sums of derivatives, and their factors as the kernels take them."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, Exports
from hpcparticles.errors import InputError
from hpcparticles.inputs.checks import checked_column, real_array
from hpcparticles.parallel.driver import Driver

DAMPING = "hyperviscosity"
Operators: TypeAlias = Sequence[str] | Mapping[str, str | Mapping[str, ArrayLike]]
_HEADERS = Exports("stencils")
_LAPLACIAN_POWERS = {"value": 0, "laplacian": 1, "biharmonic": 2}
_RESERVED_NAMES = ("", ".", "indices", "distances")


def _axes_of(name: str, dims: int) -> list[tuple[int, ...]]:
    """The derivatives that a name sums, each as the axes that it is taken along."""
    if name in _LAPLACIAN_POWERS:
        return [axes + axes for axes in itertools.product(range(dims), repeat=_LAPLACIAN_POWERS[name])]
    if not (isinstance(name, str) and re.fullmatch(rf"d[xyz]{{1,{_HEADERS.HIGHEST_ORDER}}}", name)):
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
                orders = along.count(0), along.count(1), along.count(2)
                derivatives[orders] += math.prod(metric[pair] for pair in zip(along, axes))
        return cls(name, derivatives, coefficient)

    @property
    def order(self) -> int:
        return sum(next(iter(self.derivatives)))

    def general_factors(self) -> np.ndarray:
        """Of each derivative up to the highest order."""
        factors = np.zeros(_HEADERS.DERIVATIVES)
        for orders, factor in self.derivatives.items():
            factors[_HEADERS.derivative_number(*orders)] = factor
        return factors

    def local_factors(self) -> np.ndarray:
        """Of the value, the gradient and the Hessian."""
        factors = np.zeros(_HEADERS.OPERATOR_COLUMNS)
        for orders, factor in self.derivatives.items():
            axes = [axis for axis, order in enumerate(orders) for _ in range(order)]
            if not axes:
                factors[_HEADERS.VALUE_COLUMN] = factor
            elif len(axes) == 1:
                factors[_HEADERS.GRADIENT_COLUMN + axes[0]] = factor
            elif len(axes) == 2:
                for first, second in (axes, axes[::-1]):
                    factors[_HEADERS.HESSIAN_COLUMN + 3 * first + second] += factor / 2
        return factors


def _is_one(coefficient: ArrayLike) -> bool:
    return isinstance(coefficient, numbers.Real) and coefficient == 1


def named_sums(operators: Operators | str) -> dict[str, Mapping[str, ArrayLike]]:
    """Each operator's terms and their coefficients, however it was given."""
    names = [operators] if isinstance(operators, str) else operators
    given = names if isinstance(names, Mapping) else {name: name for name in names}
    sums = {name: {terms: 1.0} if isinstance(terms, str) else terms for name, terms in given.items()}
    for name, terms in sums.items():
        if not isinstance(name, str) or name in _RESERVED_NAMES or "/" in name:
            raise InputError(f"an operator cannot be named {name!r}")
        if not isinstance(terms, Mapping) or not terms:
            raise InputError(f"the operator {name} must be a name, or a dict of derivatives and their coefficients")
        is_plain_damping = name == DAMPING and list(terms) == [DAMPING] and _is_one(terms[DAMPING])
        if DAMPING in (name, *terms) and not is_plain_damping:
            raise InputError(f"{DAMPING} is no derivative, so it cannot be a term of a sum, or be named otherwise")
    return dict(sums)


def term_coefficients(driver: Driver, sums: Mapping[str, Sequence[Term]], count: int) -> Array | None:
    """A row for each stencil and a column for each term. None if all are 1."""
    terms = [(name, term) for name, own in sums.items() for term in own]
    if not driver.comm.any(not all(_is_one(term.coefficient) for _, term in terms)):
        return None
    first = driver.comm.bounds(count)[driver.comm.rank]
    coefficients = driver.backend.xp.empty((count, len(terms)))
    for column, (name, term) in enumerate(terms):
        label = f"coefficients of {term.name} in {name}"
        values = real_array(term.coefficient, f"the coefficient of {term.name} in {name}")
        if values.shape not in ((), (count,)):
            raise InputError(
                f"the {label} must be one number, or one for each of the {count} rows, not of shape {values.shape}"
            )
        coefficients[:, column] = checked_column(driver.backend, values, count, first, label, signed=True)
    return coefficients
