"""The walls and periods that cut cells: upright or tilted, in three dimensions or as a thin slab over the plane."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.tessellate.solver import Walls
from hpcparticles.spatial.lattice import TiltedBox

_THINNESS = 2.0**-30  # of the slab over a plane, so that no distance across it can matter
REACH_MARGIN = 0.125  # in edges, by which a cell starts larger than any periodic cell can be


@dataclass(frozen=True)
class Container:
    source: ParticleSource
    walls: Walls
    wall_ids: list[int]
    shifts: np.ndarray

    @classmethod
    def of(cls, source: ParticleSource) -> Container:
        box, tilted = source.box, source.domain._tilted
        wall_ids = [-1, -2, -3, -4, -5, -6]
        if tilted is None:
            solid = _in_space(TiltedBox(box.lo, np.diag(box.size), box.periodic))
            return cls(source, _walls_of(solid, np.full(3, 0.5), tilted=False), wall_ids, box.image_shifts())
        solid = _in_space(tilted.compact())
        if np.linalg.det(solid.edges) < 0:
            solid = TiltedBox(solid.origin + solid.edges[0], solid.edges * [[-1], [1], [1]], solid.periodic)
            wall_ids[:2] = -2, -1
        walls = _walls_of(solid, solid.cell_reach() + REACH_MARGIN, tilted=True)
        return cls(source, walls, wall_ids, solid.image_shifts())

    @property
    def thickness(self) -> float:
        """What the volumes and areas of the cells are to be divided by."""
        return 1.0 if self.source.input.dims == 3 else float(self.walls.edges[-1])


def _walls_of(box: TiltedBox, reach: np.ndarray, tilted: bool) -> Walls:
    return Walls(box.origin, box.edges.ravel(), box.duals.ravel(), reach, box.periodic, tilted)


def _in_space(box: TiltedBox) -> TiltedBox:
    if len(box.edges) == 3:
        return box
    edges = np.pad(box.edges, (0, 1))
    edges[2, 2] = _THINNESS * 2.0 ** np.floor(np.log2(np.linalg.norm(box.edges, axis=1).min()))
    return TiltedBox(np.r_[box.origin, -edges[2, 2] / 2], edges, (*box.periodic, False))
