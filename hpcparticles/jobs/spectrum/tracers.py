"""Takes a set of particles to the Fourier transform of its mass."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.domain import Domain, tilted_domain
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError
from hpcparticles.fourier.volume_fft import LowSpectrum, low_spectrum
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.estimators.splines import SPLINE_WIDTHS
from hpcparticles.jobs.density.plan import DensityPlan, DensityPlanner, Made
from hpcparticles.jobs.density.reduction import BandedSums
from hpcparticles.jobs.density.request import DensityRequest, GridOptions
from hpcparticles.jobs.density.views.camera import VELOCITIES
from hpcparticles.jobs.density.views.view import View
from hpcparticles.jobs.spectrum.exact_mesh import ExactMesh, oversampled
from hpcparticles.jobs.spectrum.period import Period
from hpcparticles.jobs.spectrum.request import mesh_shape
from hpcparticles.jobs.spectrum.shells import Transform
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.restart import Checkpoints

_MOST_SHIFT = 1e9  # in boxes; past it, wrapping would leave a position few digits
_FEW_NODES = 64
_FINER = 1.3  # the mesh of a few clumps, over the grid
_CACHED_BYTES_PER_NODE = 32


class NeedsFinerMesh(Exception):
    """Raised on every rank."""


def mesh_bytes(grid: Sequence[int], exact: ExactMesh | None, sets: int) -> float:
    """The slab, its spectrum on the way, and the spectra that are kept: two of each set if they are interlaced."""
    nodes = math.prod(exact.shape(grid) if exact else grid)
    kept = sets - 1 if exact else 2 * sets - 1
    doubles = 1 if grid[2] > 1 else 2  # of a spectrum, for each node: in the plane it has the opposite modes too
    return 8.0 * bytes_of(
        slab=nodes, patches=0.3 * nodes, planes=doubles * nodes, kept=doubles * kept * math.prod(grid)
    )


def finer_mesh(grid: Sequence[int]) -> list[int]:
    """For a few clumps."""
    return list(oversampled(grid, _FINER))


def _in_redshift_space(source: ParticleSource, shift: np.ndarray) -> ParticleSource:
    """The particles, moved along the line of sight by their velocities."""
    backend = source.backend
    length = math.hypot(*shift)

    def moved(chunk: Chunk) -> Chunk:
        parts = [chunk.columns[name] * share for name, share in zip(VELOCITIES, shift / length) if share]
        along = cast(Array, sum(parts))
        if len(along) and not float(abs(along).max()) * length < _MOST_SHIFT * source.box.diameter:
            raise InputError(f"a velocity_shift of {length:g} moves some particles over {_MOST_SHIFT:g} boxes")
        return chunk._replace(points=chunk.points + along[:, None] * backend.asarray(shift))

    return source.moved(moved, source.domain)


def _with_masses_alone(chunk: Chunk) -> Chunk:
    return chunk._replace(columns={name: values for name, values in chunk.columns.items() if name == "mass"})


class Tracers:
    """`shift` is how far a unit of velocity along it moves a particle, if they are wanted in redshift space."""

    def __init__(
        self,
        driver: Driver,
        limit: MemoryLimit,
        particle_input: ParticleInput,
        shape: np.ndarray,
        method: str,
        shift: np.ndarray | None,
        size: float,
        within: Domain | None,
    ) -> None:
        self.options = EstimatorOptions("tsc" if method == "nfft" else method)
        if shift is not None:
            particle_input = particle_input.with_columns(
                particle_input.vector_columns([name for name, share in zip(VELOCITIES, shift) if share])
            )
        meshes = MemoryEstimate(size, size / 3 if driver.comm.size > 1 else 0)
        request = DensityRequest(self.options, GridOptions(shape))
        self.plan = DensityPlanner(request, particle_input, limit, meshes).first_plan(driver)
        # One block of clouds folds its own indices, so it takes the positions as they are, with no copy.
        is_streamed = self.plan.is_streamed
        as_given = method != "nfft" and self.options.folds_indices and self.plan.memory.blocks == 1 and not is_streamed
        self.source = ParticleSource(self.driver, particle_input, is_streamed, as_given, True, within)
        is_even = len(set(shape[: particle_input.dims].tolist())) == 1
        self.period = Period.of(self.source.domain, may_reduce=is_even)
        if shift is not None:
            self.source = _in_redshift_space(self.source, shift)
        self.mass = self.squares = float(self.source.total)
        if "mass" in particle_input.columns:
            sums = [
                [float((chunk.columns["mass"] ** power).sum()) for power in (1, 2)] for chunk in self.source.chunks()
            ]
            self.mass, self.squares = driver.comm.sum(np.sum(sums, axis=0)).tolist()
        if not self.mass:
            raise InputError("the particles have no mass")

    @property
    def driver(self) -> Driver:
        return self.plan.driver

    @property
    def parameters(self) -> dict[str, Setting]:
        return self.source.parameters

    def _chunks(self) -> Chunks:
        """In the mesh's box, with only their masses."""
        period, backend = self.period, self.source.backend

        def placed(chunk: Chunk) -> Chunk:
            points = chunk.points if period.is_plain else period.in_mesh_box(backend, chunk.points)
            return _with_masses_alone(chunk._replace(points=points))

        return self.source.chunks().changed(placed)

    def has_room_for(self, size: float) -> bool:
        """Beside all that was planned, on all ranks together."""
        memory = self.plan.memory
        return not memory.spills and memory.peak_bytes + size / self.driver.comm.size <= memory.limit.budget_bytes

    def _carried_out(self, work: Callable[[DensityPlan], Made]) -> Made:
        self.plan, made = self.plan.carried_out(work)
        return made

    def _transformed(self, paint: Callable[[], Array], mesh: tuple[int, ...], most: tuple[int, ...]) -> LowSpectrum:
        with self.driver.phase("deposit"):
            pencil = paint()
        with self.driver.phase("fft"):
            return low_spectrum(self.driver, pencil, mesh, most)

    def exact(self, exact: ExactMesh, grid: Sequence[int], most: tuple[int, ...]) -> Transform:
        mesh = exact.shape(grid)
        source = self.source
        chunks = self._chunks().changed(
            lambda chunk: chunk._replace(points=source.backend.asarray(chunk.points, float))
        )

        def distributed(plan: DensityPlan) -> list[Block]:
            driver = plan.driver
            partition = Partition.balance(driver.comm, driver.backend, driver.block_count, chunks, total=source.total)
            return distribute(driver, partition, chunks)

        blocks = self._carried_out(distributed)
        driver = self.driver
        bricks = Bricks.pencils(driver, mesh)
        spectrum = self._transformed(lambda: exact.spread(driver, blocks, self.period.mesh_box, bricks), mesh, most)
        return Transform([spectrum], mesh, exact.kernel.transform)

    def estimated(self, mesh: tuple[int, ...], most: tuple[int, ...], may_refine: bool = False) -> Transform:
        """Splines are interlaced. With `may_refine`, a few clumps raise NeedsFinerMesh."""
        if self.period.is_plain or self.options.is_spline:
            view, chunks = View.create(self.period.mesh_box, np.array(mesh), None, None), self._chunks()
        else:
            view, chunks = self._along_edges(mesh)
        selection = Selection(chunks, self.source.total, ["mass"])
        estimator = self._carried_out(
            lambda plan: self.options.estimator(plan.driver, view, selection, self.source.total, plan.is_banded)
        )
        with self.driver.phase("deposit"):
            slabs = [self._deposit(estimator)]
        if may_refine and _is_few_clumps(self.driver, slabs[0]):
            raise NeedsFinerMesh
        spectra = [self._transformed(slabs.pop, mesh, most)]
        if not self.options.is_spline:
            return Transform(spectra, mesh, np.ones_like)
        estimator.images = -0.5 * view.grid.spacing[None]
        spectra.append(self._transformed(functools.partial(self._deposit, estimator), mesh, most))
        return Transform(spectra, mesh, lambda frequencies: np.sinc(frequencies) ** SPLINE_WIDTHS[self.options.method])

    def _along_edges(self, mesh: tuple[int, ...]) -> tuple[View, Chunks]:
        """For the estimators that measure distances, which must be those of real space."""
        source, tilted = copy.copy(self.source), self.source.domain._tilted
        if tilted:
            source.domain = tilted_domain(dataclasses.replace(tilted, edges=self.period.edges))
        in_plane = self.period.dims == 2
        grid = GridOptions(np.array(mesh), "z" if in_plane else None, in_plane=in_plane)
        placed = grid.placed(source)
        return grid.aim(self.driver, placed, self.options)[0], placed.chunks().changed(_with_masses_alone)

    def _deposit(self, estimator: Estimator) -> Array:
        bricks = Bricks.pencils(self.driver, estimator.view.map_shape)
        mesh = mesh_shape(estimator.view.map_shape)
        if self.plan.is_banded:
            sums = BandedSums(self.driver, self.plan, estimator.view, Checkpoints())
            sums.add(estimator)
            slab = sums.sums["mass"]
        elif len(estimator.view.map_shape) == 3:
            return estimator.deposit_maps(["mass"], bricks)[0]
        else:
            slab = bricks.as_slab(self.driver, estimator.deposit_maps(["mass"], bricks)[0])
        own = Patch((self.driver.comm.share(mesh[0]).start, 0, 0), slab.reshape(len(slab), *mesh[1:]))
        return Bricks.pencils(self.driver, mesh).add([own])


def _is_few_clumps(driver: Driver, slab: Array) -> bool:
    """Whether a few nodes have most of the power. Their aliases then add up, to as much as 3%."""
    sums = np.zeros(2)
    fitting = driver.backend.tuning.cached_bytes / _CACHED_BYTES_PER_NODE / max(math.prod(slab.shape[1:]), 1)
    step = max(int(min(fitting, len(slab))), 1)
    for start in range(0, len(slab), step):
        squares = slab[start : start + step] ** 2
        sums += float(squares.sum()), float((squares * squares).sum())
    second, fourth = driver.comm.sum(sums)
    return bool(second**2 < _FEW_NODES * fourth)
