"""Fast summation of the forces between unit charges in the plane, to a tolerance.

Profiled, at 2²⁰ dots: two fifths of the time is the near field. SciPy's FFT takes a fifth, spreading and
interpolation another, and the sort into cells a tenth. A finer or a coarser mesh only moves time between the first
two.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.types import BackendName, Comm, Sizes
from hpcparticles.errors import InputError, one_of, plane_size, positive_number, whole_number
from hpcparticles.inputs.source import checked_points
from hpcparticles.jobs.halftone.force_sum import (
    DEFAULT_TOLERANCE,
    SPLITTINGS,
    SUMMATIONS,
    Accuracy,
    ForceSum,
    Splitting,
    Summation,
    mean_spacing,
)
from hpcparticles.memory.plan import UNBOUNDED_BLOCKS, plan_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import Box

_POINT_BYTES = 200
_MOST_DIRECT_AS_LAST_RESORT = 100_000  # points, whose pairs take some seconds


class Repulsion:
    """A plan for the rows Σ (p[i] - p[j]) / |p[i] - p[j]|² over all j. Points that coincide exert no force.

    Parameters
    ----------
    size : float or (float, float)
        The width and the height of the box that holds the points.
    count : int
        About how many points there will be.
    tolerance : float, default 5e-3
        Bounds the rms error, in units of the force between two points at the mean spacing. Each call measures how
        clumped its points are, and works more exactly where they need it. It goes down to 1e-10.
    summation : "auto", "fast" or "direct", default "auto"
        "auto" is direct on small counts.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Examples
    --------
    >>> hp.Repulsion(4, 2)([[1, 1], [3, 1]]).round(6).tolist()
    [[-0.5, 0.0], [0.5, 0.0]]
    """

    @collective()
    def __init__(
        self,
        size: Sizes,
        count: int,
        *,
        tolerance: float = DEFAULT_TOLERANCE,
        summation: Summation = "auto",
        comm: Comm | None = None,
        backend: BackendName = "auto",
        threads: int | None = None,
        blocks: int | None = None,
    ) -> None:
        with Driver.running(comm, backend, threads, blocks) as driver:
            self._box = Box(np.zeros(2), np.array(plane_size(size)))
            self._count = whole_number("count", count, 0)
            self._tolerance = positive_number("tolerance", tolerance)
            if self._tolerance < SPLITTINGS[-1].tolerance:
                raise InputError(f"tolerance must be at least {SPLITTINGS[-1].tolerance}")
            one_of("summation", summation, SUMMATIONS)
            self._usual = Accuracy.for_even_dots(self._count, self._tolerance, summation)
            what, remedy = f"a force sum over {count} dots", "use fewer dots or more nodes"
            plan = plan_memory(
                driver, _POINT_BYTES * self._count, self._count, what, remedy, block_points=UNBOUNDED_BLOCKS
            )
            self._driver = plan.applied_to(driver)
            self._sums: dict[Accuracy, ForceSum] = {}
            self._sum_with(self._usual)

    def __call__(self, points: ArrayLike) -> Array:
        """The force on each of this rank's (N, 2) points, which lie in [0, width] × [0, height]."""
        driver, box = self._driver, self._box
        with driver.working():
            own, bounds, extent = checked_points(driver, points, [2], "points")
            if not box.holds(extent):
                raise InputError(f"the points span {extent.lo} to {extent.hi}, outside the box from 0 to {box.hi}")
            partition = Partition.balance(driver.comm, driver.backend, driver.block_count, own, may_keep=False)
            route = Route.by_position(driver, partition, own)
            forces = self._within_tolerance(partition, route.send(own), bounds[-1])
            return like_input(route.back(forces, (2,)), points)

    def _sum_with(self, accuracy: Accuracy) -> ForceSum:
        if accuracy not in self._sums:
            self._sums[accuracy] = ForceSum(self._driver, self._box, self._count, accuracy)
        return self._sums[accuracy]

    def _within_tolerance(self, partition: Partition, points: Sequence[Array], total: int) -> list[Array]:
        """Errors here are roots of sums of squares over all points."""
        allowed = self._tolerance * math.sqrt(total) / mean_spacing(self._box, self._count)
        accuracy = self._usual
        while True:
            force_sum = self._sum_with(accuracy)
            blocks = force_sum.with_ghosts(partition, points)
            if accuracy.splitting is None:
                return force_sum.forces(blocks)
            mesh_error, are_apart = force_sum.mesh_error(accuracy.splitting, blocks)
            if mesh_error > allowed:
                accuracy = self._finer(accuracy.splitting, mesh_error / allowed, total)
                continue
            if not accuracy.is_single:
                return force_sum.forces(blocks)
            if are_apart:
                tallies = force_sum.new_tallies(blocks)
                forces = force_sum.forces(blocks, tallies)
                if math.hypot(mesh_error, force_sum.rounding_error(tallies)) <= allowed:
                    return forces
            accuracy = accuracy._replace(is_single=False)

    def _finer(self, splitting: Splitting, excess: float, total: int) -> Accuracy:
        """For points on which the error of a splitting is `excess` times too great."""
        finer = [each for each in SPLITTINGS if each.tolerance < splitting.tolerance]
        if finer:
            enough = [each for each in finer if each.tolerance * excess <= splitting.tolerance]
            return Accuracy(enough[0] if enough else finer[-1], False)
        if total > _MOST_DIRECT_AS_LAST_RESORT:
            raise InputError(
                f"these points are too clumped for a fast sum with a tolerance of {self._tolerance:g}; "
                f'give one of {1.1 * excess * self._tolerance:.2g} or more, or summation="direct"'
            )
        return Accuracy(None, False)
