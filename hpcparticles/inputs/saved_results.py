"""A result that holds points, as the input of the next job."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcparticles.data.domain import Domain
from hpcparticles.data.particles import Particles
from hpcparticles.data.result import Result
from hpcparticles.errors import InputError
from hpcparticles.job_table import JOBS


def points_name(kind: str, names: Any) -> str:  # noqa: ANN401 - any container
    """Of the field, and of the dataset, that holds the points of a result."""
    name = JOBS[kind].points if kind in JOBS else "positions"
    if name not in names:
        raise InputError(f"this result of {kind} holds no points, so it is not an input of a job on particles")
    return name


def put_in_domain(particles: Particles, kind: str, domain: Domain | None) -> None:
    if domain is None:
        return
    particles.positions = particles.positions[:, : len(domain.lo)]  # the angle of a pose is no coordinate
    particles.periodic = domain.periodic
    if domain.lattice is not None:
        particles.lattice, particles.origin = domain.lattice, domain.origin
    elif domain.has_walls:
        particles.box = domain.lo, domain.hi
    # Cells keep the particles that their walls left out, and those must stay out.
    particles.has_walls = kind == "tessellate" and domain.has_walls


def particles_of_result(result: Result) -> Particles:
    arrays = {name: value for name, value in vars(result).items() if hasattr(value, "shape")}
    positions = arrays.pop(points_name(result.kind, arrays))
    particles = Particles(positions, format=f"hpcparticles {result.kind}", units=result.base_units, ranks=result.ranks)
    put_in_domain(particles, result.kind, result.domain)
    per_point = {name: values for name, values in arrays.items() if np.shape(values) == (len(positions),)}
    for name in ("masses", "ids", "types", "elements"):
        setattr(particles, name, per_point.pop(name, None))
    particles.fields = per_point
    particles.parameters = {name: result.parameters.get(name) for name in ("frame", "timestep")}
    return particles
