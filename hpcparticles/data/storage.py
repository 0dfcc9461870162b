"""How a result's fields are stored. Each field's annotation carries one of these, and `outputs` does the rest.

A path that ends in "/*" stores each entry of a dict under its key.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# Attributes of JSON, for what HDF5 cannot take as it is.
ESCAPED_NAME = "name_as_json"  # on a dataset that is stored under another name than its key
ESCAPED_PARAMETERS = "parameters_as_json"


@dataclass(frozen=True)
class Rows:
    """A dataset of which each rank holds some rows. `within` is the path of the `Offsets` that cut it into lists."""

    path: str
    within: str | None = None


@dataclass(frozen=True)
class Offsets(Rows):
    """Where each list starts, and where the last one ends. Each rank's count from 0, and the file's run through."""


@dataclass(frozen=True)
class Whole:
    """A small dataset that every rank holds in full. `key` restores the keys of a dict."""

    path: str
    key: Callable[[str], Any] = str


@dataclass(frozen=True)
class Attribute:
    """Of the file, under the field's name, or at `path`, where "dataset/name" is on that dataset."""

    path: str | None = None
    restore: Callable[[Any], Any] | None = None


@dataclass(frozen=True)
class Derived:
    """Not stored, since it follows from the dataset at `path`: its "shape", "length" or this rank's "start"."""

    what: str
    path: str


@dataclass(frozen=True)
class OfRanks:
    """Not stored, but made anew from the communicator that loads the result."""

    make: Callable[[Any], Any]


def as_tuple(values: np.ndarray) -> tuple[Any, ...]:
    return tuple(values if values.ndim > 1 else values.tolist())


CORNERS = Attribute(restore=as_tuple)
