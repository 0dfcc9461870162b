"""SWIFT's index of its top-level cells."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcparticles.data.particles import RowIndex
from hpcparticles.inputs.reading import open_hdf5

_DRIFT = 0.125  # of a cell, by which a particle may have left it, where the file gives no bounds


def cell_index(path: Path, segments: Sequence[tuple[int, int, int]]) -> RowIndex | None:
    """For the rows of (part, particle type, length), in that order. None unless the cells account for every row."""
    runs = []
    with open_hdf5(path) as file:
        cells = file.get("Cells")
        offsets = cells and (cells.get("OffsetsInFile") or cells.get("Offsets"))
        if not offsets or "Counts" not in cells or "Centres" not in cells or "Meta-data" not in cells:
            return None
        for part, kind, length in segments:
            name = f"PartType{kind}"
            if name not in offsets or name not in cells["Counts"]:
                return None
            counts, starts = (group[name][:].astype(np.int64) for group in (cells["Counts"], offsets))
            in_part = cells[f"Files/{name}"][:] == part if f"Files/{name}" in cells else True
            own = np.flatnonzero((counts > 0) & in_part)
            own = own[np.argsort(starts[own])]
            if not np.array_equal(np.r_[starts[own], length], np.r_[0, counts[own].cumsum()]):
                return None
            if f"MinPositions/{name}" in cells:
                lo, hi = (cells[f"{end}Positions/{name}"][:][own] for end in ("Min", "Max"))
            else:
                half = (0.5 + _DRIFT) * np.ravel(cells["Meta-data"].attrs["size"])
                lo, hi = cells["Centres"][:][own] - half, cells["Centres"][:][own] + half
            rounding = 1e-6 * np.abs([lo, hi]).max()  # the coordinates may have been stored in single precision
            runs.append((counts[own], lo - rounding, hi + rounding))
    return RowIndex(*map(np.concatenate, zip(*runs)))
