"""A result that holds points, as the input of the next job."""

from __future__ import annotations

import dataclasses
import os
from typing import Any

import numpy as np

from hpcparticles.data.domain import Domain
from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.result import INPUT_PATHS, Result
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError
from hpcparticles.job_table import JOBS
from hpcparticles.parallel.communicator import Communicator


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
    if result.kind == "pack":
        per_point |= result._derived_rows(Communicator())
    particles.fields = getattr(result, "fields", {}) | per_point if result.kind == "tessellate" else per_point
    particles.parameters = {name: result.parameters.get(name) for name in ("frame", "timestep")} | inputs_of(result)
    forget_unit_of_lost_masses(particles)
    return particles


def forget_unit_of_lost_masses(particles: Particles) -> None:
    """Points that have no masses count once each, and not as one unit of the mass that they came with."""
    if particles.masses is None and particles.units:
        particles.units = dataclasses.replace(particles.units, mass=None)


def inputs_of(result: Result) -> dict[str, Setting]:
    """The files behind a result, for what is made from it to record."""
    if result._file:
        return {"input": result._file}
    return {name: result.parameters[name] for name in INPUT_PATHS if result.parameters.get(name)}


def second_input(points: object) -> dict[str, Setting]:
    """The file behind a second set of points, if there is one."""
    if isinstance(points, str | os.PathLike):
        return {"second_input": os.fspath(points)}
    points = points.header if isinstance(points, ParticleFile) else points
    path = points.parameters.get("input") if isinstance(points, Particles | Result) else None
    return {"second_input": path} if path else {}
