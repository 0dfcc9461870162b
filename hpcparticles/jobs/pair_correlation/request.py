"""Checks what a pair correlation is asked for, and plans its memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.data.particles import Particles
from hpcparticles.errors import InputError, whole_number
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.particle_input import Column, ParticleInput
from hpcparticles.inputs.plane import declared_edges, in_one_plane, may_be_flat
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import plan_memory
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import LARGEST_COORDINATE
from hpcparticles.spatial.images import Images
from hpcparticles.spatial.tree import TREE_BYTES

_MOST_SHELLS = 100_000
_MOST_IMAGES = 1e6  # of the box, that the last shell may meet
_LISTED_TYPES = 12


def shell_edges(edges: Any, as_numbers: Callable[[Any], Any], most: int = _MOST_SHELLS) -> np.ndarray:  # noqa: ANN401
    """From a list, or from INNER:OUTER:SHELLS, whose steps are equal from 0, and else equal in the logarithm."""
    shells = None
    if isinstance(edges, str) and ":" in edges:
        *edges, count = edges.split(":")
        if len(edges) != 2 or not count.strip().isdecimal():
            raise InputError("edges must be a list, or INNER:OUTER:SHELLS such as 0:6:120")
        shells = whole_number("the number of shells", int(count), 1, most)
    elif isinstance(edges, str):
        edges = edges.split(",")
    numbers = to_host(real_array(as_numbers(edges), "edges")).astype(float)
    if numbers.ndim != 1 or not 2 <= len(numbers) <= most + 1:
        raise InputError(f"edges must be a list of 2 to {most + 1} radii, not of shape {numbers.shape}")
    is_in_range = ((numbers == 0) | (numbers > 1 / LARGEST_COORDINATE)) & (numbers < LARGEST_COORDINATE)
    if not (is_in_range.all() and (np.diff(numbers) > 0).all()):
        raise InputError("edges must be finite, and rise from 0 or more")
    if shells is None:
        return numbers
    return (np.geomspace if numbers[0] else np.linspace)(numbers[0], numbers[1], shells + 1)


def require_few_images(images: Images, reach: float) -> None:
    if images.box.wraps and (count := images.most_within(reach)) > _MOST_IMAGES:
        raise InputError(f"`edges` up to {reach:g} reach some {count:.2g} images of the box; give smaller ones")


def with_weights(particle_input: ParticleInput, weights: object, label: str) -> ParticleInput:
    if weights is None:
        return particle_input
    return particle_input.with_columns({"weight": Column(label, weights, signed=True)})


def flat_if_need_be(first: ParticleInput, second: ParticleInput | None) -> tuple[ParticleInput, ParticleInput | None]:
    """A flat set has rings for shells, as in a density or a spectrum. A box that the caller gave keeps its height."""
    header = first.particles
    if first.dims != 3 or first.asked.box is not None or not (declared_edges(header) is None or may_be_flat(header)):
        return first, second
    sets = in_one_plane([first, second] if second else [first])
    return sets[0], sets[1] if second else None


def type_pair(between: Sequence[int | str] | str | None) -> tuple[str | None, str | None]:
    if between is None:
        return None, None
    kinds = between.split(",") if isinstance(between, str) else np.ravel(np.array(between, object)).tolist()
    if len(kinds) != 2:
        raise InputError(f"between must name two types or elements, not {between!r}")
    return str(kinds[0]).strip(), str(kinds[1]).strip()


def of_type(comm: Communicator, particles: Particles, kind: str) -> np.ndarray:
    """Whether each of this rank's particles is."""
    numbers = particles.fields.get("type", particles.types)
    labels = particles.elements if numbers is None or not kind.isdecimal() else numbers
    labels = numbers if labels is None else labels
    if comm.any(labels is None and len(particles.positions) > 0):
        raise InputError("`between` names types, and the particles have none")
    kinds, places = np.unique(np.empty(0) if labels is None else to_host(labels), return_inverse=True)
    names = [f"{each:g}" if isinstance(each, float) else str(each) for each in kinds.tolist()]
    if not comm.any(kind in names):
        known = sorted({name for own in comm.allgather(names[:_LISTED_TYPES]) for name in own})
        raise InputError(f"`between` names {kind}, and the particles' types are {', '.join(known[:_LISTED_TYPES])}")
    return np.asarray(places == (names.index(kind) if kind in names else -1))


def planned_driver(driver: Driver, count: int) -> Driver:
    ghosts = 200 if driver.comm.size > 1 else 0
    size = count * bytes_of(points=48, keys=16, weights=24, tree=TREE_BYTES, ghosts=ghosts)
    return plan_memory(driver, size, count, f"counting the pairs of {count} particles").applied_to(driver)
