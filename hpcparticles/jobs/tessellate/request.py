"""Checks what a tessellate job is asked for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcparticles.errors import InputError
from hpcparticles.jobs.tessellate.container import Container
from hpcparticles.jobs.tessellate.measures import Thresholds
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of


@dataclass(frozen=True)
class TessellateRequest:
    shapes: bool
    face: float  # the least that counts: an area, or a share of the surface if `relative`
    relative: bool
    edge: float

    @classmethod
    def of(cls, shapes: bool, min_face: float | str, min_edge: float) -> TessellateRequest:
        relative = isinstance(min_face, str) and min_face.strip().endswith("%")
        try:
            face, edge = float(str(min_face).strip().removesuffix("%")), float(min_edge)
        except (TypeError, ValueError):
            face = edge = -1
        if not (0 <= face < (100 if relative else np.inf) and 0 <= edge < np.inf):
            raise InputError(
                "min_face must be an area or a share such as 1%, and min_edge a length, "
                f"not {min_face!r} and {min_edge!r}"
            )
        return cls(bool(shapes), face / 100 if relative else face, relative, edge)

    @property
    def need(self) -> MemoryEstimate:
        """For each cell. Lists have spare room while they are made, and a copy when they are put in order."""
        lists = bytes_of(faces=3 * 250, shapes=3 * 1130 * self.shapes)
        return MemoryEstimate(
            bytes_of(points_and_tree=110, measures=2 * 120, lists=lists), dividing=bytes_of(ghosts=300)
        )

    def thresholds(self, container: Container) -> Thresholds:
        box = container.source.box
        rounding = 4e-15 * (box.diameter + np.abs([box.lo, box.hi]).max())
        area, share = (0, self.face) if self.relative else (self.face * container.thickness, 0)
        return Thresholds(rounding, area, share, self.edge, len(box.lo) == 2, container.wall_ids)
