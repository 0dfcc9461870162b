"""The space that cells fill: upright or tilted, in three dimensions or as a thin slab over the plane."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.particles import Particles, PointsLike
from hpcparticles.data.types import BoxLike, Flags
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.jobs.tessellate.solver import Walls
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.intake import Intake, checked_points, take_in
from hpcparticles.parallel.source import Source, chosen_boundaries, loaded
from hpcparticles.spatial.box import Box, periodic_axes
from hpcparticles.spatial.lattice import TiltedBox

_THINNESS = 2.0**-30


@dataclass(frozen=True)
class Domain:
    intake: Intake
    walls: Walls
    wall_ids: list[int]
    shifts: np.ndarray
    tilted: TiltedBox | None  # as it was given

    @property
    def thickness(self) -> float:
        """What the volumes and areas of the cells are to be divided by."""
        return 1.0 if len(self.intake.box.lo) == 3 else float(self.walls.edges[-1])


def source_and_domain(
    driver: Driver,
    given: PointsLike,
    box: BoxLike | None,
    periodic: Flags,
    lattice: ArrayLike | None,
    origin: ArrayLike | None,
) -> tuple[Source, Domain]:
    if box is not None and lattice is not None:
        raise InputError("give box or lattice, not both")
    if origin is not None and lattice is None:
        raise InputError("origin is the corner of a lattice, so it needs one")
    given = loaded(driver.comm, given)
    if not isinstance(given, Particles):
        source = Source(given, box, periodic)
    elif box is None and (lattice is not None or given.lattice is not None):
        source = Source(given.positions, None, chosen_boundaries(driver.comm, given, periodic), given)
        lattice, origin = (given.lattice, given.origin) if lattice is None else (lattice, origin)
    else:
        source = Source.of(driver.comm, given, box, periodic)
    if lattice is None:
        return source, _upright(take_in(driver, source.positions, [2, 3], source.box, source.periodic))
    return source, _tilted(driver, source, lattice, origin)


def _in_space(box: TiltedBox) -> TiltedBox:
    if len(box.edges) == 3:
        return box
    edges = np.pad(box.edges, (0, 1))
    edges[2, 2] = _THINNESS * 2.0 ** np.floor(np.log2(np.linalg.norm(box.edges, axis=1).min()))
    return TiltedBox(np.r_[box.origin, -edges[2, 2] / 2], edges, (*box.periodic, False))


def _upright(intake: Intake) -> Domain:
    box = intake.box
    solid = _in_space(TiltedBox(box.lo, np.diag(box.size), box.periodic))
    walls = Walls(solid.origin, solid.edges.ravel(), solid.duals.ravel(), np.full(3, 0.5), solid.periodic, False)
    return Domain(intake, walls, list(range(-1, -7, -1)), box.image_shifts(), None)


def _tilted(driver: Driver, source: Source, lattice: ArrayLike, origin: ArrayLike | None) -> Domain:
    backend, comm = driver.backend, driver.comm
    points, bounds, _ = checked_points(driver, source.positions, [2, 3])
    if not bounds[-1]:
        raise InputError("there are no particles")
    given = TiltedBox.parse(lattice, origin, periodic_axes(source.periodic, points.shape[1]))
    box, corners = given.compact(), given.corners()
    inside = backend.xp.full(len(points), True)
    for fraction, periodic in zip(box.fractions(backend, points), box.periodic):
        inside = inside if periodic else inside & (fraction >= -1e-12) & (fraction <= 1 + 1e-12)
    kept = backend.xp.flatnonzero(inside)
    total = comm.sum(len(kept))
    if not total:
        raise InputError(f"none of the {bounds[-1]} particles is between the walls of the lattice")
    if total < bounds[-1] and comm.rank == 0:
        warnings.warn(
            f"{bounds[-1] - total} particles lie outside the box and are left out", InputWarning, stacklevel=4
        )
    around = Box(corners.min(axis=0), corners.max(axis=0), box.periodic)
    intake = Intake(box.wrap(backend, points[kept]), kept, bounds, around, total)

    solid, wall_ids = _in_space(box), list(range(-1, -7, -1))
    if np.linalg.det(solid.edges) < 0:
        solid = TiltedBox(solid.origin + solid.edges[0], solid.edges * [[-1], [1], [1]], solid.periodic)
        wall_ids[:2] = -2, -1
    walls = Walls(
        solid.origin, solid.edges.ravel(), solid.duals.ravel(), solid.cell_reach() + 0.125, solid.periodic, True
    )
    return Domain(intake, walls, wall_ids, solid.image_shifts(), given)
