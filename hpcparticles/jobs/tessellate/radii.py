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


def radii_column(particle_input: ParticleInput, radii: Radii) -> Column:
    """In the unit of the positions."""
    if isinstance(radii, Mapping):
        return Column("radii", _by_kind(particle_input.particles, as_length(radii, particle_input.units, "radii")))
    column = particle_input.length_column("radii", radii)
    if isinstance(radii, str) and re.fullmatch(r"d|dia|.*diam.*|durchmesser", radii, re.IGNORECASE):
        return column._replace(values=real_array(field_of(particle_input.particles, radii), "radii") / 2)
    return column


def _by_kind(particles: Particles, radii: Mapping) -> np.ndarray:
    radius_of = {str(kind): radius for kind, radius in radii.items()}
    labels = particles.fields.get("type", particles.types)
    if particles.elements is not None and not all(kind.isdecimal() for kind in radius_of):
        labels = particles.elements
    kinds, places = np.unique(field_of(particles, "type") if labels is None else labels, return_inverse=True)
    names = [f"{kind:g}" if isinstance(kind, float) else str(kind) for kind in kinds.tolist()]
    if missing := [name for name in names if name not in radius_of]:
        raise InputError(f"the radii name the types {', '.join(radius_of)}, and lack {', '.join(missing)}")
    return np.array([radius_of[name] for name in names], float)[places]
