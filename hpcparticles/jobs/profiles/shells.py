"""Shells or rings between edges, for particles and for the pixels of a lens."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend

_MANTISSA_BITS = 52
_KEYS_PER_EDGE = 64  # so that few distances share a key with an edge
_MOST_KEYS = 1 << 15


class Shells(NamedTuple):
    """See shells.h. A shell holds its inner edge, and not its outer one."""

    squares: Array
    edges_below: Array
    first_key: int
    last_key: int
    dropped_bits: int
    edge_count: int

    @classmethod
    def of(cls, backend: Backend, edges: np.ndarray) -> Shells:
        """The edges rise, from 0 or more."""
        squares = np.square(edges, dtype=float)
        first, last = squares[squares > 0][[0, -1]].view(np.int64).tolist()
        wanted = min(_KEYS_PER_EDGE * len(edges), _MOST_KEYS)
        dropped = min(((last - first) // wanted).bit_length(), _MANTISSA_BITS)
        keys = np.arange(max((first >> dropped) - 1, 0), (last >> dropped) + 1)
        below = np.searchsorted(squares, (keys << dropped).view(float), side="right")
        tables = backend.asarray(np.append(squares, np.inf)), backend.asarray(below, np.int32)
        return cls(*tables, int(keys[0]), int(keys[-1]), dropped, len(edges))

    def numbers(self, backend: Backend, distances2: Array) -> Array:
        """Of the shell of each squared distance: -1 within the first, and their count beyond the last."""
        numbers = backend.xp.empty(len(distances2), np.int32)
        backend.launch("profiles.find_shells", len(numbers), distances2, self, numbers)
        return numbers


def measures_within(radii: np.ndarray, dims: int) -> np.ndarray:
    """The areas of disks, or the volumes of balls."""
    return math.pi * radii**2 if dims == 2 else 4 / 3 * math.pi * radii**3


def ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """NaN where there is nothing to divide by."""
    return numerators / np.where(denominators == 0, np.nan, denominators)
