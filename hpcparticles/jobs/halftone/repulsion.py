"""Fast summation of the forces between unit charges in the plane."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, like_input
from hpcparticles.data.types import BackendName, Comm, Sizes
from hpcparticles.errors import InputError, one_of, plane_size, positive_number, whole_number
from hpcparticles.fourier.convolution import FieldConvolution
from hpcparticles.fourier.gridding import Dots, Gridding
from hpcparticles.fourier.windows import b_spline
from hpcparticles.inputs.source import checked_points
from hpcparticles.memory.plan import UNBOUNDED_BLOCKS, plan_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.margins import Margins
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import Box

DEFAULT_TOLERANCE = 5e-3
Summation = Literal["auto", "fast", "direct"]
SUMMATIONS = get_args(Summation)
_MOST_DIRECT = 600


class _Recipe(NamedTuple):
    tolerance: float
    width: int  # of the window
    cutoff: float  # in mesh nodes
    power: int
    spacing: float  # of the mesh, in dot spacings; it trades FFT time against the near field's


# The first that meets the tolerance is used. Each was measured on uniformly random dots, the worst even spread.
_RECIPES = (
    _Recipe(5e-3, 4, 3.8, 4, 1.4),
    _Recipe(1e-3, 6, 5, 4, 1.2),
    _Recipe(1e-4, 8, 6, 8, 1.2),
    _Recipe(1e-5, 12, 8, 12, 1.0),
    _Recipe(1e-6, 12, 10, 14, 0.9),
    _Recipe(1e-8, 12, 12, 16, 0.8),
    _Recipe(1e-10, 16, 16, 22, 0.7),
)


class Repulsion:
    """A plan for the rows Σ (p[i] - p[j]) / |p[i] - p[j]|² over all j, for about `count` points in a box of `size`.

    `size` is a width and a height, or one length for both. `tolerance` bounds the rms error, in units of the force
    between two points at the mean spacing. `summation` is "fast", "direct", or "auto" for direct on small counts.
    Points that coincide exert no force on each other.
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
            box = Box(np.zeros(2), np.array(plane_size(size)))
            count = whole_number("count", count, 0)
            plan = plan_memory(
                driver,
                200 * count,
                count,
                f"a force sum over {count} dots",
                "use fewer dots or more nodes",
                block_points=UNBOUNDED_BLOCKS,
            )
            self._forces = ForceSum(plan.applied_to(driver), box, count, tolerance, summation)

    def __call__(self, points: ArrayLike) -> Array:
        """The force on each of this rank's (N, 2) points, which lie in [0, width] × [0, height]."""
        driver, box = self._forces.driver, self._forces.box
        with driver.working():
            own, _, extent = checked_points(driver, points, [2], "points")
            if not box.holds(extent):
                raise InputError(f"the points span {extent.lo} to {extent.hi}, outside the box from 0 to {box.hi}")
            partition = Partition.balance(driver.comm, driver.backend, driver.block_count, own)
            route = Route.by_position(driver, partition, own)
            return like_input(route.back(self._forces.in_blocks(partition, route.send(own)), (2,)), points)


class ForceSum:
    """A smooth far field from the mesh, plus the rest, within the cutoff, from neighboring cells.

    `crowding` is how much denser than the mean the dots are around an average dot.
    """

    def __init__(
        self, driver: Driver, box: Box, count: int, tolerance: float, summation: str, crowding: float = 1
    ) -> None:
        self.driver, self.box = driver, box
        recipes = [recipe for recipe in _RECIPES if recipe.tolerance <= positive_number("tolerance", tolerance)]
        if not recipes:
            raise InputError(f"tolerance must be at least {_RECIPES[-1].tolerance}")
        direct = one_of("summation", summation, SUMMATIONS) == "direct" or (
            summation == "auto" and count <= _MOST_DIRECT
        )
        # The rounding of single precision grows with the total force, which grows with the root of the count.
        self.dtype = np.dtype(
            "float32" if not direct and tolerance >= max(1e-3, 1.5e-6 * math.sqrt(count)) else "float64"
        )
        self.gridding: Gridding | None = None
        self.cutoff, self.power = 1.001 * box.diameter, 0
        if not direct:
            dot_spacing = max(math.sqrt(box.size.prod() / max(count, 1)), box.size.max() / max(count, 1))
            self._plan_mesh(recipes[0], recipes[0].spacing * dot_spacing / crowding**0.25)

    def _plan_mesh(self, recipe: _Recipe, spacing: float) -> None:
        xp, window = self.driver.backend.xp, b_spline(recipe.width)
        self.cutoff, self.power = recipe.cutoff * spacing, recipe.power
        rows, columns = (np.ceil(self.box.size / spacing).astype(int) + recipe.width + 2).tolist()
        origin = np.full(2, -spacing * recipe.width / 2)
        self.gridding = Gridding(self.driver, window, (rows, columns), origin, np.full(2, spacing), self.dtype)

        def far_strength(distance2: Array) -> Array:
            return -xp.expm1(self.power * xp.log1p(-xp.minimum(distance2 / self.cutoff**2, 1 - 1e-16))) / distance2

        def correction(frequencies: np.ndarray) -> np.ndarray:
            """Undoes the two windows. Counting their aliases keeps it smooth and periodic, and so its reach short."""
            return 1 / np.sum([window.transform(frequencies + alias) ** 2 for alias in range(-3, 4)], axis=0)

        margin = recipe.width**3 // 8
        self.convolution = FieldConvolution(
            self.driver, (rows, columns), spacing, far_strength, self.dtype, correction, margin
        )

    def shift_mesh(self, number: int) -> None:
        """Moves the mesh within one cell, differently for each number, so that it leaves no pattern in the dots."""
        if self.gridding is not None:
            shift = number * np.sqrt([2.0, 3.0]) % 1
            self.gridding.origin = -self.gridding.spacing * (self.gridding.window.width / 2 + shift)

    def in_blocks(self, partition: Partition, points: Sequence[Array]) -> list[Array]:
        """The forces on the dots of each local block, which lie in its region."""
        driver, backend = self.driver, self.driver.backend
        with driver.phase("near field"):
            ghosts = Margins(driver, partition, self.box, self.cutoff, points).share(points)
            blocks = driver.map(
                lambda own, others: Dots(backend, backend.join([own, *others]), len(own), self.cutoff), points, ghosts
            )
            near = driver.map(self._near_field, blocks)
        if self.gridding is None:
            return list(driver.map(self._by_row, blocks, near))
        with driver.phase("spread"):
            charges = self.gridding.spread(blocks)
        with driver.phase("fft"):
            field = self.convolution.field(charges)
        with driver.phase("interpolate"):
            return self.gridding.interpolate(blocks, field, near)

    def _near_field(self, dots: Dots) -> Array:
        backend, kernel = self.driver.backend, f"halftone.near_field_{self.dtype}"
        forces = backend.xp.zeros((2, len(dots.order)), self.dtype)
        for runs in dots.run_sets(1.5 * self.cutoff):
            backend.launch(kernel, len(runs), dots.cells, runs, self.cutoff, self.power, forces)
        return forces

    def _by_row(self, dots: Dots, by_slot: Array) -> Array:
        forces = self.driver.backend.xp.empty((len(dots.order), 2))
        forces[dots.order] = by_slot.T
        return forces[: dots.owned]
