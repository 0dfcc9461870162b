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


class Product:
    """What one result's `apply` keeps between calls: the exchange, and the weights on the values' back end."""

    def __init__(self, comm: Communicator | None = None, threads: int | None = None) -> None:
        self.comm, self.threads = comm or Communicator(), threads
        self._exchanges: dict[bool, RowExchange] = {}
        self._weights: dict[tuple[bool, str], tuple[Array, Array]] = {}

    def __reduce__(self) -> tuple[type[Product], tuple[()]]:
        return Product, ()  # a copy in another process has no ranks around it

    def __call__(self, name: str, weights: Array, indices: Array, owned: int, given: object) -> Array:
        values = cast(Array, given) if is_device_array(given) else np.asarray(given)
        on_device = is_device_array(values) or is_device_array(weights)
        if on_device not in self._exchanges:
            with self.comm.guard():
                _check(values, owned)
                require_agreement(self.comm, {"operator": name, "values": (values.shape[1:], values.dtype.kind == "c")})
                sample = values if is_device_array(values) else weights
                backend = choose_backend(
                    "gpu" if on_device else "cpu", self.threads or self.comm.default_threads(), 0, sample
                )
                with backend.active():
                    indices = backend.asarray(indices, np.int64)
                    self._exchanges[on_device] = RowExchange(self.comm, backend, owned, indices)
        _check(values, owned)
        exchange = self._exchanges[on_device]
        backend = exchange.backend
        with backend.active():
            if self._weights.get((on_device, name), (None,))[0] is not weights:
                self._weights[on_device, name] = weights, backend.asarray(weights, np.float64)
            values = backend.asarray(values, np.complex128 if values.dtype.kind == "c" else np.float64)
            return like_input(_multiply(exchange, self._weights[on_device, name][1], values), given)


def _check(values: Array, owned: int) -> None:
    if values.shape[:1] != (owned,) or values.dtype.kind not in "fiubc":
        raise InputError(
            f"values must have a row of numbers for each of this rank's {owned} nodes, not shape {values.shape}"
        )


def _multiply(exchange: RowExchange, weights: Array, values: Array) -> Array:
    backend, (count, k), reals = exchange.backend, weights.shape, values.view(np.float64)
    products, run = backend.xp.empty((count, *values.shape[1:]), values.dtype), backend.tuning.double_lanes
    columns = math.prod(values.shape[1:]) * values.itemsize // 8
    operand = _Operand(reals, exchange.ghosts(reals.reshape(len(values), columns)), len(values), columns)
    arguments = weights, exchange.places, exchange.exposed, count, run, k, operand, products.view(np.float64)
    workers = backend.tuning.contended_workers if count * k * columns < _ENTRIES_FOR_THREADS else None
    backend.launch("stencils.multiply_rows", -(-count // run), *arguments, workers=workers)
    return products
