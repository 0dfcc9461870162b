"""What the readers of halo catalogs return."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import Particles
from hpcparticles.data.units import Units
from hpcparticles.inputs.readers.request import Columns, FileBox, particles_from

# Keys among the columns, beside those of the radii, such as "#R200". No field has such a name.
MASS = "#mass"
PARENT = "#parent"


class Halos(NamedTuple):
    """This rank's rows. As particles the halos have no masses, so each counts once unless a weight is asked for."""

    particles: Particles
    masses: np.ndarray | None
    radii: dict[str, np.ndarray]
    parents: np.ndarray | None
    units: Units | None  # with that of the masses


def halos_from(
    columns: Columns, format: str, units: Units | None, box: FileBox | None = None, notes: Iterable[str] = ()
) -> Halos:
    particles = particles_from({name: each for name, each in columns.items() if name[0] != "#"}, format, box, notes)
    particles.units = units and dataclasses.replace(units, mass=None)
    radii = {name[1:]: values for name, values in columns.items() if name.startswith("#R")}
    return Halos(particles, columns.get(MASS), radii, columns.get(PARENT), units)
