"""Tells which inputs lie in the plane, though their files have three coordinates."""

from __future__ import annotations

import dataclasses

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


def _is_flat(given: ParticleInput, rows: range) -> bool:
    heights = given.read(CpuBackend(), rows).points[:, 2]
    highest, lowest = given.comm.max(np.array([heights.max(initial=-np.inf), (-heights).max(initial=-np.inf)]))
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
    if given.dims == 2 or not (may_be_flat(given.particles) and _is_flat(given, given.own_rows[:_SAMPLED_ROWS])):
        return given
    loaded = given.loaded()
    if not _is_flat(loaded, loaded.own_rows):
        return given
    particles = loaded.particles
    flat = dataclasses.replace(
        particles, positions=particles.positions[:, :2], periodic=particles.periodic and particles.periodic[:2]
    )
    if particles.lattice is not None:
        flat.lattice = np.asarray(particles.lattice, float)[:2, :2]
        flat.origin = None if particles.origin is None else particles.origin[:2]
    else:
        box = Box.parse(particles.box, 3)
        flat.box = box.lo[:2], box.hi[:2]
    asked = given.asked
    if asked.periodic is not None and np.size(asked.periodic) == 3:
        asked = asked._replace(periodic=periodic_axes(asked.periodic, 3)[:2])
    return dataclasses.replace(loaded, particles=flat, asked=asked)
