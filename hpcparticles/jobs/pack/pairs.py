"""The pair correlation of the centers, and that of the orientations."""

from __future__ import annotations

import functools
import math

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.pack.binned import BinnedPoses
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.mixture import Mixture
from hpcparticles.jobs.pack.voxels import HEADERS

SHELLS, _DIAMETERS = 120, 3
_DIRECTIONS = 2000  # over which a wall's effect on the pairs is averaged
_GOLDEN_RATIO = 0.6180339887  # less 1; steps of it spread evenly


def pair_edges(geometry: Geometry) -> np.ndarray:
    box = geometry.box
    reach = min(2 * _DIAMETERS * geometry.mixture.radius, box.least_period / 2, float(box.size.max()) / 2)
    return np.linspace(0, reach, SHELLS + 1)


def orientation_order(mixture: Mixture) -> int:
    """The n of cos nΔφ, which no rotation of a shape onto itself may change. It is 0 if no angle matters."""
    symmetries = [shape.symmetry for shape in mixture.shapes if shape.symmetry]
    return max(math.lcm(*symmetries), 2) if symmetries else 0


def _directions_of(geometry: Geometry, poses: Array) -> Array | None:
    backend, order = geometry.backend, orientation_order(geometry.mixture)
    if not order:
        return None
    orders = backend.asarray([order if shape.symmetry else 0 for shape in geometry.mixture.shapes], float)
    directions = backend.xp.empty((len(poses), 2))
    backend.launch("pack.list_directions", len(poses), poses, orders, directions)
    return directions


def pair_sums(geometry: Geometry, runs: int, placed: BinnedPoses, owned: int) -> np.ndarray:
    """Of one block, as in pairs.h."""
    backend = geometry.backend
    sums = backend.xp.zeros((runs, HEADERS.PAIR_SUMS, SHELLS), np.int64)
    arguments = placed, _directions_of(geometry, placed.poses), owned, pair_edges(geometry)[-1], SHELLS, sums
    workers = backend.tuning.contended_workers
    backend.launch("pack.sum_pairs", len(placed.poses), geometry.kernel_mixture, *arguments, workers=workers)
    return to_host(sums)


@functools.cache
def _directions(dims: int) -> np.ndarray:
    """Spread evenly over the first quadrant or octant, with a row for each axis."""
    places = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    if dims == 2:
        return np.array([np.cos(np.pi / 2 * places), np.sin(np.pi / 2 * places)])
    angles = np.pi / 2 * (places * _DIRECTIONS * _GOLDEN_RATIO % 1)
    across = np.sqrt(1 - places**2)
    return np.array([across * np.cos(angles), across * np.sin(angles), places])


def shell_chances(geometry: Geometry, spans: np.ndarray) -> np.ndarray:
    """That the distance of two independent points falls in each shell, if they span so much of each axis."""
    dims, edges = geometry.dims, pair_edges(geometry)
    middles = (edges[1:] + edges[:-1]) / 2
    between_walls = np.ones((SHELLS, 1))
    for axis in range(dims):
        if not geometry.box.periodic[axis]:
            offsets = np.outer(middles, _directions(dims)[axis])
            between_walls = between_walls * np.maximum(1 - offsets / spans[axis], 0)
    unit_ball = np.pi if dims == 2 else 4 * np.pi / 3
    return unit_ball * np.diff(edges**dims) * between_walls.mean(axis=1) / spans.prod()
