"""Halos, as a halo finder lists them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hpcparticles.data.units import Units


@dataclass(frozen=True)
class Catalog:
    """Every rank has all of it. `radii` has each kind that the file gives, such as "R200", in the unit of `centers`.

    With no `units`, lengths and masses are in those of the snapshot.
    """

    centers: np.ndarray
    ids: np.ndarray
    masses: np.ndarray
    radii: dict[str, np.ndarray] = field(default_factory=dict)
    units: Units | None = None

    def __repr__(self) -> str:
        return f"<Catalog: {len(self.ids)} halos>"
