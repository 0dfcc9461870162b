"""Applies operators across ranks."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from hpcparticles.backend import Array, choose_backend, is_device_array, like_input
from hpcparticles.errors import InputError
from hpcparticles.parallel.agreement import require_agreement
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.exchange import RowExchange

_ENTRIES_FOR_THREADS = 1 << 19  # waking them takes longer than fewer do


class _Operand(NamedTuple):
    own: Array
    ghosts: Array | None
    owned: int
    columns: int


class _KeptWeights(NamedTuple):
    given: Array
    on_backend: Array


class Product:
    """What one result's `apply` keeps between calls: the exchange, and the weights on the values' back end."""

    def __init__(self, comm: Communicator | None = None, threads: int | None = None) -> None:
        self.comm = comm or Communicator()
        self.threads = threads
        self._exchanges: dict[bool, RowExchange] = {}
        self._weights: dict[tuple[bool, str], _KeptWeights] = {}

    def __reduce__(self) -> tuple[type[Product], tuple[()]]:
        return Product, ()  # a copy in another process has no ranks around it

    def __call__(self, name: str, weights: Array, indices: Array, owned: int, given: object) -> Array:
        if type(given) is not np.ndarray and np.ma.is_masked(given):
            # Each row that a masked value enters becomes NaN, on whichever rank.
            values = np.asarray(getattr(given, "unmasked", given))
            _check(values, owned)
            values = np.where(np.ma.getmaskarray(cast(Array, given)), np.nan, values)
            products = self(name, weights, indices, owned, values)
            return np.ma.masked_array(products, np.isnan(products))
        values = cast(Array, given) if is_device_array(given) else np.asarray(given)
        on_device = is_device_array(values) or is_device_array(weights)
        if on_device not in self._exchanges:
            self._exchanges[on_device] = self._plan_exchange(name, weights, indices, owned, values)
        _check(values, owned)
        exchange = self._exchanges[on_device]
        backend = exchange.backend
        with backend.active():
            kept = self._weights.get((on_device, name))
            if kept is None or kept.given is not weights:
                kept = self._weights[on_device, name] = _KeptWeights(weights, backend.asarray(weights, np.float64))
            values = backend.asarray(values, np.complex128 if values.dtype.kind == "c" else np.float64)
            return like_input(_multiply(exchange, kept.on_backend, values), given)

    def _plan_exchange(self, name: str, weights: Array, indices: Array, owned: int, values: Array) -> RowExchange:
        with self.comm.guard():
            _check(values, owned)
            require_agreement(self.comm, {"operator": name, "values": (values.shape[1:], values.dtype.kind == "c")})
            sample = values if is_device_array(values) else weights
            threads = self.threads or self.comm.default_threads()
            backend = choose_backend("gpu" if is_device_array(sample) else "cpu", threads, 0, sample)
            with backend.active():
                return RowExchange(self.comm, backend, owned, backend.asarray(indices, np.int64))


def _check(values: Array, owned: int) -> None:
    if values.shape[:1] != (owned,) or values.dtype.kind not in "fiubc":
        raise InputError(
            f"values must have a row of numbers for each of this rank's {owned} nodes, not shape {values.shape}"
        )


def _multiply(exchange: RowExchange, weights: Array, values: Array) -> Array:
    backend = exchange.backend
    count, k = weights.shape
    run = backend.tuning.double_lanes
    reals = values.view(np.float64)
    products = backend.xp.empty((count, *values.shape[1:]), values.dtype)
    columns = math.prod(values.shape[1:]) * values.itemsize // 8
    operand = _Operand(reals, exchange.ghosts(reals.reshape(len(values), columns)), len(values), columns)
    arguments = weights, exchange.places, exchange.exposed, count, run, k, operand, products.view(np.float64)
    workers = backend.tuning.contended_workers if count * k * columns < _ENTRIES_FOR_THREADS else None
    backend.launch("stencils.multiply_rows", -(-count // run), *arguments, workers=workers)
    return products
