"""An operator for SciPy's solvers. It has a file of its own, since SciPy is slow to load."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hpcparticles.errors import InputError

Product = Callable[[Any], Any]


def _refusing_masks(name: str) -> Callable[[LinearOperator, object], object]:
    """SciPy's method of that name would drop a mask in silence."""

    def method(self: LinearOperator, values: object) -> object:
        if np.ma.is_masked(values):
            raise InputError("a linear operator cannot obey a mask; Stencils.apply does")
        return getattr(LinearOperator, name)(self, values)

    return method


class StencilOperator(LinearOperator):
    def __init__(self, shape: tuple[int, int], product: Product, transposed_product: Product) -> None:
        super().__init__(float, shape)
        self._product, self._transposed_product = product, transposed_product

    def _matmat(self, values: np.ndarray) -> np.ndarray:
        return self._product(values)

    _matvec = _matmat

    def _adjoint(self) -> StencilOperator:
        return StencilOperator(self.shape[::-1], self._transposed_product, self._product)

    _transpose = _adjoint  # the weights are real

    dot, matvec, matmat, rmatvec, rmatmat = map(_refusing_masks, ("dot", "matvec", "matmat", "rmatvec", "rmatmat"))
    __rmatmul__ = _refusing_masks("__rmatmul__")
