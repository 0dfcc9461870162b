"""Where a run ends before saturation, and which of its shapes it then keeps."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.jobs.pack.geometry import Geometry
from hpcparticles.jobs.pack.voxels import HEADERS
from hpcparticles.parallel.communicator import Communicator

_ARRIVAL_BITS = 53  # of a candidate's time within its round


class Goal(NamedTuple):
    coverage: float
    time: float
    quotas: tuple[int, ...] = ()  # by kind, the shapes after which it makes no more attempts

    @property
    def is_saturation(self) -> bool:
        return self.coverage == self.time == math.inf and not self.quotas

    def __str__(self) -> str:
        """As checkpoints have it."""
        return f"Goal(coverage={self.coverage}, time={self.time}){self.quotas or ''}"


def cohorts_of(poses: Array, kinds: int) -> Array:
    return (poses[:, HEADERS.POSE_RUN] * kinds + poses[:, HEADERS.POSE_KIND]).astype(np.int64)


def count_cohorts(backend: Backend, poses: Array, runs: int, kinds: int) -> np.ndarray:
    """This rank's poses, by run and kind."""
    if runs == kinds == 1:
        return np.array([[len(poses)]])
    return to_host(backend.bincount(cohorts_of(poses, kinds), runs * kinds)).reshape(runs, kinds)


def closing_times(comm: Communicator, backend: Backend, accepted: Array, wanted: np.ndarray) -> np.ndarray:
    """By run and kind, when the last of the `wanted` shapes arrives; infinity if no more than those are accepted.

    Only each run's first such time is given, since the surplus of that kind may have blocked later shapes of others.
    """
    runs, kinds = wanted.shape
    has_surplus = comm.sum(count_cohorts(backend, accepted, runs, kinds)) > wanted
    if not has_surplus.any():
        return np.full(wanted.shape, np.inf)
    cohorts, times = cohorts_of(accepted, kinds), accepted[:, HEADERS.POSE_TIME].copy()
    closing = np.zeros(wanted.size)  # by bisection, the latest time before which there are too few
    for bit in range(1, _ARRIVAL_BITS + 1):
        trial = closing + 0.5**bit
        earlier = backend.bincount(cohorts[times < backend.asarray(trial)[cohorts]], wanted.size)
        closing = np.where(comm.sum(to_host(earlier)) < wanted.ravel(), trial, closing)
    closing = np.where(has_surplus, closing.reshape(runs, kinds), np.inf)
    return np.where(closing == closing.min(axis=1, keepdims=True), closing, np.inf)


def coverages_before(comm: Communicator, geometry: Geometry, poses: Array, runs: int) -> Array:
    """The coverage that each pose met. They are in order of run and arrival. It counts, so no rounding adds up."""
    backend = geometry.backend
    by_rank = np.array(comm.allgather(count_cohorts(backend, poses, runs, geometry.kinds)))
    in_earlier_runs = by_rank[comm.rank].cumsum(axis=0) - by_rank[comm.rank]
    corrections = backend.asarray((by_rank[: comm.rank].sum(axis=0) - in_earlier_runs).T)
    run = poses[:, HEADERS.POSE_RUN].astype(np.int64)
    covered = backend.xp.zeros(len(poses))
    for kind, area in enumerate(geometry.mixture.areas.tolist()):
        earlier_here = backend.offsets(poses[:, HEADERS.POSE_KIND] == kind)[:-1]
        covered += area * (earlier_here + corrections[kind][run])
    return covered / geometry.volume
