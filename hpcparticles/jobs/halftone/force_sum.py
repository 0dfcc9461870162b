"""The forces between unit charges in the plane: a smooth far field from a mesh, and the rest from neighboring bins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import DTypeLike
from scipy.fft import next_fast_len

from hpcparticles.backend import Array, Exports, to_host
from hpcparticles.fourier.convolution import FieldConvolution
from hpcparticles.fourier.gridding import BlockPoints, MeshPatch
from hpcparticles.fourier.kernels import b_spline
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.margins import Margins
from hpcparticles.parallel.partition import Partition
from hpcparticles.spatial.box import Box, bounding_box

_HEADERS = Exports("halftone")
DEFAULT_TOLERANCE = 5e-3
Summation = Literal["auto", "fast", "direct"]
SUMMATIONS = get_args(Summation)
_MOST_DIRECT = 600  # dots, up to which "auto" sums all pairs
_LEAST_SINGLE_TOLERANCE = 1e-3
_ROUNDING_OF_TOTAL = 1e-6  # in single precision, the rms error of the far field over the rms force
_ROUNDING_OF_OFFSETS = 2.0**-24  # in single precision, in cutoffs
_CROWDING_SQUARE = 2 / 3  # in dot spacings
_ALIASES = range(-3, 4)


class Splitting(NamedTuple):
    """How the force is split between the mesh and the near field."""

    tolerance: float  # that it meets on uniformly random dots, the worst even spread
    width: int  # of the B-spline
    cutoff: float  # in nodes
    power: int
    spacing: float  # of the mesh, in dot spacings; it trades FFT time against the near field's
    sensitivity: float  # the rms error over that tolerance, for each unit of the dots' rms crowding


# The tolerances are measured. So are the sensitivities, with some margin, on 4,096 dots in Gaussian clumps of 8 dots
# and more, in lattices and on curves.
SPLITTINGS = (
    Splitting(5e-3, 4, 3.8, 4, 1.4, 0.59),
    Splitting(1e-3, 6, 5, 4, 1.2, 0.58),
    Splitting(1e-4, 8, 6, 8, 1.2, 0.5),
    Splitting(1e-5, 12, 8, 12, 1.0, 0.3),
    Splitting(1e-6, 12, 10, 14, 0.9, 0.2),
    Splitting(1e-8, 14, 13, 18, 0.8, 0.2),
    Splitting(1e-10, 16, 16, 22, 0.7, 0.25),
)


class Accuracy(NamedTuple):
    splitting: Splitting | None  # None for the direct sum
    is_single: bool  # whether it works in float32

    @classmethod
    def for_even_dots(cls, count: int, tolerance: float, summation: str) -> Accuracy:
        if summation == "direct" or (summation == "auto" and count <= _MOST_DIRECT):
            return cls(None, False)
        splitting = next(each for each in SPLITTINGS if each.tolerance <= tolerance)
        # The total force on evenly spread dots grows with the root of their count.
        rounding = 1.5 * _ROUNDING_OF_TOTAL * math.sqrt(count)
        return cls(splitting, tolerance >= max(_LEAST_SINGLE_TOLERANCE, rounding))


def mean_spacing(box: Box, count: int) -> float:
    """Also of a box so thin that the dots lie in one row."""
    count = max(count, 1)
    return max(math.sqrt(box.size.prod() / count), box.size.max() / count)


def with_ghosts(
    driver: Driver, partition: Partition, box: Box, points: Sequence[Array], reach: float, side: float
) -> Sequence[BlockPoints]:
    """The dots of each local block and the others within `reach`, in bins of that `side`."""
    backend = driver.backend

    def sort(own: Array, ghosts: Sequence[Array]) -> BlockPoints:
        dots = backend.join([own, *ghosts])
        if driver.block_count == 1 and not box.wraps:
            return BlockPoints(backend, dots, len(own), side, box)
        extent = bounding_box(backend, dots) if len(dots) else Box(np.zeros(2), np.zeros(2))
        corner = np.minimum(extent.lo // side * side, extent.lo)  # all blocks have the same bins
        return BlockPoints(backend, dots, len(own), side, Box(corner, extent.hi))

    with driver.phase("near field"):
        ghosts = Margins(driver, partition, box, reach, points).share(points, shifted=box.wraps)
        return driver.map(sort, points, ghosts)


class ForceSum:
    """For about `count` dots. `contrast` is how much denser than the mean they are around an average dot."""

    def __init__(self, driver: Driver, box: Box, count: int, accuracy: Accuracy, contrast: float = 1) -> None:
        self.driver, self.box = driver, box
        self.splitting = accuracy.splitting
        self.dot_spacing = mean_spacing(box, count)
        self.dtype = np.dtype(np.float32 if accuracy.is_single else np.float64)
        if self.splitting is None:
            self.cutoff = 1.001 * box.diameter
            self.power = 0
        else:
            self.spacing = self.splitting.spacing * self.dot_spacing / contrast**0.25
            if box.wraps:  # the cutoff must not reach past the next image
                self.spacing = min(self.spacing, box.least_period / math.ceil(self.splitting.cutoff))
            self.cutoff = self.splitting.cutoff * self.spacing
            self.power = self.splitting.power
            self._plan_mesh(self.splitting.width)

    def _plan_mesh(self, width: int) -> None:
        xp = self.driver.backend.xp
        self.kernel = b_spline(width)
        nodes = np.ceil(self.box.size / self.spacing).astype(int)
        if self.box.wraps:
            rows, columns = (next_fast_len(count, True) for count in nodes.tolist())
            self.spacings = self.box.size / (rows, columns)
        else:
            rows, columns = (nodes + width + 2).tolist()
            self.spacings = np.full(2, self.spacing)
        self.slabs = Bricks.slabs(self.driver, (rows, columns), self.dtype)
        self.shift_mesh(0)

        def far_strength(distance2: Array) -> Array:
            within_cutoff = xp.minimum(distance2 / self.cutoff**2, np.nextafter(1, 0))
            return -xp.expm1(self.power * xp.log1p(-within_cutoff)) / distance2

        def correction(frequencies: np.ndarray) -> np.ndarray:
            """Undoes the two kernels. Counting their aliases keeps it smooth and periodic, and so its reach short."""
            return 1 / np.sum([self.kernel.transform(frequencies + alias) ** 2 for alias in _ALIASES], axis=0)

        self.convolution = FieldConvolution(
            self.driver,
            (rows, columns),
            self.spacings,
            far_strength,
            self.dtype,
            correction,
            width**3 // 8,
            self.box.wraps,
        )

    def shift_mesh(self, number: int) -> None:
        """Moves the mesh by less than a node, differently for each number, so that it leaves no pattern in the dots."""
        if self.splitting:
            shift = number * np.sqrt([2.0, 3.0]) % 1
            self.origin = -self.spacings * (self.kernel.width / 2 + shift)

    def in_blocks(self, partition: Partition, points: Sequence[Array]) -> list[Array]:
        """The forces on the dots of each local block, which lie in its region."""
        return self.forces(self.with_ghosts(partition, points))

    def with_ghosts(self, partition: Partition, points: Sequence[Array]) -> Sequence[BlockPoints]:
        return with_ghosts(self.driver, partition, self.box, points, self.cutoff, self.cutoff)

    def forces(self, blocks: Sequence[BlockPoints], tallies: Sequence[Array] | None = None) -> list[Array]:
        """`tallies` are from `new_tallies`, if `rounding_error` is wanted."""
        nothing = [None] * len(blocks)
        far = self._far_field(blocks) if self.splitting else nothing
        with self.driver.phase("near field"):
            return list(self.driver.map(self._with_near_field, blocks, far, tallies or nothing))

    def _spread(self, dots: BlockPoints) -> Patch:
        patch = MeshPatch(dots, self.kernel, self.dtype, 2, self.origin, self.spacing)
        patch.spread()
        return patch.as_patch()

    def _far_field(self, blocks: Sequence[BlockPoints]) -> Sequence[Array | None]:
        """By slot. The two components go through the mesh as the parts of a complex number."""
        with self.driver.phase("spread"):
            charges = self.slabs.add(self.driver.map(self._spread, blocks))
        with self.driver.phase("fft"):
            field = self.convolution.field(charges)
        with self.driver.phase("interpolate"):
            pair = np.result_type(self.dtype, np.complex64)
            patches = [MeshPatch(dots, self.kernel, pair, 2, self.origin, self.spacing) for dots in blocks]
            self.slabs.fetch(field, [patch.by_part() for patch in patches])
            del charges, field
            return self.driver.map(lambda patch: patch.interpolate(by_slot=True).view(self.dtype), patches)

    def _near_field(self, dots: BlockPoints, dtype: DTypeLike) -> Array:
        """By component and slot. Integers ask for fixed point."""
        near = dots.backend.xp.zeros((2, len(dots.order)), dtype)
        for runs in dots.strips(1.5 * self.cutoff):
            arguments = dots.bins, runs, self.cutoff, self.power, near
            dots.backend.launch(f"halftone.near_field_{near.dtype.name}", len(runs), *arguments)
        return near

    def _with_near_field(self, dots: BlockPoints, far: Array | None, tally: Array | None) -> Array:
        backend, slots, bits = self.driver.backend, len(dots.order), 8 * self.dtype.itemsize
        near = self._near_field(dots, self.dtype)
        forces = backend.xp.empty((dots.owned, 2))
        backend.launch(f"halftone.add_fields_float{bits}", slots, dots.order, dots.owned, near, far, forces, tally)
        return forces

    def mesh_error(self, splitting: Splitting, blocks: Sequence[BlockPoints]) -> tuple[float, bool]:
        """The estimated root of the sum of the squared errors, and whether single precision tells all dots apart.

        Dots that are much closer than the mesh's nodes act as one charge, so the error grows with the crowding: the
        count of the dots that share a small square with each.
        """
        backend = self.driver.backend
        divisions = round(self.cutoff / (_CROWDING_SQUARE * self.dot_spacing))

        # Two dots may round to one place, and then exert no force that would give the loss away.
        close = 8 * _ROUNDING_OF_OFFSETS * self.cutoff if self.dtype == np.float32 else 0.0

        def sums_of(dots: BlockPoints) -> np.ndarray:
            sums = backend.xp.zeros(_HEADERS.CROWDING_SUMS)
            arguments = dots.bins, dots.order, dots.owned, divisions, close, sums
            backend.launch("halftone.sum_crowding", dots.bins.grid.size, *arguments)
            return to_host(sums)

        sums = self.driver.comm.sum(sum(self.driver.map(sums_of, blocks), np.zeros(_HEADERS.CROWDING_SUMS)))
        crowding = math.sqrt(sums[_HEADERS.CROWDING_SQUARES])
        error = splitting.sensitivity * splitting.tolerance * crowding / self.dot_spacing
        return error, not sums[_HEADERS.CROWDING_CLOSE_PAIRS]

    def new_tallies(self, blocks: Sequence[BlockPoints]) -> list[Array]:
        return [self.driver.backend.xp.zeros(2) for _ in blocks]

    def rounding_error(self, tallies: Sequence[Array]) -> float:
        """The root of the sum of the squared errors that single precision made.

        A force f from a close neighbor is off by f² times the rounding of their offset.
        """
        squares, near_fourths = self.driver.comm.sum(sum(map(to_host, tallies), np.zeros(2)))
        return math.sqrt(_ROUNDING_OF_TOTAL**2 * squares + (_ROUNDING_OF_OFFSETS * self.cutoff) ** 2 * near_fourths)
