"""Tells which inputs lie in the plane, though their files have three coordinates."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import CpuBackend
from hpcparticles.data.particles import Particles
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.spatial.box import Box, periodic_axes

_THIN = 0.25  # of the other edges: so low a box around a flat set only says that its file has three coordinates
_SAMPLED_ROWS = 64


def declared_edges(header: Particles) -> np.ndarray | None:
    if header.lattice is not None:
        return np.asarray(header.lattice, float)
    return None if header.box is None else np.diag(Box.parse(header.box, header.positions.shape[1]).size)


def _have_one_height(sets: Sequence[ParticleInput], most_rows: int | None = None) -> bool:
    heights = np.concatenate([each.read(CpuBackend(), each.own_rows[:most_rows]).points[:, 2] for each in sets])
    highest, lowest = sets[0].comm.max(np.array([heights.max(initial=-np.inf), (-heights).max(initial=-np.inf)]))
    return bool(highest == -lowest)


def may_be_flat(header: Particles) -> bool:
    """XYZ files and dumps of points in the plane have a box that is open or thin along z."""
    if header.positions.shape[1] == 2:
        return True
    edges = declared_edges(header)
    if edges is None or edges[:2, 2].any():
        return False
    is_open = tuple(header.periodic or ()) == (True, True, False)
    return is_open or bool(abs(edges[2, 2]) <= _THIN * np.linalg.norm(edges[:2], axis=1).min())


def in_its_plane(given: ParticleInput) -> ParticleInput:
    """With two coordinates, if all particles in such a box have one z."""
    return in_one_plane([given])[0] if may_be_flat(given.particles) else given


def in_one_plane(sets: list[ParticleInput]) -> list[ParticleInput]:
    """With two coordinates, if the particles of all sets have the same z."""
    if sets[0].dims != 3 or not _have_one_height(sets, _SAMPLED_ROWS):
        return sets
    loaded = [each.loaded() for each in sets]
    return list(map(_without_z, loaded)) if _have_one_height(loaded) else sets


def _without_z(loaded: ParticleInput) -> ParticleInput:
    particles = loaded.particles
    flat = dataclasses.replace(
        particles, positions=particles.positions[:, :2], periodic=particles.periodic and particles.periodic[:2]
    )
    if particles.lattice is not None:
        flat.lattice = np.asarray(particles.lattice, float)[:2, :2]
        flat.origin = None if particles.origin is None else particles.origin[:2]
    elif particles.box is not None:
        box = Box.parse(particles.box, 3)
        flat.box = box.lo[:2], box.hi[:2]
    asked = loaded.asked
    if asked.periodic is not None and np.size(asked.periodic) == 3:
        asked = asked._replace(periodic=periodic_axes(asked.periodic, 3)[:2])
    return dataclasses.replace(loaded, particles=flat, asked=asked)
