"""A job's input: an array, or particles that bring their own masses, ids and box."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array
from hpcparticles.data.particles import ParticleFile, Particles, PointsLike
from hpcparticles.data.types import BoxLike, Corners, Flags, Setting
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.intake import Intake, real_array
from hpcparticles.spatial.box import Box, periodic_axes


def positions_of(given: PointsLike) -> ArrayLike:
    if isinstance(given, ParticleFile):
        return given.header.positions
    return given.positions if isinstance(given, Particles) else given


def loaded(comm: Communicator, given: PointsLike) -> ArrayLike | Particles:
    return given._own_share(comm) if isinstance(given, ParticleFile) else given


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
        given = loaded(comm, given)
        if not isinstance(given, Particles):
            return cls(given, box, periodic)
        periodic = chosen_boundaries(comm, given, periodic)
        if box is None:
            box = own_box(given, periodic, lambda: extent_of(comm, cast(Particles, given).positions))
        return cls(given.positions, box, periodic, given)

    def masses(self, given: ArrayLike | None) -> ArrayLike | None:
        return self.particles.masses if given is None else given

    def ids(self, given: ArrayLike | None, count: int) -> Array | None:
        ids = self.particles.ids if given is None else real_array(given, "ids")
        if ids is not None and (ids.shape != (count,) or (count and ids.dtype.kind not in "iu")):
            raise InputError(f"ids must be one whole number for each of the {count} particles")
        return ids if ids is None or ids.dtype == np.uint64 else ids.astype(np.int64, copy=False)

    def parameters(self, intake: Intake) -> dict[str, Setting]:
        return input_parameters(self.particles, intake.box, intake.bounds[-1])


def input_parameters(particles: Particles, box: Box, rows: int) -> dict[str, Setting]:
    """What a result records of its input."""
    chosen = ("input", "types", "frame", "dataset", "columns")
    recorded = {name: value for name, value in particles.parameters.items() if name in chosen}
    return recorded | {"particles": rows, "periodic": box.periodic[0] if len(set(box.periodic)) == 1 else box.periodic}


def chosen_boundaries(comm: Communicator, particles: Particles, periodic: Flags) -> Flags:
    """Warns where one flag for all axes goes against what the file declares."""
    if periodic is False and "periodic" in particles.settings:
        return cast(Flags, particles.settings["periodic"])
    declared = particles.periodic
    if declared is not None and np.ndim(periodic) == 0 and set(declared) != {bool(periodic)} and comm.rank == 0:
        axes = "".join(axis for axis, flag in zip("xyz", declared) if flag)
        flag = "--periodic" if all(declared) else f"--periodic-axes {axes or 'none'}"
        treated = "--periodic wraps every axis" if periodic else "its boundaries are taken as open"
        keyword = True if all(declared) else declared
        warnings.warn(
            f"the file declares a box that is periodic along {', '.join(axes) or 'no axis'}, but {treated}; "
            f"give {flag} (periodic={keyword}) to follow it",
            InputWarning,
            stacklevel=4,
        )
    return periodic


def own_box(particles: Particles, periodic: Flags, measure: Callable[[], Box]) -> Corners | None:
    """A box that does not hold every particle was never meant as walls. `measure` gives their extent."""
    if particles.lattice is not None:
        raise InputError("the file's box is tilted (triclinic), which only tessellate takes; or give a box")
    if "box" in particles.settings:
        return cast(Corners, particles.settings["box"])
    flags = periodic_axes(periodic, particles.positions.shape[1])
    if particles.box is None or all(flags):
        return particles.box
    box, extent = Box(*particles.box), measure()
    if not any(flags):
        return particles.box if box.holds(extent) else None
    return np.where(flags, box.lo, np.minimum(box.lo, extent.lo)), np.where(
        flags, box.hi, np.maximum(box.hi, extent.hi)
    )
