"""Shapes made of disks, and outlines, as text tables."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.types import PathLike
from hpcparticles.errors import InputError
from hpcparticles.inputs.column_names import is_generic
from hpcparticles.inputs.readers.column_units import state_units
from hpcparticles.inputs.readers.request import ReadRequest
from hpcparticles.inputs.readers.table import read_rows
from hpcparticles.inputs.readers.table_layout import TableLayout
from hpcparticles.inputs.reading import reading
from hpcparticles.parallel.communicator import Communicator


def read_shape(path: PathLike) -> np.ndarray:
    """The disks or the outline of a shape for `pack`, from a text table.

    Parameters
    ----------
    path : str or Path
        A table of x, y and radius. A header may name them in any order, or a diameter. A table of only x and y has
        the corners of an outline, in order.

    Returns
    -------
    ndarray of shape (n, 3) or (n, 2)
        Rows of x, y and radius, or of x and y.

    Raises
    ------
    InputError
        If the columns cannot be told apart.

    Examples
    --------
    >>> import hpcparticles as hp, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "dimer.csv")
    ...     _ = path.write_text("diameter,x,y\\n1,0,0\\n1,1,0\\n")
    ...     hp.read_shape(path).tolist()
    [[0.0, 0.0, 0.5], [1.0, 0.0, 0.5]]
    """
    with reading(path):
        try:
            table = TableLayout(ReadRequest(Path(path), Communicator()))
        except InputError as error:
            if "`" not in str(error):
                raise
            cause = str(error).partition(";")[0]  # pack has none of the options that the rest names
            raise InputError(f"{cause}; name the columns x, y and radius in a header") from None
        columns, radius_share = _disk_columns(table)
        disks = Particles(read_rows(table, columns, {}, [])["positions"])
        units = [table.units[column] for column in columns]
        if all(units):
            state_units(disks, units, {}, are_chosen=True)
        return disks.positions * [1, 1, radius_share][: len(columns)]


def _disk_columns(table: TableLayout) -> tuple[list[int], float]:
    labels = [*table.meant("id"), *table.meant("row")]
    columns = [column for column in range(table.width) if column not in labels]
    if all(is_generic(table.names[column]) for column in columns if table.names):
        if len(columns) not in (2, 3):
            raise InputError(
                f"a shape needs three columns, x, y and radius, or the two of an outline, and this has {len(columns)}"
            )
        return columns, 1
    radius = table.meant("radius")
    size = radius or table.meant("diameter")
    x, y = table.meant("x"), table.meant("y")
    rest = [column for column in columns if column not in size + x + y]
    if len(rest) + len(x + y) == 2:
        x, y = x or rest[:1], y or rest[-1:]
    is_outline = len(columns) == 2 and not size
    if [len(x), len(y)] != [1, 1] or not (len(size) == 1 or is_outline):
        raise InputError(
            f"cannot tell x, y and a radius or diameter among the columns {', '.join(table.names[:20])}; name them so"
        )
    return x + y + size, 1 if radius else 0.5
