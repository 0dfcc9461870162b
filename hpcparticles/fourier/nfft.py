"""The FFT for points off the grid.

Profiled, for 2²⁰ points in the plane: about half of the time is SciPy's FFT.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hpcparticles.backend import Array, is_device_array, like_input
from hpcparticles.data.types import BackendName, Comm, Counts
from hpcparticles.errors import InputError, positive_number, whole_number
from hpcparticles.fourier.gridding import HEADERS, BlockPoints, MeshPatch, UnsortedPoints
from hpcparticles.fourier.modes import LineFFT, ModeFFT
from hpcparticles.fourier.oversampling import cheapest_mesh
from hpcparticles.inputs.source import checked_points
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import UNBOUNDED_BLOCKS, plan_memory, require_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.route import Route

_LEAST_TOLERANCE = {np.dtype(np.float32): 1e-6, np.dtype(np.float64): 1e-13}
_MOST_MODES = 1 << 28  # on one axis, so that a node's index has 32 bits
# Sorting pays only for a mesh that outgrows the second cache, or for points enough to share among threads.
_MOST_UNSORTED_NODES, _MOST_UNSORTED_POINTS = 1 << 14, 1 << 15
_MESH_AXES = {1: [0], 2: [1, 0], 3: [1, 0, 2]}  # see ModeFFT
# Equal terms round the same way each time, so a sum of n of them in single precision can be off by n times this.
_DRIFT_OF_SINGLE_SUMS = float(np.finfo(np.float32).eps) / 8


class NFFT:
    """A plan for f[j] = Σ c[k] exp(-2πi k·x[j]) and its adjoint. It keeps its mesh, so repeated calls are quick.

    Parameters
    ----------
    points : array of shape (N, 1), (N, 2) or (N, 3)
        This rank's points x, of period 1.
    modes : int, or one for each axis
        Along an axis of n modes, k runs from -(n // 2) upward.
    tolerance : float, default 1e-6
        Of the relative error. It goes down to 1e-6 in float32, and to 1e-13 in float64.
    dtype : float32 or float64, default float64
        Of each part of the results. Where points crowd too much for sums in float32, those are taken in float64.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.
        Each rank has the rows `self.rows` of the coefficients.

    Examples
    --------
    >>> plan = hp.NFFT(np.random.default_rng(0).random((100, 2)), 8)
    >>> round(plan.adjoint(np.ones(100))[4, 4].real)
    100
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
            self._driver = driver
            real = np.dtype(dtype)
            if real not in _LEAST_TOLERANCE:
                raise InputError(f"dtype must be float32 or float64, not {real}")
            tolerance = positive_number("tolerance", tolerance)
            if not _LEAST_TOLERANCE[real] <= tolerance < 1:
                raise InputError(f"in {real} the tolerance must be from {_LEAST_TOLERANCE[real]} up to 1")
            points = checked_points(driver, points, [1, 2, 3], "points")[0]
            self.modes = _checked_modes(modes, points.shape[1])
            self._result_dtype = np.result_type(real, np.complex64)
            self._lock = threading.Lock()  # calls share the mesh
            self._plan(points, tolerance, real)

    def _plan(self, points: Array, tolerance: float, real: np.dtype) -> None:
        comm, dims = self._driver.comm, len(self.modes)
        counts = tuple(self.modes[axis] for axis in _MESH_AXES[dims])
        total = comm.sum(len(points))
        choice = cheapest_mesh(counts, total, tolerance, real)
        self._mesh = choice.shape
        self._dtype = self._result_dtype

        nodes, modes = math.prod(self._mesh), math.prod(counts)
        entries = bytes_of(patches=1.3 * nodes, half_done=modes * self._mesh[0] / counts[0], modes=modes)
        point_bytes = bytes_of(sorted_points=100 * total)
        what, remedy = f"an NFFT of {self.modes} modes", "use fewer modes or more nodes"
        planned = entries * self._dtype.itemsize + point_bytes
        plan = plan_memory(self._driver, planned, total, what, remedy, block_points=UNBOUNDED_BLOCKS)
        self._driver = driver = plan.applied_to(self._driver)

        # The patch of a single block holds the whole mesh within a rim, and so serves as the slab.
        self._is_whole = driver.block_count == comm.size == 1 and min(self._mesh) > HEADERS.MOST_TAPS
        if not self._is_whole:
            entries += bytes_of(slab=nodes)
        blocks = self._sorted_blocks(points)
        if real == np.float32:
            crowd = max((block.most_under_kernel(choice.width, dims) for block in blocks), default=0)
            if comm.max(float(crowd)) * _DRIFT_OF_SINGLE_SUMS > tolerance:
                self._dtype = np.dtype(np.complex128)
        if (needed := entries * self._dtype.itemsize + point_bytes) > planned:
            require_memory(driver, needed, what, remedy)

        kernel = choice.kernel
        self._patches = [MeshPatch(block, kernel, self._dtype, dims) for block in blocks]
        self._are_zeros = True
        if self._is_whole:
            self._whole = self._patches[0].within_rim(self._mesh)
            self._rims = list(self._patches[0].rims(self._mesh))
        one_row = (1,) if dims == 1 else ()  # among ranks, a line is a plane of one row
        self._slabs = None if self._is_whole else Bricks.slabs(driver, one_row + self._mesh, self._dtype)
        self._fft: LineFFT | ModeFFT
        if dims == 1 and self._is_whole:
            self._fft = LineFFT(driver.backend, counts[0], self._mesh[0], kernel, self._dtype)
        else:
            self._fft = ModeFFT(driver, one_row + counts, one_row + self._mesh, kernel, self._dtype)
        self.rows = self._fft.rows
        self._shape = self.rows.stop - self.rows.start, *self.modes[1:]

    def _sorted_blocks(self, points: Array) -> list[BlockPoints]:
        driver, backend, dims = self._driver, self._driver.backend, len(self.modes)
        points = backend.asarray(points)
        by_axis = backend.xp.empty((dims, len(points)))
        for place, axis in enumerate(_MESH_AXES[dims]):
            by_axis[place] = points[:, axis]
            by_axis[place] -= backend.xp.floor(by_axis[place])
            by_axis[place] *= self._mesh[place]
        if self._is_whole and math.prod(self._mesh) <= _MOST_UNSORTED_NODES and len(points) <= _MOST_UNSORTED_POINTS:
            self._route = Route(driver, None, len(points))
            return [UnsortedPoints(backend, by_axis, self._mesh)]
        in_nodes = backend.xp.stack([by_axis[place] for place in range(dims)], axis=1)
        across = in_nodes if dims > 1 else backend.xp.concatenate([in_nodes] * 2, axis=1)  # a partition needs two axes
        partition = Partition.balance(driver.comm, backend, driver.block_count, across)
        self._route = Route.by_position(driver, partition, across)

        def sort(own: Array) -> BlockPoints:
            return BlockPoints.in_nodes(backend, own, self._mesh, self._is_whole)

        return list(driver.map(sort, self._route.send(in_nodes)))

    def _checked(self, values: ArrayLike, shape: tuple[int, ...], name: str) -> Array:
        if not is_device_array(values) and np.ma.is_masked(values):
            raise InputError(f"{name} has masked entries")
        try:
            array = self._driver.backend.asarray(values, self._dtype)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be an array of numbers") from None
        if array.shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {array.shape}")
        return array

    def forward(self, coefficients: ArrayLike) -> Array:
        """The series' values at this rank's points.

        Parameters
        ----------
        coefficients : array_like
            This rank's `rows` of them.

        Returns
        -------
        complex array of shape (N,)
        """
        with self._driver.working(), self._lock:
            modes = self._checked(coefficients, self._shape, "coefficients")
            self._are_zeros = False
            self._fill_patches(modes)
            by_block = self._driver.map(MeshPatch.interpolate, self._patches)
            values = self._route.back(by_block, dtype=self._dtype)
            return like_input(values.astype(self._result_dtype, copy=False), coefficients)

    def _fill_patches(self, modes: Array) -> None:
        if self._slabs is None:
            self._fft.from_modes(modes, self._whole)
            for rim, repeated in self._rims:
                rim[...] = repeated
        else:
            slab = self._driver.backend.xp.empty(self._slabs.local_shape, self._dtype)
            self._fft.from_modes(modes[:, None] if modes.ndim == 1 else modes, slab)
            targets = [Patch(start, nodes[None]) for start, nodes in map(_in_a_plane, self._patches)]
            self._slabs.fetch([slab], targets)

    def adjoint(self, values: ArrayLike) -> Array:
        """Σ f[j] exp(+2πi k·x[j]) for each mode k.

        Parameters
        ----------
        values : array_like of shape (N,)
            The values f at this rank's points.

        Returns
        -------
        complex array
            This rank's `rows` of the coefficients.
        """
        with self._driver.working(), self._lock:
            by_block = self._route.send(self._checked(values, (self._route.length,), "values"))
            if not self._are_zeros:
                for patch in self._patches:
                    patch.numbers[...] = 0
            self._are_zeros = False
            self._driver.map(MeshPatch.spread, self._patches, by_block)
            modes = self._fft.to_modes(self._summed_patches())
            self._are_zeros = self._is_whole
            return like_input(modes.reshape(self._shape).astype(self._result_dtype, copy=False), values)

    def _summed_patches(self) -> Array:
        """This rank's slab. The rim of a whole mesh is left as zeros."""
        if self._slabs is not None:
            return self._slabs.add(list(map(_in_a_plane, self._patches)))
        for rim, repeated in self._rims:
            repeated += rim
            rim[...] = 0
        return self._whole


def _checked_modes(modes: Counts, dims: int) -> tuple[int, ...]:
    shape = () if isinstance(modes, int) else np.shape(modes)
    if shape not in ((), (dims,)):
        raise InputError(f"modes must be one count, or one for each of the {dims} axes, not {modes!r}")
    counts = cast("Sequence[int]", modes) if shape else [modes] * dims
    return tuple(whole_number("modes", count, 1, _MOST_MODES) for count in counts)


def _in_a_plane(patch: MeshPatch) -> Patch:
    return patch.as_patch() if patch.nodes.ndim > 1 else Patch((0, *patch.start), patch.nodes[None])
