"""Checks what a tessellate job is asked for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.data.conversion import (
    as_length,
    astropy_unit,
    convert,
    length_target,
    number_and_unit,
    stated_unit,
    without_unit,
)
from hpcparticles.data.unit_names import Unit, unit_named
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.tessellate.container import Container
from hpcparticles.jobs.tessellate.measures import Thresholds, summed_points
from hpcparticles.jobs.tessellate.stars import PART_POINT_BYTES
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of

_ROUNDING = 4e-15  # of the coordinates' size: the width up to which a face may be no more than rounding


def _as_face_size(value: Any, units: Units, dims: int) -> Any:  # noqa: ANN401 - a number, a text or a quantity
    """An area, or in the plane a length, in the unit of the positions."""
    number, unit = without_unit(value, "min_face"), stated_unit(value)
    if isinstance(value, str):
        number, name = number_and_unit(value, "min_face", "an area such as 0.5Angstrom**2, or a share such as 1%")
        unit = unit_named(name) if name else None
    if unit is None:
        return number
    length, power = length_target(units, unit, "min_face"), dims - 1
    size = Unit(
        str(astropy_unit(length, "the positions' unit") ** power), length.h_power * power, length.a_power * power
    )
    return convert(number, unit, size, units, "min_face")


@dataclass(frozen=True)
class TessellateRequest:
    faces: bool
    shapes: bool
    least_area: float  # of a face that counts
    least_share: float  # the same, as a share of the cell's surface
    least_edge: float

    @classmethod
    def of(
        cls, particle_input: ParticleInput, faces: bool, shapes: bool, min_face: float | str, min_edge: float | str
    ) -> TessellateRequest:
        dims, units = particle_input.dims, particle_input.units
        is_share = isinstance(min_face, str) and min_face.strip().endswith("%")
        refusal = InputError(
            f"`min_face` must be an area or a share such as 1%, and `min_edge` a length, not {min_face!r} and "
            f"{min_edge!r}"
        )
        least_face = str(min_face).strip().removesuffix("%") if is_share else _as_face_size(min_face, units, dims)
        least_edge = as_length(min_edge, units, "min_edge")
        try:
            face, edge = float(least_face), float(least_edge)
        except (TypeError, ValueError):
            raise refusal from None
        if not (0 <= face < (100 if is_share else np.inf) and 0 <= edge < np.inf):
            raise refusal
        if not faces:
            for name, value in {"shapes": shapes, "min_face": face, "min_edge": edge}.items():
                if value:
                    raise InputError(f"`{name}` needs the faces, so it does not go with `faces=False`")
        area, share = (0, face / 100) if is_share else (face, 0)
        return cls(bool(faces), bool(faces and (shapes or dims == 2)), area, share, edge)

    def memory(self, count: int, threads: int) -> MemoryEstimate:
        """For so many cells, and threads on all ranks.

        Lists have spare capacity while they are made. They and the measures are copied when they are put in order, and
        the triangulations are gone by then.
        """
        measures, lists, part = bytes_of(volumes=8), 0.0, PART_POINT_BYTES + bytes_of(sums=16)
        if self.faces:
            measures += bytes_of(areas=8, centroids=24, index=32, starts_and_counts=48)
            lists += bytes_of(faces=250)
            part += bytes_of(face_sums=320, heights=56)
        if self.shapes:
            lists += bytes_of(corners_and_vertices=1130)
        copies = count * (measures + 2 * lists)
        parts = part * min(count, summed_points(CpuBackend.tuning) * threads)
        lasting = count * bytes_of(points_and_tree=110, measures=measures, lists=lists)
        return MemoryEstimate(lasting + max(copies, parts), dividing=count * bytes_of(ghosts=300))

    def thresholds(self, container: Container) -> Thresholds:
        box = container.source.box
        return Thresholds(
            least_width=_ROUNDING * (box.diameter + np.abs([box.lo, box.hi]).max()),
            least_area=self.least_area * container.thickness,
            least_share=self.least_share,
            least_edge=self.least_edge,
            flat=len(box.lo) == 2,
            wall_ids=container.wall_ids,
        )
