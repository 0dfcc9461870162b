"""Sorts the rows of all ranks, by a sample sort."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import Route, place_rows

_SAMPLES_PER_RANK = 256  # a share then varies by about 1/√256
_MOST_GATHERED_SAMPLES = 1 << 13  # past which the samples are thinned before every rank gets them


def sorted_places(driver: Driver, *keys: Array) -> Array:
    """Where each row falls among all ranks' rows, by the first key, then the second and so on."""
    comm = driver.comm
    if comm.size == 1:
        return _places_after(Route(driver, None, len(keys[0]), to_ranks=True), keys)
    order = driver.backend.sort_order(*keys)
    sample = _sample(driver, keys, order, _SAMPLES_PER_RANK)
    if _SAMPLES_PER_RANK * comm.size > _MOST_GATHERED_SAMPLES:
        sample = _quantiles(driver, sample)
    return _places_after(_route_by_sample(driver, keys, order, sample), keys)


def _sample(driver: Driver, keys: Sequence[Array], order: Array, per_rank: int) -> list[Array]:
    """Rows at even steps. Each rank starts elsewhere, or shuffled input would give all of them the same few keys."""
    comm = driver.comm
    stride = max(comm.sum(len(order)) // (per_rank * comm.size), 1)
    first = int(np.random.default_rng([comm.rank, per_rank]).integers(stride))
    return [column[order[first::stride]] for column in keys]


def _quantiles(driver: Driver, sample: Sequence[Array]) -> list[Array]:
    """Thins a sorted sample that no rank should hold to one row for each rank, by sorting it among them first."""
    size = driver.comm.size
    order = driver.backend.xp.arange(len(sample[0]))
    places = _places_after(_route_by_sample(driver, sample, order, _sample(driver, sample, order, 1)), sample)
    total = max(driver.comm.sum(len(places)), 1)
    begins_a_share = places * size // total != (places - 1) * size // total
    return [column[begins_a_share] for column in sample]


def _route_by_sample(driver: Driver, keys: Sequence[Array], order: Array, sample: Sequence[Array]) -> Route:
    """Gives each rank a range of keys that holds an even share of all ranks' samples."""
    comm, backend, xp = driver.comm, driver.backend, driver.backend.xp
    gathered = [comm.concatenate(to_host(column)) for column in sample]
    count = len(gathered[0])
    splitters = np.lexsort(gathered[::-1])[np.arange(1, comm.size) * count // comm.size if count else []]
    # Sorted in among the rows, the splitters mark where each rank's share begins.
    merged = backend.sort_order(
        *(xp.concatenate([backend.asarray(each[splitters]), column[order]]) for each, column in zip(gathered, keys))
    )
    is_row = merged >= len(splitters)
    destinations = xp.empty(len(order), np.int64)
    destinations[order] = xp.cumsum(~is_row)[is_row]
    return Route(driver, destinations, len(order), to_ranks=True)


def _places_after(route: Route, keys: Sequence[Array]) -> Array:
    """The route must take higher keys to later ranks."""
    comm, xp = route.comm, route.backend.xp
    order = route.backend.sort_order(*(route.send(column)[0] for column in keys))
    places = xp.empty(len(order), np.int64)
    places[order] = xp.arange(len(order)) + comm.bounds(len(order))[comm.rank]
    return route.back([places], dtype=np.int64)


def sorted_rows(driver: Driver, keys: Array, ties: Array, rows: Array, bounds: Sequence[int]) -> Array:
    """This rank's part, by `bounds`, of all ranks' rows in sorted order."""
    xp = driver.backend.xp
    if driver.comm.size == 1:
        return xp.take(rows, driver.backend.sort_order(keys, ties), axis=0)
    own = xp.empty((bounds[driver.comm.rank + 1] - bounds[driver.comm.rank], *rows.shape[1:]), rows.dtype)
    place_rows(driver, sorted_places(driver, keys, ties), bounds, [(rows, own)])
    return own
