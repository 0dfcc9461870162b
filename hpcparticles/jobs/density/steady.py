"""A camera that stays steady over the frames of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.types import BoxLike, Flags
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.views.center import dense_points
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.periodic import nearest_image

# Of the highest peak's density. The camera keeps to a peak that has so much, or it would leap between two rivals.
_LEAST_SHARE_OF_HIGHEST = 0.2


class Survey(NamedTuple):
    """Of one frame, in its own units. Each peak is a density and a place."""

    box: Box
    peaks: Sequence[tuple[float, np.ndarray]]


def survey(
    driver: Driver, particles: Particles | ParticleFile, box: BoxLike | None, periodic: Flags | None, with_peaks: bool
) -> Survey:
    with driver.working():
        particle_input = ParticleInput.of(driver.comm, particles, [2, 3], box, periodic).with_masses(None)
        source = ParticleSource(driver, particle_input, streamed=particle_input.file is not None)
        return Survey(source.box, dense_points(driver, source) if with_peaks else [])


def followed_peak(surveys: Sequence[Survey]) -> list[np.ndarray]:
    """The densest peak of the first frame, and in each later one the dense peak that is nearest to where it went."""
    path = [max(surveys[0].peaks, key=lambda peak: peak[0])[1]]
    for box, peaks in surveys[1:]:
        highest = max(density for density, _ in peaks)
        places = np.array([place for density, place in peaks if density >= _LEAST_SHARE_OF_HIGHEST * highest])
        offsets = nearest_image(places - path[-1], np.where(box.periodic, box.size, 0))
        path.append(places[np.linalg.norm(offsets, axis=1).argmin()])
    return path


def box_around(surveys: Sequence[Survey]) -> Box:
    boxes = [each.box for each in surveys]
    return Box(np.min([box.lo for box in boxes], axis=0), np.max([box.hi for box in boxes], axis=0))


def turned_sight(axes: np.ndarray, degrees: float) -> np.ndarray:
    """The line of sight of an image whose `axes` are right and up, after the camera has gone so far to the right."""
    right, up = axes
    angle = np.radians(degrees)
    return np.cos(angle) * np.cross(right, up) + np.sin(angle) * right
