"""A camera that stays steady over the frames of a run."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.types import BoxLike, Flags, PathLike
from hpcparticles.errors import InputError
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.plane import in_its_plane
from hpcparticles.inputs.source import ParticleSource, unpacking_bytes
from hpcparticles.jobs.density.views.center import bins_along_longest, dense_points, in_ball
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.memory.plan import plan_spilled
from hpcparticles.parallel.chunks import Chunks
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, Region
from hpcparticles.spatial.periodic import nearest_image

Peak = tuple[float, np.ndarray]  # a density and a place
# Of the highest peak's density. The camera keeps to a peak that has so much, or it would leap between two rivals.
_LEAST_SHARE_OF_HIGHEST = 0.2
_HIDING_BINS = 3  # of the first search's histogram, within which one peak may hide another
_POINT_BYTES = bytes_of(near_peaks=40, ball=40, smaller_ball=40, offsets=72)


class Survey(NamedTuple):
    """Of one frame, in its own units."""

    box: Box
    peaks: Sequence[Peak]
    hidden_peaks: Sequence[Peak]


class _Surroundings(NamedTuple):
    """The offsets of the particles near a peak, as a source for `dense_points`."""

    ball: Chunks
    box: Box
    total: int

    @classmethod
    def of(cls, comm: Communicator, ball: Chunks) -> _Surroundings:
        corners = np.full((2, 3), -np.inf)
        for offsets, *_ in ball:
            corners = np.maximum(corners, [(sign * to_host(offsets)).max(0, initial=-np.inf) for sign in (-1, 1)])
        below, above = comm.max(corners)
        return cls(ball, Box(-below, (below + above).max() - below), comm.sum(ball.count()))

    def chunks(self) -> Chunks:
        return self.ball

    def around(self, *_: Region) -> Chunks:
        return self.ball


def _hidden_peaks(driver: Driver, source: ParticleSource, found: Sequence[Peak]) -> list[Peak]:
    """A search of the whole box finds only one of two close peaks, so the highest one's surroundings get their own."""
    box, (_, highest) = source.box, max(found, key=lambda peak: peak[0])
    radius = _HIDING_BINS * _bin_size(source)
    chunks = source.around(Region.of(box, highest, np.full(3, radius)))
    ball = chunks.changed(functools.partial(in_ball, box, center=highest, radius=radius)).kept(driver)
    near = cast(ParticleSource, _Surroundings.of(driver.comm, ball))
    if not near.box.size.min() > 0:  # the particles coincide
        return []
    known, hidden = np.array([place for _, place in found]), []
    for density, offset in dense_points(driver, near):
        place = highest + offset
        if _distances(box, known, place).min() > _bin_size(near):
            hidden.append((density, np.where(box.periodic, box.lo + (place - box.lo) % box.size, place)))
    return hidden


def _distances(box: Box, places: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.linalg.norm(nearest_image(places - other, np.where(box.periodic, box.size, 0)), axis=1)


def _bin_size(source: ParticleSource) -> float:
    """Of the histogram in which `dense_points` starts."""
    return float(source.box.size.max() / bins_along_longest(source.total))


def survey(
    driver: Driver,
    particles: Particles | ParticleFile,
    box: BoxLike | None,
    periodic: Flags | None,
    with_peaks: bool,
    memory: float | str | None = None,
    scratch: PathLike | None = None,
) -> Survey:
    """The particles pass a chunk at a time, and what `memory` has no room for waits in `scratch`."""
    with driver.working():
        particle_input = ParticleInput.of(driver.comm, particles, [2, 3], box, periodic).with_masses(None)
        particle_input = in_its_plane(particle_input) if box is None else particle_input
        limit = MemoryLimit.of(driver, memory, scratch, particle_input.held_bytes)
        plan = plan_spilled(driver, limit, particle_input.count, _POINT_BYTES, unpacking_bytes(particle_input))
        planned = plan.applied_to(driver).on_host()
        source = ParticleSource(planned, particle_input, streamed=True, takes_tilted=True)
        if with_peaks and (particle_input.dims == 2 or source.domain._tilted):
            raise InputError("the densest point is not followed in the plane or in a tilted box; give `center` a point")
        peaks = dense_points(planned, source) if with_peaks else []
        return Survey(source.box, peaks, _hidden_peaks(planned, source, peaks) if peaks else [])


def followed_peak(surveys: Sequence[Survey]) -> list[np.ndarray]:
    """The densest peak of the first frame, and in each later one the dense peak that is nearest to where it went."""
    path = [max(surveys[0].peaks, key=lambda peak: peak[0])[1]]
    for box, found, hidden in surveys[1:]:
        peaks = [*found, *hidden]
        highest = max(density for density, _ in peaks)
        places = np.array([place for density, place in peaks if density >= _LEAST_SHARE_OF_HIGHEST * highest])
        path.append(places[_distances(box, places, path[-1]).argmin()])
    return path


def box_around(surveys: Sequence[Survey]) -> Box:
    boxes = [each.box for each in surveys]
    return Box(np.min([box.lo for box in boxes], axis=0), np.max([box.hi for box in boxes], axis=0))


def turned_sight(axes: np.ndarray, degrees: float) -> np.ndarray:
    """The line of sight of an image whose `axes` are right and up, after the camera has gone so far to the right."""
    right, up = axes
    angle = np.radians(degrees)
    return np.cos(angle) * np.cross(right, up) + np.sin(angle) * right
