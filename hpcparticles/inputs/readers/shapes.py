"""Shapes made of disks, as text tables."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpcparticles.data.types import PathLike
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import is_generic
from hpcparticles.inputs.readers.request import ReadRequest
from hpcparticles.inputs.readers.table_scan import Table
from hpcparticles.inputs.reading import reading
from hpcparticles.parallel.communicator import Communicator


def read_shape(path: PathLike) -> np.ndarray:
    """The rows of x, y and radius in a text table, for `pack`. A header may name them in any order, or a diameter."""
    with reading(path):
        try:
            table = Table(ReadRequest(Path(path), Communicator()))
        except InputError as error:
            raise InputError(
                str(error).partition("; give --")[0].partition("; if the rows")[0]
                + "; name the columns x, y and radius in a header" * ("--" in str(error))
            ) from None
        columns, scale = _disk_columns(table)
        return table.read(columns, {})["positions"] * [1, 1, scale]


def _disk_columns(table: Table) -> tuple[list[int], float]:
    labels = [*table.meant("id"), *table.meant("row")]
    columns = [column for column in range(table.width) if column not in labels]
    if all(is_generic(table.names[column]) for column in columns if table.names):
        if len(columns) != 3:
            raise InputError(f"a shape needs three columns, x, y and radius, and this has {len(columns)}")
        return columns, 1
    radius = table.meant("radius")
    size, x, y = radius or table.meant("diameter"), table.meant("x"), table.meant("y")
    rest = [column for column in columns if column not in size + x + y]
    if len(rest) + len(x + y) == 2:
        x, y = x or rest[:1], y or rest[-1:]
    if [len(x), len(y), len(size)] != [1, 1, 1]:
        raise InputError(
            f"cannot tell x, y and a radius or diameter among the columns {', '.join(table.names[:20])}; name them so"
        )
    return x + y + size, 1 if radius else 0.5
