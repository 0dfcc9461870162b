"""Halos, as a halo finder lists them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from hpcparticles.data.converter import Converter
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError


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

    def _in_units(self, converter: Converter) -> Catalog:
        """Of the snapshot. Positions are comoving in both."""
        own, theirs = self.units, converter.units
        if own is None or own.length is None or own.mass is None:
            return self
        if (
            own.scale_factor
            and theirs.scale_factor
            and not math.isclose(own.scale_factor, theirs.scale_factor, rel_tol=2e-3)
        ):
            raise InputError(
                f"the catalog is at the scale factor {own.scale_factor:g}, and the snapshot at "
                f"{theirs.scale_factor:g}; "
                "give --scale-factor if the snapshot's is wrong"
            )
        if theirs.length is None:
            raise InputError(f"the catalog is in {own.length}, and the snapshot names no unit; give --length-unit")
        converter = converter.with_hubble(own.hubble)
        length = converter.comoving_length(own.length, "the catalog's unit")
        mass = converter.mass(f"1 * {own.mass}", "the catalog's unit") if theirs.mass else 1
        radii = {name: each * length for name, each in self.radii.items()}
        return Catalog(
            self.centers * length,
            self.ids,
            self.masses * mass,
            radii,
            None if theirs.mass else Units(mass=own.mass, hubble=own.hubble),
        )
