"""Results for each particle as extended XYZ."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hpcparticles.io.output import write_text
from hpcparticles.io.tables import csv_rows
from hpcparticles.parallel.communicator import Communicator


def write_xyz(comm: Communicator, path: Path, packing: hp.Packing) -> None:
    """A packing in the plane lies in a box of depth 1, so that the volumes of its cells are their areas."""
    columns, missing = packing._table(comm), (0, 3 - len(packing.size))
    count = len(columns["x"])
    columns = {"species": np.full(count, "X"), "x": columns["x"], "y": columns["y"], "z": np.full(count, 0.5)} | columns
    lattice = " ".join(map(str, np.diag(np.pad(packing.size, missing, constant_values=1)).ravel().tolist()))
    flags = " ".join("FT"[int(flag)] for flag in np.pad(packing.periodic, missing))
    properties = "species:S:1:pos:R:3:radius:R:1:shape:I:1:kind:I:1:time:R:1"
    head = f'{comm.sum(count)}\nLattice="{lattice}" Properties={properties} pbc="{flags}"\n'
    write_text(comm, path, head, csv_rows(columns, " "), "")
