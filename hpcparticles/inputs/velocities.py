"""The particles' peculiar velocities in km/s, whatever convention their file has."""

from __future__ import annotations

from hpcparticles.data.unit_names import Unit
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import Column, ParticleInput

VELOCITIES = ("vx", "vy", "vz")
_PECULIAR = Unit("km/s")


def has_velocities(particle_input: ParticleInput) -> bool:
    """Whether they were read, or an open file can give them. All ranks call it."""
    try:
        fields = particle_input.with_fields(VELOCITIES).particles.fields
    except InputError:
        return False
    return all(name in fields for name in VELOCITIES)


def velocity_columns(particle_input: ParticleInput) -> dict[str, Column]:
    """For vx, vy and vz. Velocities whose input states no unit stay as they are, and their columns have none."""
    particle_input = particle_input.with_fields(VELOCITIES)
    if not all(name in particle_input.particles.fields for name in VELOCITIES):
        fields = list(dict.fromkeys([*particle_input.particles.fields, *VELOCITIES]))
        raise InputError(f"the particles have no velocities; ask read_particles for them with `fields={fields}`")
    columns = particle_input.vector_columns(VELOCITIES)
    return {name: column._replace(unit=column.unit and _PECULIAR) for name, column in columns.items()}
