"""The type of an array on either back end, and the functions that both array modules have."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray  # a CuPy array stands in for one, within the part that the two share
_Maker: TypeAlias = Callable[..., Array]


class ArrayModule(Protocol):
    """All that job code may use of NumPy or CuPy."""

    arange: _Maker
    argsort: _Maker
    asarray: _Maker
    ascontiguousarray: _Maker
    bincount: _Maker
    compress: _Maker
    concatenate: _Maker
    cumsum: _Maker
    empty: _Maker
    empty_like: _Maker
    expm1: _Maker
    flatnonzero: _Maker
    floor: _Maker
    full: _Maker
    isin: _Maker
    log1p: _Maker
    maximum: _Maker
    minimum: _Maker
    searchsorted: _Maker
    sort: _Maker
    sqrt: _Maker
    stack: _Maker
    take: _Maker
    unique: _Maker
    where: _Maker
    zeros: _Maker


def is_device_array(array: object) -> bool:
    return type(array) is not np.ndarray and type(array).__module__.partition(".")[0] == "cupy"


def to_host(array: object) -> np.ndarray:
    return array.get() if is_device_array(array) else np.asarray(array)  # type: ignore[attr-defined]
