"""Checks what a profiles job is asked for."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.data.conversion import as_length
from hpcparticles.data.unit_names import has_units
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.jobs.density.views.camera import frame_of
from hpcparticles.jobs.density.views.view import Sight, direction
from hpcparticles.jobs.pair_correlation.request import shell_edges
from hpcparticles.jobs.stamps.request import Targets
from hpcparticles.spatial.box import LARGEST_COORDINATE

USUAL_EDGES = "0.05:2:16"  # with a scale
_MOST_SHELLS = 1 << 20


def _numbers(value: object, name: str) -> np.ndarray:
    return to_host(real_array(value, name)).astype(float)


def _multiples(edges: object) -> object:
    if has_units(edges):
        raise InputError("with a `scale`, the `edges` are multiples of it, and have no unit")
    if not isinstance(edges, list | tuple):
        return edges
    try:
        return [float(each) for each in edges]
    except (TypeError, ValueError):
        raise InputError("with a `scale`, the `edges` are multiples of it: a list of plain numbers") from None


def edges_in(edges: object, units: Units | None) -> np.ndarray:
    """With no `units` they are multiples of a scale."""
    if isinstance(edges, str) and (radius := re.search(r"R(\d+[mc]?|vir)", edges)):
        raise InputError(f'the `edges` name no radius; give plain multiples, and `scale="{radius[0]}"`')
    if units is None:
        return shell_edges(edges, _multiples, _MOST_SHELLS)
    return shell_edges(edges, lambda each: as_length(each, units, "edges"), _MOST_SHELLS)


def _lengths(targets: Targets, units: Units, name: str, value: object) -> np.ndarray:
    """NaN for a halo that lacks the radius which is named."""
    named = targets.named_radii(name, value)
    if named is not None:
        return np.where(named > 0, named, np.nan)
    lengths = _numbers(targets.lengths(units, name, value), name)
    is_valid = (lengths > 1 / LARGEST_COORDINATE) & (lengths < LARGEST_COORDINATE)
    if lengths.ndim != 1 or not is_valid.all():
        raise InputError(f"{name} must be a positive, finite length, one for each center, or a radius such as R200")
    return lengths


@dataclass(frozen=True)
class ProfilesRequest:
    """Lengths are in the particles' unit."""

    targets: Targets
    edges: np.ndarray  # multiples of the scales
    scales: np.ndarray  # NaN for a center that gets no profile
    is_scaled: bool
    frame: np.ndarray | None  # of rings: the rows of right, up and sight
    depths: np.ndarray | None

    @classmethod
    def of(
        cls,
        particle_input: ParticleInput,
        targets: Targets,
        edges: object,
        project: Sight | None,
        depth: object,
        scale: object,
    ) -> ProfilesRequest:
        units = particle_input.units
        if edges is None and scale is None:
            raise InputError("give the `edges` of the shells, or a `scale` such as R200")
        if depth is not None and project is None:
            raise InputError("a `depth` belongs to rings, which need `project`")
        radii = edges_in(USUAL_EDGES if edges is None else edges, units if scale is None else None)
        scales = np.ones(len(targets.rows)) if scale is None else _lengths(targets, units, "scale", scale)
        depths = None if depth is None else _lengths(targets, units, "depth", depth)
        if depths is not None:
            scales[np.isnan(depths)] = np.nan
        lacking = np.isnan(scales)
        if lacking.all():
            raise InputError("no halo has the radius that is named; choose another as the `scale` or the `depth`")
        if lacking.any() and particle_input.comm.rank == 0:
            first = targets.rows[lacking.argmax()]
            message = f"{lacking.sum()} halos lack the radius that is named, as that in row {first} does"
            warnings.warn(f"{message}; their profiles are NaN, and are not stacked", InputWarning, stacklevel=4)
        frame = None if project is None else frame_of(direction("project", project), None)
        return cls(targets, radii, scales, scale is not None, frame, depths)

    @property
    def dims(self) -> int:
        return 3 if self.frame is None else 2
