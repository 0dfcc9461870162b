"""What a density job maps, and in which units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from hpcparticles.errors import InputError
from hpcparticles.particles import Particles
from hpcparticles.physical import Converter

Fields: TypeAlias = ArrayLike | Sequence[str] | Mapping[str, ArrayLike]


class Quantity(NamedTuple):
    role: str  # "weight" or "mean"
    name: str
    values: ArrayLike


def field_of(particles: Particles, name: str) -> ArrayLike:
    if name not in particles.fields:
        raise InputError(f"the particles have no field {name!r}; ask read_particles for it with fields=")
    return particles.fields[name]


def chosen_quantities(
    particles: Particles, weight: Fields | None, mean: Fields | None
) -> tuple[Quantity | None, list[Quantity]]:
    """The one that takes the place of the mass, if any, and the further ones."""
    found, several = [], weight is not None and mean is not None
    for role, given in (("weight", weight), ("mean", mean)):
        if isinstance(given, str):
            found.append(Quantity(role, given, field_of(particles, given)))
        elif isinstance(given, Mapping):
            found, several = found + [Quantity(role, str(name), values) for name, values in given.items()], True
        elif isinstance(given, list | tuple) and given and all(isinstance(name, str) for name in given):
            found, several = found + [Quantity(role, name, field_of(particles, name)) for name in given], True
        elif given is not None:
            found.append(Quantity(role, role, given))
    names = [quantity.name for quantity in found]
    if len(set(names)) < len(names):
        raise InputError(f"a field can be mapped only once in a run, and these are {', '.join(names)}")
    return (None, found) if several or not found else (found[0], [])


def names_a_field(smoothing: object) -> bool:
    return isinstance(smoothing, str) and smoothing.strip()[:1] not in "-+.0123456789"


def smoothing_lengths(particles: Particles, converter: Converter, smoothing: ArrayLike | None) -> object:
    if names_a_field(smoothing):
        return field_of(particles, str(smoothing))
    return converter.length(smoothing, "smoothing") if isinstance(smoothing, str) else smoothing
