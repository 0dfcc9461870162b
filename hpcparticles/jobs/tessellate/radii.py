"""The radii of radical cells, however they are given."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError

Radii: TypeAlias = ArrayLike | Mapping[str, float] | Mapping[int, float]


def _field(particles: Particles, name: str) -> np.ndarray:
    if name not in particles.fields:
        raise InputError(f"the radii need the field {name!r}; ask read_particles for it with fields=")
    return particles.fields[name]


def radii_of(particles: Particles, radii: Radii | None) -> object:
    if isinstance(radii, str):
        is_diameter = re.fullmatch(r"d|dia|.*diam.*|durchmesser", radii, re.IGNORECASE)
        return _field(particles, radii) / 2 if is_diameter else _field(particles, radii)
    if not isinstance(radii, Mapping):
        return radii
    by_name = not all(str(kind).isdecimal() for kind in radii)
    labels = (
        particles.elements
        if by_name and particles.elements is not None
        else particles.fields.get("type", particles.types)
    )
    kinds, places = np.unique(_field(particles, "type") if labels is None else labels, return_inverse=True)
    names, table = (
        [f"{kind:g}" if isinstance(kind, float) else str(kind) for kind in kinds.tolist()],
        {str(kind): radius for kind, radius in radii.items()},
    )
    if missing := [name for name in names if name not in table]:
        raise InputError(f"the radii name the types {', '.join(table)}, and lack {', '.join(missing)}")
    return np.array([table[name] for name in names], float)[places]
