"""The radii of radical cells, however they are given."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.conversion import as_length
from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.particle_input import Column, ParticleInput, field_of

Radii: TypeAlias = ArrayLike | Mapping[str, float] | Mapping[int, float]


def radii_column(given: ParticleInput, radii: Radii) -> Column:
    """In the unit of the positions."""
    if isinstance(radii, Mapping):
        return Column("radii", _by_kind(given.particles, as_length(radii, given.units, "radii")))
    column = given.length_column("radii", radii)
    if isinstance(radii, str) and re.fullmatch(r"d|dia|.*diam.*|durchmesser", radii, re.IGNORECASE):
        return column._replace(values=real_array(field_of(given.particles, radii), "radii") / 2)
    return column


def _by_kind(particles: Particles, radii: Mapping) -> np.ndarray:
    by_name = not all(str(kind).isdecimal() for kind in radii)
    labels = (
        particles.elements
        if by_name and particles.elements is not None
        else particles.fields.get("type", particles.types)
    )
    kinds, places = np.unique(field_of(particles, "type") if labels is None else labels, return_inverse=True)
    names, table = (
        [f"{kind:g}" if isinstance(kind, float) else str(kind) for kind in kinds.tolist()],
        {str(kind): radius for kind, radius in radii.items()},
    )
    if missing := [name for name in names if name not in table]:
        raise InputError(f"the radii name the types {', '.join(table)}, and lack {', '.join(missing)}")
    return np.array([table[name] for name in names], float)[places]
