"""What a density job maps, and in which units."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array
from hpcparticles.backend.arrays import ArrayModule
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import Column, ParticleInput
from hpcparticles.jobs.density.map_units import MapUnits
from hpcparticles.memory.estimate import bytes_of

Fields: TypeAlias = ArrayLike | Sequence[str] | Mapping[str, ArrayLike]


class Quantity(NamedTuple):
    role: str  # "weight" or "mean"
    name: str
    values: object  # an array, or the name of a field

    @property
    def column(self) -> str:
        return f"field {self.name}"


def _is_several(given: object) -> bool:
    """Whether it is a dict of arrays or a list of names, even of one."""
    is_list = isinstance(given, list | tuple) and bool(given) and all(isinstance(name, str) for name in given)
    return is_list or isinstance(given, Mapping)


def _quantities_in(role: str, given: Fields | None) -> list[Quantity]:
    if given is None:
        return []
    if isinstance(given, Mapping):
        return [Quantity(role, str(name), values) for name, values in given.items()]
    if _is_several(given):
        return [Quantity(role, name, name) for name in cast(Sequence[str], given)]
    return [Quantity(role, given if isinstance(given, str) else role, given)]


@dataclass(frozen=True)
class Quantities:
    """The one that takes the place of the density, if any, and the further ones."""

    main: Quantity | None = None
    further: tuple[Quantity, ...] = ()

    @classmethod
    def of(cls, weight: Fields | None, mean: Fields | None) -> Quantities:
        found = [*_quantities_in("weight", weight), *_quantities_in("mean", mean)]
        names = [quantity.name for quantity in found]
        if len(set(names)) < len(names):
            raise InputError(f"a field can be mapped only once in a run, and these are {', '.join(names)}")
        if len(found) == 1 and (weight is None or mean is None) and not (_is_several(weight) or _is_several(mean)):
            return cls(main=found[0])
        return cls(further=tuple(found))

    @property
    def _all(self) -> tuple[Quantity, ...]:
        return (self.main,) if self.main else self.further

    def columns(self, particle_input: ParticleInput, units: MapUnits, dims: int) -> dict[str, Column]:
        particle_input = particle_input.with_fields(each.values for each in self._all)
        columns = {}
        for each in self._all:
            column = particle_input.value_column(each.name, each.values)
            is_weight = each.role == "weight"
            columns[each.column] = units.of_weight(column, dims, each is self.main) if is_weight else column
        return columns

    @property
    def total_column(self) -> str:
        """The one whose total the result reports."""
        return self.main.column if self.main and self.main.role == "weight" else "mass"

    @property
    def weights(self) -> list[str]:
        """What to deposit."""
        return list(dict.fromkeys([self.total_column, *(each.column for each in self._all)]))

    @property
    def maps(self) -> float:
        """How many arrays of the grid's size exist at once."""
        has_means = any(each.role == "mean" for each in self._all)
        return len(self.weights) + (bytes_of(divisors=1, empty_marks=0.2) if has_means else 0)

    @property
    def parameters(self) -> dict[str, Setting]:
        parameters: dict[str, Setting] = {self.main.role: self.main.name} if self.main else {}
        for role in ("weight", "mean"):
            parameters[f"{role}s"] = [each.name for each in self.further if each.role == role] or None
        return parameters

    def weighted(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        """What the estimator needs of a chunk's columns. A mean deposits its values times the masses."""
        kept = {name: columns[name] for name in (*self.weights, "radii") if name in columns}
        for each in self._all:
            if each.role == "mean" and "mass" in columns:
                kept[each.column] = columns["mass"] * columns[each.column]
        return kept

    def finish(self, sums: dict[str, Array], xp: ArrayModule, cell: float, mass: float) -> None:
        """Turns deposited sums into maps, in place, for cells of that size and that unit of mass."""
        for each in self._all:
            if each.role == "weight":
                sums[each.column] /= cell
            else:
                sums[each.column] /= xp.where(sums["mass"] == 0, np.nan, sums["mass"])
        if not self.main:
            sums["mass"] /= cell / mass

    def maps_of(self, finished: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
        """The main one and the further ones."""
        main = finished[self.main.column if self.main else "mass"]
        return main, {each.name: finished[each.column] for each in self.further}


def is_simulations_smoothing(smoothing: object) -> bool:
    """Whether it names the lengths that a simulation has written, which are those of the cubic spline."""
    return isinstance(smoothing, str) and bool(re.search("^file$|smoothing|hsml", smoothing, re.IGNORECASE))
