"""Checks the arguments of the halos job, and plans its memory."""

from __future__ import annotations

import dataclasses
import functools
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcparticles.data.conversion import as_length
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.inputs.particle_input import Column, ParticleInput
from hpcparticles.inputs.source import ParticleSource, unpacking_bytes
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.memory.limit import ASTROPY_BYTES, MemoryLimit
from hpcparticles.memory.plan import MemoryPlan, least_spilled_bytes, plan_in_memory, plan_spilled
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import cutting_bytes
from hpcparticles.spatial.tree import TREE_BYTES

_SPACINGS = 0.2  # the usual linking length
# The formats that tell dark matter apart. It is type 1, and a zoom has its coarser particles in the further types.
_DARK_TYPES = {"Gadget": (1, 2, 3), "tipsy": (1,)}
_LINKED_TYPE = 1
_SEVERAL_TYPES = re.compile(r"particle types \d+, ")  # a reader's note
GROUP_BYTES = bytes_of(result=160, sums=150, spheres=250)  # on every rank
_PARTICLES_PER_GROUP = 10  # times `min_members`, that a plan expects; simulations have about twice as many


@dataclass(frozen=True)
class HalosRequest:
    linking_length: float | None
    min_members: int
    linked_types: tuple[int, ...] | None  # None links all
    dark_types: tuple[int, ...]  # whose mass gives the mean spacing of the linked ones

    @classmethod
    def of(
        cls,
        particles: ParticleInput,
        linking_length: object,
        min_members: int,
        linked_types: Sequence[int | str] | None,
    ) -> HalosRequest:
        length = None
        if linking_length is not None:
            length = positive_number("linking_length", as_length(linking_length, particles.units, "linking_length"))
        min_members = whole_number("min_members", min_members, 1)
        family = particles.particles.format.partition(" ")[0]
        if linked_types is not None:
            if not np.size(linked_types):
                raise InputError("`linked_types` must name at least one type")
            linked = tuple(_type_number(each, family) for each in np.ravel(np.array(linked_types, object)))
            return cls(length, min_members, linked, linked)
        return cls(length, min_members, None, _DARK_TYPES.get(family, ()))

    def with_types(self, particles: ParticleInput) -> ParticleInput:
        """With the column "type", if there may be particles to attach."""
        if self.linked_types is None and not self.dark_types:
            return particles
        own = particles.particles
        if particles.comm.any(own.types is not None) and particles.file is None:
            return particles.with_columns({"type": Column("types", own.types, signed=True)})
        if particles.file or "type" in own.fields:
            return particles.with_columns({"type": Column("types", "type", signed=True)})
        if self.linked_types is not None or any(_SEVERAL_TYPES.match(note) for note in own.notes):
            raise InputError(
                'these particles do not tell their types, by which some are linked; read them with `fields=["type"]`'
                " or give them `types`, and leave out `linked_types` if they are all alike"
            )
        return particles

    def settled(self, source: ParticleSource) -> HalosRequest:
        """Once the particles tell which are linked, and how far apart they are."""
        linked, count = self.linked_types, float(source.total)
        if "type" in source.input.columns:
            wanted = linked or (_LINKED_TYPE,)
            sums = sum(_type_sums(chunk, wanted, self.dark_types) for chunk in source.chunks())
            members, mass, dark_mass = source.comm.sum(np.asarray(sums)).tolist()
            if linked is not None and not members:
                raise InputError(f"there are no particles of the `linked_types` {list(linked)}")
            linked = wanted if 0 < members < source.total else None
            if linked:
                count = members * dark_mass / mass if mass else members
        if self.linking_length:
            return dataclasses.replace(self, linked_types=linked)
        if not all(source.box.periodic):
            raise InputError(
                "the box is not periodic, so it has no mean spacing to link by; give `linking_length`, "
                "or `periodic=True` if it wraps"
            )
        length = _SPACINGS * float(np.cbrt(source.box.size.prod() / count))
        return dataclasses.replace(self, linked_types=linked, linking_length=length)

    def for_blocks(self, chunk: Chunk) -> Chunk:
        columns = {name: values for name, values in chunk.columns.items() if name == "mass"}
        if self.linked_types:
            columns["is_attached"] = ~_is_among(chunk, self.linked_types)
        return chunk._replace(columns=columns)


def _type_number(given: object, family: str) -> int:
    if not isinstance(given, str):
        return whole_number("linked_types", given, 0)
    from hpcparticles.inputs.readers import gadget_hdf5, tipsy  # h5py is slow to load

    name = given.strip().lower()
    names = {"Gadget": gadget_hdf5.TYPE_NAMES, "tipsy": tipsy._TYPE_NAMES}.get(family, {})
    if not (name.isdecimal() or name in names):
        raise InputError(f"`linked_types` takes {', '.join(['numbers', *names])} for these particles, not {given!r}")
    return int(names.get(name, name))


def _is_among(chunk: Chunk, types: Sequence[int]) -> np.ndarray:
    return functools.reduce(operator.or_, (chunk.columns["type"] == each for each in types))


def _type_sums(chunk: Chunk, linked: Sequence[int], dark: Sequence[int]) -> np.ndarray:
    """The number and the mass of the linked particles, and the mass of the dark ones."""
    is_linked, masses = _is_among(chunk, linked), chunk.columns.get("mass", 1.0)
    return np.array([float(each.sum()) for each in (is_linked, masses * is_linked, masses * _is_among(chunk, dark))])


class HalosPlanner:
    def __init__(self, driver: Driver, particles: ParticleInput, limit: MemoryLimit, min_members: int) -> None:
        self.driver, self.count, self.limit = driver, particles.count, limit
        self.what = f"finding the halos of {particles.count} particles"
        copy = bytes_of(points=24, ids=8, columns=8 * len(particles.columns))
        self.each = MemoryEstimate(
            bytes_of(given=copy, tree=TREE_BYTES, sets=12, members=41, labels=8),
            passing=bytes_of(sorting=16, second_tree=30, selecting=24),
            dividing=copy + bytes_of(route=12),
        )
        self.fixed_bytes = unpacking_bytes(particles) + (ASTROPY_BYTES if particles.units.length else 0)
        self.group_bytes = GROUP_BYTES * particles.count / (_PARTICLES_PER_GROUP * max(min_members, 20))

    def in_memory(self) -> MemoryPlan | None:
        ranks = self.driver.comm.size
        estimate = self.each.times(self.count).plus(MemoryEstimate((self.fixed_bytes + self.group_bytes) * ranks))
        plan = plan_in_memory(self.driver, self.limit, estimate, self.count, per_thread=True)
        return plan.with_guard(self.count / ranks, self.each.whole) if plan.fits else None

    def _require(self, group_bytes: float, what: str, remedy: str) -> None:
        block_bytes = least_spilled_bytes(self.count, self.each.whole, self.driver.comm.size)
        self.limit.require(self.fixed_bytes + group_bytes + block_bytes, what, remedy)

    def spilled(self) -> MemoryPlan:
        held = max(self.group_bytes, cutting_bytes(self.count / self.driver.comm.size))  # one after the other
        self._require(held, self.what, "use more nodes")
        return plan_spilled(
            self.driver,
            self.limit,
            self.count,
            self.each.whole,
            self.fixed_bytes + held,
            self.count * self.each.lasting,
        )

    def after_overflow(self, plan: MemoryPlan, largest: int) -> MemoryPlan:
        if not plan.spills:
            return self.spilled()
        if smaller := plan.with_smaller_blocks(largest):
            return smaller
        ample = self.limit.bound_for(plan.peak_bytes + 2 * self.count * self.each.whole)
        raise InputError(
            f"no block can be split to fit the memory, since one needs {largest} particles and ghosts; "
            f"allow {ample} on each rank (less may do), or give a shorter `linking_length`"
        )

    def require_room_for(self, groups: int) -> None:
        if GROUP_BYTES * groups > self.group_bytes:
            self._require(GROUP_BYTES * groups, f"a catalog of {groups} groups", "raise `min_members`")
