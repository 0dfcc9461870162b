"""The FFT for points off the grid."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.fft import next_fast_len

from hpcparticles.backend import Array, like_input
from hpcparticles.data.types import BackendName, Comm, Counts
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.fourier.modes import ModeFFT
from hpcparticles.fourier.periodic_gridding import MeshPoints
from hpcparticles.fourier.windows import MOST_TAPS, Window, kaiser_bessel
from hpcparticles.inputs.source import checked_points
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import UNBOUNDED_BLOCKS, plan_memory, require_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route
from hpcparticles.spatial.box import Box

_LEAST_TOLERANCE = {"float32": 1e-6, "float64": 1e-13}


class NFFT:
    """A plan for f[j] = Σ c[k] exp(-2πi k·x[j]) and its adjoint, at `points` x of period 1 in 1, 2 or 3 dimensions.

    `modes` is one count, or one for each axis; along an axis of n modes, k runs from -(n // 2) upward. The relative
    error is about `tolerance`. With a `comm`, each rank has its own points, and the rows `self.rows` of the
    coefficients.
    """

    @collective(rows=["points"])
    def __init__(
        self,
        points: ArrayLike,
        modes: Counts,
        *,
        tolerance: float = 1e-6,
        dtype: DTypeLike = np.float64,
        comm: Comm | None = None,
        backend: BackendName = "auto",
        threads: int | None = None,
        blocks: int | None = None,
    ) -> None:
        with Driver.running(comm, backend, threads, blocks, sample=points) as driver:
            self._driver, self._real = driver, np.dtype(dtype)
            if self._real.name not in _LEAST_TOLERANCE:
                raise InputError(f"dtype must be float32 or float64, not {self._real}")
            if not _LEAST_TOLERANCE[self._real.name] <= positive_number("tolerance", tolerance) < 1:
                raise InputError(
                    f"in {self._real} the tolerance must be from {_LEAST_TOLERANCE[self._real.name]} up to 1"
                )
            points = checked_points(driver, points, [1, 2, 3], "points")[0]
            if np.shape(modes) not in ((), points.shape[1:]):
                raise InputError(
                    f"modes must be one count, or one for each of the {points.shape[1]} axes, not {modes!r}"
                )
            self.modes = tuple(
                whole_number("modes", count, 1, 1 << 28) for count in np.broadcast_to(modes, points.shape[1])
            )
            self._complex = np.result_type(self._real, np.complex64)
            window = kaiser_bessel(min(math.ceil(1.2 - math.log10(tolerance)), MOST_TAPS))
            self._plan(points, window)

    def _plan(self, points: Array, window: Window) -> None:
        driver, dims = self._driver, len(self.modes)
        axes = [[0], [1, 0], [1, 0, 2]][dims - 1]  # of the mesh; see ModeFFT
        counts = tuple(self.modes[axis] for axis in axes)
        mesh, flat = tuple(next_fast_len(2 * count) for count in counts), (1,) * (dims == 1)
        size = self._complex.itemsize * math.prod(mesh) * bytes_of(patches=1.3, half_done=0.5, modes=0.4)
        count, what, remedy = (
            driver.comm.sum(len(points)),
            f"an NFFT of {self.modes} modes",
            "use fewer modes or more nodes",
        )
        estimate = size + bytes_of(sorted_points=100) * count
        plan = plan_memory(driver, estimate, count, what, remedy, block_points=UNBOUNDED_BLOCKS)
        self._driver = driver = plan.applied_to(driver)
        self._alone = driver.block_count == driver.comm.size == 1 and min(mesh) > MOST_TAPS
        size += 0 if self._alone else self._complex.itemsize * math.prod(mesh) * bytes_of(slab=1)
        require_memory(driver, size, what, remedy)

        backend = driver.backend
        points = backend.asarray(points)
        points = backend.asarray((points - backend.xp.floor(points))[:, axes])
        across = points if dims > 1 else backend.xp.concatenate([points] * 2, axis=1)  # a partition needs two axes
        self._route = Route.by_position(
            driver, Partition.balance(driver.comm, backend, driver.block_count, across), across
        )
        cube = Box(np.zeros(dims), np.ones(dims))
        self._blocks = driver.map(
            lambda own: MeshPoints(backend, own, cube, mesh, window, self._alone), self._route.send(points)
        )
        # One dimension is a plane of one row.
        self._slabs = Bricks.slabs(driver, flat + mesh, self._complex)
        self._fft = ModeFFT(driver, flat + counts, flat + mesh, window, self._real)
        self.rows = self._fft.rows
        self._shape = self.rows.stop - self.rows.start, *self.modes[1:]

    def _checked(self, values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
        values = self._driver.backend.asarray(values, self._complex)
        if values.shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {values.shape}")
        return values

    def forward(self, coefficients: ArrayLike) -> Array:
        """The series' values at this rank's points."""
        xp = self._driver.backend.xp
        with self._driver.working():
            rooms = [block.zeros(self._complex) for block in self._blocks]
            modes = self._checked(coefficients, self._shape, "coefficients")
            modes, patches = modes[:, None] if modes.ndim == 1 else modes, [room.patch for room in rooms]
            if self._alone:
                self._fft.from_modes(modes, _as_plane(self._blocks[0].within_rim(patches[0])))
                for rim, nodes in self._blocks[0].rims(patches[0]):
                    rim[...] = nodes
            else:
                self._fft.from_modes(modes, slab := xp.zeros(self._slabs.local_shape, self._complex))
                self._slabs.fetch([slab], [Patch(start, nodes[None]) for start, nodes in map(_in_a_plane, patches)])
            values = self._driver.map(MeshPoints.interpolate, self._blocks, rooms)
            return like_input(self._route.back(values, dtype=self._complex), coefficients)

    def adjoint(self, values: ArrayLike) -> Array:
        """This rank's rows of Σ f[j] exp(+2πi k·x[j])."""
        with self._driver.working():
            rooms = [block.zeros(self._complex) for block in self._blocks]
            by_block = self._route.send(self._checked(values, (self._route.length,), "values"))
            patches = self._driver.map(MeshPoints.spread, self._blocks, rooms, by_block)
            if self._alone:
                for rim, nodes in self._blocks[0].rims(patches[0]):
                    nodes += rim
                slab = _as_plane(self._blocks[0].within_rim(patches[0]))
            else:
                slab = self._slabs.add(list(map(_in_a_plane, patches)))
            return like_input(self._fft.to_modes(slab).reshape(self._shape), values)


def _as_plane(nodes: Array) -> Array:
    return nodes if nodes.ndim > 1 else nodes[None]


def _in_a_plane(patch: Patch) -> Patch:
    return patch if patch.values.ndim > 1 else Patch((0, *patch.start), patch.values[None])
