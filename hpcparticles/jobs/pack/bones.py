"""Nearly straight paths through a shape's touching disks, which no other shape can cross."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import shortest_path

from hpcparticles.jobs.pack.shape import RADIUS
from hpcparticles.jobs.pack.voxels import HEADERS

_MOST_PATHS, _LEAST_DISKS = 16, 4
_MOST_BEND = 0.04  # a bone's width, over its length
_TOUCHING = 1 + 1e-9  # of the sum of two radii; no disk of a likely shape passes through such a gap


def bones_of(disks: np.ndarray) -> np.ndarray:
    """For each disk, how many disks away its bone starts and ends, and the bone's width. Zeros where it has none."""
    centers = disks[:, 0] + 1j * disks[:, 1]
    distances = abs(centers[:, None] - centers)
    links = np.where(distances <= (disks[:, RADIUS, None] + disks[:, RADIUS]) * _TOUCHING, distances, 0)
    bones = np.zeros((len(disks), HEADERS.BONE_COLUMNS))
    for _ in range(_MOST_PATHS):
        path = _longest_path(links)
        if len(path) < _LEAST_DISKS:
            break
        links[path] = links[:, path] = 0
        stretches = [path]
        while stretches:
            rows = stretches.pop()
            chord = centers[rows[-1]] - centers[rows[0]]
            sags = abs(((centers[rows] - centers[rows[0]]) / chord).imag)
            if sags.max() > _MOST_BEND:
                stretches += [rows[: sags.argmax() + 1], rows[sags.argmax() :]]
                continue
            bones[rows, HEADERS.BONE_START] = rows[0] - rows
            bones[rows, HEADERS.BONE_END] = rows[-1] - rows
            bones[rows, HEADERS.BONE_WIDTH] = sags.max() * abs(chord)
    return bones


def _longest_path(links: np.ndarray) -> np.ndarray:
    lengths, before = shortest_path(links, "D", return_predecessors=True)
    start, end = np.unravel_index(np.where(np.isfinite(lengths), lengths, 0).argmax(), lengths.shape)
    path = [end]
    while path[-1] != start:
        path.append(before[start, path[-1]])
    return np.array(path)
