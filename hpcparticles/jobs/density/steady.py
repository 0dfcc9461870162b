"""A camera that stays steady over the frames of a run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcparticles.data.particles import ParticleFile, Particles
from hpcparticles.data.types import BoxLike, Flags
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.views.center import _MOST_BINS_A_SIDE, _PARTICLES_PER_BIN, dense_points, in_ball
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box, Region
from hpcparticles.spatial.periodic import nearest_image

Peak = tuple[float, np.ndarray]  # a density and a place
# Of the highest peak's density. The camera keeps to a peak that has so much, or it would leap between two rivals.
_LEAST_SHARE_OF_HIGHEST = 0.2
_HIDING_BINS = 3  # of the first search's histogram, within which one peak may hide another


class Survey(NamedTuple):
    """Of one frame, in its own units."""

    box: Box
    peaks: Sequence[Peak]
    hidden_peaks: Sequence[Peak]


def _hidden_peaks(driver: Driver, source: ParticleSource, found: Sequence[Peak]) -> list[Peak]:
    """A search of the whole box finds only one of two close peaks, so the highest one's surroundings get their own."""
    box, (_, highest) = source.box, max(found, key=lambda peak: peak[0])
    radius = _HIDING_BINS * _bin_size(source)
    chunks = source.around(Region.of(box, highest, np.full(3, radius)))
    balls = [in_ball(box, chunk, highest, radius) for chunk in chunks]
    offsets = np.concatenate([np.empty((0, 3)), *(ball.points for ball in balls)])
    masses = np.concatenate([np.empty(0), *(ball.columns["mass"] for ball in balls)])
    near = ParticleSource(driver, ParticleInput.of(driver.comm, offsets, [3]).with_masses(masses))
    known, hidden = np.array([place for _, place in found]), []
    for density, offset in dense_points(driver, near):
        place = highest + offset
        if _distances(box, known, place).min() > _bin_size(near):
            hidden.append((density, np.where(box.periodic, box.lo + (place - box.lo) % box.size, place)))
    return hidden


def _distances(box: Box, places: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.linalg.norm(nearest_image(places - other, np.where(box.periodic, box.size, 0)), axis=1)


def _bin_size(source: ParticleSource) -> float:
    """About that of the histogram in which `dense_points` starts."""
    return float(source.box.size.max() / np.clip((source.total / _PARTICLES_PER_BIN) ** (1 / 3), 2, _MOST_BINS_A_SIDE))


def survey(
    driver: Driver, particles: Particles | ParticleFile, box: BoxLike | None, periodic: Flags | None, with_peaks: bool
) -> Survey:
    with driver.working():
        particle_input = ParticleInput.of(driver.comm, particles, [2, 3], box, periodic).with_masses(None)
        source = ParticleSource(driver, particle_input, streamed=particle_input.file is not None)
        peaks = dense_points(driver, source) if with_peaks else []
        return Survey(source.box, peaks, _hidden_peaks(driver, source, peaks) if peaks else [])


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
