"""Shapes made of disks, as text tables."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.hints import PathLike
from hpcparticles.io.readers.table import Table
from hpcparticles.io.reading import reading
from hpcparticles.parallel.communicator import Communicator


def read_shape(path: PathLike) -> np.ndarray:
    """The rows of x, y and radius in a text table, for `pack`."""
    with reading(path):
        return _read_disks(Path(path))


def _read_disks(path: Path) -> np.ndarray:
    """Rows of x, y and radius."""
    table = Table(path)
    if "x" in table.names:
        return table.read([table.find(name) for name in ("x", "y", "radius")], Communicator())
    if table.width != 3:
        raise InputError(f"a shape needs three columns, x, y and radius, and this has {table.width}")
    return table.read([0, 1, 2], Communicator())
