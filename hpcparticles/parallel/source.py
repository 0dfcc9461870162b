"""A job's input: an array, or particles that bring their own masses, ids and box."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array
from hpcparticles.errors import InputError
from hpcparticles.hints import BoxLike, Flags, Setting
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.intake import Intake, real_array
from hpcparticles.particles import Particles, PointsLike
from hpcparticles.spatial.box import Box


def positions_of(given: PointsLike) -> ArrayLike:
    return given.positions if isinstance(given, Particles) else given


def extent_of(comm: Communicator, positions: np.ndarray) -> Box:
    """The bounding box of all ranks' positions, with no copy of them."""
    lo, hi = (
        np.array([bound(column) if len(column) else empty for column in positions.T], float)
        for bound, empty in ((np.min, np.inf), (np.max, -np.inf))
    )
    return Box(comm.min(lo), comm.max(hi))


@dataclass
class Source:
    """What the caller gave comes first, and the particles fill in the rest."""

    positions: ArrayLike
    box: BoxLike | None
    periodic: Flags
    particles: Particles = field(default_factory=lambda: Particles(np.empty((0, 3))))

    @classmethod
    def of(cls, comm: Communicator, given: PointsLike, box: BoxLike | None, periodic: Flags) -> Source:
        if not isinstance(given, Particles):
            return cls(given, box, periodic)
        if periodic is False:
            periodic = given.settings.get("periodic", False)  # type: ignore[assignment]
        if box is None:
            box = given.settings.get("box")
        # An open box that does not hold every particle was never meant as walls.
        if box is None and given.box and (np.any(periodic) or Box(*given.box).holds(extent_of(comm, given.positions))):
            box = given.box
        return cls(given.positions, box, periodic, given)

    def masses(self, given: ArrayLike | None) -> ArrayLike | None:
        return self.particles.masses if given is None else given

    def ids(self, given: ArrayLike | None, count: int) -> Array | None:
        ids = self.particles.ids if given is None else real_array(given, "ids")
        if ids is not None and (ids.shape != (count,) or (count and ids.dtype.kind not in "iu")):
            raise InputError(f"ids must be one whole number for each of the {count} particles")
        return ids if ids is None or ids.dtype == np.uint64 else ids.astype(np.int64, copy=False)

    def parameters(self, intake: Intake) -> dict[str, Setting]:
        """What a result records of its input."""
        chosen = ("input", "types", "frame", "dataset", "columns")
        recorded = {name: value for name, value in self.particles.parameters.items() if name in chosen}
        flags = intake.box.periodic
        return recorded | {"particles": intake.bounds[-1], "periodic": flags[0] if len(set(flags)) == 1 else flags}
