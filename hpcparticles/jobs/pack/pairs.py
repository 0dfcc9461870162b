"""The pair correlation of the centers, and that of the orientations."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.mixture import Mixture
from hpcparticles.jobs.pack.voxels import HEADERS
from hpcparticles.jobs.pair_correlation import chances
from hpcparticles.jobs.pair_correlation.counting import WIDEST_GROUP, PairCounter
from hpcparticles.spatial.box import in_three_dimensions
from hpcparticles.spatial.lattice import TiltedBox
from hpcparticles.spatial.periodic import Periods

SHELLS, _DIAMETERS = 120, 3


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


def _weights_of(geometry: Geometry, poses: Array) -> Array | None:
    """Their products are the two terms of a pair's cosine, and 1 if both shapes rotate."""
    directions = _directions_of(geometry, poses)
    if directions is None:
        return None
    rotates = (directions != 0).any(axis=1, keepdims=True)
    return geometry.backend.xp.concatenate([directions, rotates.astype(float)], axis=1)


def sums_over_pairs(geometry: Geometry, runs: int, poses: Array, owned: int) -> np.ndarray:
    """Of one block, by run and shell: the pairs, those of two shapes that rotate, and the cosines between those."""
    backend, edges, sums = geometry.backend, pair_edges(geometry), np.zeros((3, runs, SHELLS))
    if not owned:
        return sums
    points = in_three_dimensions(backend, poses[:, : geometry.dims].copy())
    span = float(geometry.box.size.max() + abs(points).max())  # of a run with its ghosts or images
    stride = 2 * span + WIDEST_GROUP * edges[-1] if runs > 1 else 0
    points[:, 0] += poses[:, HEADERS.POSE_RUN] * stride
    lengths = geometry.images.periods
    periods = Periods.along(tuple(map(bool, lengths)), np.array(lengths))
    counter = PairCounter(backend, edges, span + runs * stride, periods, runs, stride)
    counts, products = counter.within(points, _weights_of(geometry, poses), owned)
    sums[0] = counts
    if products.size:
        sums[1:] = products[..., 2], products[..., 0] + products[..., 1]
    return sums


def shell_chances(geometry: Geometry, spans: np.ndarray) -> np.ndarray:
    """That the distance of two independent points falls in each shell, if they span so much of each axis."""
    return chances.shell_chances(
        TiltedBox(geometry.box.lo, np.diag(spans), geometry.box.periodic), pair_edges(geometry)
    )
