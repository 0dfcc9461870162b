"""Moves values between a block's points and the patch of a mesh under them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hpcparticles.backend import Array, Backend, Exports
from hpcparticles.fourier.kernels import GriddingKernel
from hpcparticles.parallel.bricks import Patch
from hpcparticles.spatial.bins import BinGrid, BinnedPoints
from hpcparticles.spatial.box import Box, bounding_box
from hpcparticles.spatial.points import SortedPoints

HEADERS = Exports("fourier")
_BIN_NODES = {1: 16, 2: 4, 3: 5}  # by dimensions; the kernels of a bin's points fit in the nearest cache
_SPARE_LINES = 2  # at the end of a row, into which the CPU's vectors run
_ROUNDING_IN_NODES = 1e-6  # more than a position on a mesh of 2³⁰ nodes is rounded by


class BlockPoints:
    """One block's points, then its ghosts, sorted into bins. `extent` holds them all."""

    def __init__(self, backend: Backend, points: Array, owned: int, bin_side: float, extent: Box | None = None) -> None:
        self.backend = backend
        self.owned = owned
        if extent is None:
            extent = bounding_box(backend, points) if len(points) else Box(*np.zeros((2, points.shape[1])))
        self.extent = extent
        self.bins = BinnedPoints(backend, points, BinGrid.over(extent, bin_side))
        self.points = self.bins.points
        self.order = self.bins.order

    @classmethod
    def in_nodes(cls, backend: Backend, points: Array, shape: tuple[int, ...], whole: bool = False) -> BlockPoints:
        """Of points given in nodes of a mesh of `shape`. With `whole`, their extent is that of the mesh."""
        dims = len(shape)
        side = max(_BIN_NODES[dims], (math.prod(shape) / max(4 * len(points), 1)) ** (1 / dims))
        if dims == 1:  # bins have two dimensions or three
            points = backend.xp.concatenate([points, backend.xp.zeros(points.shape)], axis=1)
            shape = (*shape, 0)
        extent = Box(np.zeros(len(shape)), np.array(shape, float)) if whole else None
        return cls(backend, points, len(points), side, extent)

    @cached_property
    def even_runs(self) -> Array:
        """Runs of slots, for a kernel whose items may all go at once."""
        xp, tuning, count = self.backend.xp, self.backend.tuning, len(self.order)
        length = tuning.team_size if tuning.shared_sums else tuning.pass_rows
        starts = xp.arange(0, count, length, dtype=np.int32)
        runs = xp.empty((len(starts), 2), np.int32)
        runs[:, 0] = starts
        runs[:, 1] = xp.minimum(starts + length, count)
        return runs

    def strips(self, reach: float) -> list[Array]:
        """Runs of slots, in sets that can go at once, for a kernel whose writes span `reach`."""
        if self.backend.tuning.shared_sums or self.backend.threads == 1:
            return [self.even_runs]
        # Strips of bins that are wider than the reach: the even ones, and then the odd ones.
        grid, starts = self.bins.grid, self.bins.starts
        step = math.ceil(reach / grid.side) * math.prod(grid.shape[1:])
        cuts = np.append(starts[:-1:step], starts[-1:])
        runs = np.column_stack([cuts[:-1], cuts[1:]])
        return [runs[0::2].copy(), runs[1::2].copy()]

    def most_under_kernel(self, width: float, dims: int) -> float:
        """About how many points lie in a cube of this width, where they are densest."""
        most_in_bin = int(self.bins.counts.max())
        return min(most_in_bin * max(width / self.bins.grid.side, 1) ** dims, len(self.order))


class UnsortedPoints(BlockPoints):
    """Points in nodes of a whole mesh of `shape` that is too small for sorting to pay. One worker spreads them."""

    def __init__(self, backend: Backend, by_axis: Array, shape: tuple[int, ...]) -> None:
        self.backend = backend
        self.owned = by_axis.shape[1]
        self.extent = Box(np.zeros(len(shape)), np.array(shape, float))
        self.order = backend.xp.arange(self.owned, dtype=np.int32)
        columns = backend.xp.zeros((len(shape), self.owned + HEADERS.BATCH))
        columns[:, : self.owned] = by_axis
        self.points = SortedPoints(*(columns[axis] for axis in range(len(shape))))

    def strips(self, reach: float) -> list[Array]:
        if self.backend.tuning.shared_sums:
            return [self.even_runs]
        return [np.array([[0, self.owned]], np.int32)]

    def most_under_kernel(self, width: float, dims: int) -> float:
        return self.owned


class _Layout(NamedTuple):
    origin: list[float]
    inverse_spacing: list[float]
    strides: list[int]
    dims: int
    width: int
    terms: int


class MeshPatch:
    """The nodes of a mesh that the kernels of a block's points reach. They start as zeros, and may be complex.

    Node i of the mesh is at `origin` + i × `spacing` on each of the first `dims` axes of the points.
    """

    def __init__(
        self,
        points: BlockPoints,
        kernel: GriddingKernel,
        dtype: DTypeLike,
        dims: int,
        origin: float | np.ndarray = 0.0,
        spacing: float = 1.0,
    ) -> None:
        self.points = points
        self._backend = points.backend
        lead = kernel.width / 2 - 1  # of a point, in nodes, over the first node of its kernel
        low, high = (
            ((corner[:dims] - origin) / spacing - lead).tolist() for corner in (points.extent.lo, points.extent.hi)
        )
        self.start = tuple(math.floor(node - _ROUNDING_IN_NODES) for node in low)
        stop = [math.floor(node + _ROUNDING_IN_NODES) + kernel.width for node in high]
        self._allocate([last - first for first, last in zip(self.start, stop)], np.dtype(dtype))

        unused = [0] * (3 - dims)
        corner = origin + (np.array(self.start) + lead) * spacing
        terms = kernel.coefficients.shape[1]
        layout = _Layout(corner.tolist() + unused, [1 / spacing] * 3, self._strides + unused, dims, kernel.width, terms)
        self._layout, self._points = map(self._backend.settled, (layout, points))
        self._coefficients = self._backend.asarray(kernel.coefficients, self.numbers.dtype)
        self._reach = (kernel.width + 1) * spacing

    def _allocate(self, shape: list[int], dtype: np.dtype) -> None:
        """Rows and planes are an odd number of cache lines apart, so that they do not compete for the same sets."""
        line_bytes = HEADERS.LINE_BYTES
        per_line = line_bytes // dtype.itemsize
        lines_in_row = (-(-shape[-1] // per_line) + _SPARE_LINES) | 1
        padded = (*(count | 1 for count in shape[:-1]), lines_in_row * per_line)
        flat = self._backend.xp.zeros(math.prod(padded) + per_line, dtype)
        skipped = -flat.ctypes.data % line_bytes // dtype.itemsize if isinstance(flat, np.ndarray) else 0
        flat = flat[skipped : skipped + math.prod(padded)]
        parts = 2 if dtype.kind == "c" else 1
        self._padded = padded
        self._strides = [parts * math.prod(padded[axis + 1 :]) for axis in range(len(padded))]
        self.nodes = flat.reshape(padded)[tuple(map(slice, shape))]
        self.numbers = flat.view(f"f{dtype.itemsize // parts}")  # with the spare ones, and the parts side by side

    @cached_property
    def _strips(self) -> list[Array]:
        return self.points.strips(self._reach)

    def as_patch(self) -> Patch:
        return Patch(self.start, self.nodes)

    def by_part(self) -> Patch:
        """Of a complex plane: the real parts, and then the imaginary ones."""
        rows, columns = self.nodes.shape
        return Patch(self.start, self.numbers.reshape(*self._padded, 2)[:rows, :columns].transpose(2, 0, 1))

    def spread(self, values: Array | None = None) -> None:
        """Adds the kernel of each owned point, times its value or 1."""
        real = self.numbers.dtype
        numbers = None if values is None else values.view(real)
        for runs in self._strips:
            arguments = self._layout, self._coefficients, self._points, runs, numbers, self.numbers
            self._backend.launch(f"fourier.spread_float{8 * real.itemsize}", len(runs), *arguments)

    def interpolate(self, by_slot: bool = False) -> Array:
        """The values at the owned points. `by_slot`, they are in the order of the bins, among the ghosts' places."""
        real, runs = self.numbers.dtype, self.points.even_runs
        values = self._backend.xp.empty(len(self.points.order) if by_slot else self.points.owned, self.nodes.dtype)
        arguments = self._layout, self._coefficients, self._points, runs, self.numbers, values.view(real), by_slot
        self._backend.launch(f"fourier.interpolate_float{8 * real.itemsize}", len(runs), *arguments)
        return values

    def within_rim(self, shape: tuple[int, ...]) -> Array:
        """The nodes of a periodic mesh of `shape`, for a patch that holds all of it."""
        return self.nodes[tuple(slice(-first, count - first) for first, count in zip(self.start, shape))]

    def rims(self, shape: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
        """Each side of the rim around those, and the nodes that it repeats."""
        for axis, (first, count) in enumerate(zip(self.start, shape)):
            layers = self.nodes.swapaxes(0, axis)
            yield layers[:-first], layers[count : count - first]
            yield layers[count - first :], layers[-first : len(layers) - count]
