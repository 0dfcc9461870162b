"""The densities of the particles of each type, beside that of all."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.backend.arrays import ArrayModule
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import ParticleInput, field_of
from hpcparticles.jobs.density.quantities import Quantities, Quantity

_MOST_PARTS = 128  # each is a map; there are fewer elements


@dataclass(frozen=True)
class QuantitiesWithParts(Quantities):
    """A part is a weight of 1 or 0, times the mass."""

    parts: tuple[Quantity, ...] = ()

    @classmethod
    def split(cls, quantities: Quantities, particle_input: ParticleInput, by: str) -> QuantitiesWithParts:
        """With a part for each value of a field. The particles are in memory."""
        particles = particle_input.particles
        labels = particles.fields.get(by, {"type": particles.types, "element": particles.elements}.get(by))
        labels = to_host(field_of(particles, by) if labels is None else labels)
        own = np.unique(labels)[: _MOST_PARTS + 1]
        kinds = sorted(set(itertools.chain(*particle_input.comm.allgather(own.tolist()))))
        if len(kinds) > _MOST_PARTS or "nan" in map(str, kinds):
            raise InputError(f"`by` needs a field of at most {_MOST_PARTS} values and no NaN, such as type, not {by}")
        names = [f"{by}_{kind:.15g}" if isinstance(kind, float) else f"{by}_{kind}" for kind in kinds]
        parts = tuple(Quantity("part", name, (labels == kind).view(np.uint8)) for name, kind in zip(names, kinds))
        return cls(further=(*quantities._all, *parts), parts=parts)

    @property
    def parameters(self) -> dict[str, Setting]:
        return super().parameters | {"parts": [each.name for each in self.parts]}

    def weighted(self, columns: Mapping[str, Array], away: np.ndarray | None, xp: ArrayModule) -> dict[str, Array]:
        kept = super().weighted(columns, away, xp)
        return kept | {each.column: kept[each.column] * columns.get("mass", 1.0) for each in self.parts}

    def finish(self, sums: dict[str, Array], xp: ArrayModule, cell: float, mass: float) -> None:
        Quantities(further=self.further[: -len(self.parts)]).finish(sums, xp, cell, mass)
        for each in self.parts:
            sums[each.column] /= cell / mass
