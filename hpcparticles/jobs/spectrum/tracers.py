"""Takes a set of particles to the Fourier transform of its mass."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from scipy.fft import next_fast_len

from hpcparticles.backend import Array
from hpcparticles.data.domain import Domain
from hpcparticles.errors import InputError
from hpcparticles.fourier.volume_fft import LowSpectrum, low_spectrum
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.base import Estimator
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.estimators.splines import SPLINE_WIDTHS
from hpcparticles.jobs.density.plan import DensityPlan, DensityPlanner, Made
from hpcparticles.jobs.density.reduction import BandedSums
from hpcparticles.jobs.density.request import DensityRequest, GridOptions
from hpcparticles.jobs.density.selection import selection_for
from hpcparticles.jobs.density.views.camera import VELOCITIES
from hpcparticles.jobs.density.views.view import View
from hpcparticles.jobs.spectrum.exact_mesh import ExactMesh
from hpcparticles.jobs.spectrum.shells import Transform
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.parallel.blocks import Block, distribute
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.chunks import Chunk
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
    return 8.0 * bytes_of(slab=nodes, patches=0.3 * nodes, planes=nodes, kept=kept * math.prod(grid))


def finer_mesh(grid: Sequence[int]) -> list[int]:
    """For a few clumps."""
    return [next_fast_len(math.ceil(_FINER * size), True) for size in grid]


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
        self.source = self.plan.source(as_given=method != "nfft", within=within)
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
        chunks = source.chunks().changed(
            lambda chunk: chunk._replace(points=source.backend.asarray(chunk.points, float))
        )

        def distributed(plan: DensityPlan) -> list[Block]:
            driver = plan.driver
            partition = Partition.balance(driver.comm, driver.backend, driver.block_count, chunks, total=source.total)
            return distribute(driver, partition, chunks)

        blocks = self._carried_out(distributed)
        driver = self.driver
        bricks = Bricks.pencils(driver, mesh)
        spectrum = self._transformed(lambda: exact.spread(driver, blocks, source.box, bricks), mesh, most)
        return Transform([spectrum], mesh, exact.kernel.transform)

    def estimated(self, mesh: tuple[int, ...], most: tuple[int, ...], may_refine: bool = False) -> Transform:
        """Splines are interlaced. With `may_refine`, a few clumps raise NeedsFinerMesh."""
        view = View.create(self.source.box, np.array(mesh), None, None)
        selection = selection_for(self.driver, self.plan.request, self.source, view)
        assert selection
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

    def _deposit(self, estimator: Estimator) -> Array:
        bricks = Bricks.pencils(self.driver, estimator.view.map_shape)
        if not self.plan.is_banded:
            return estimator.deposit_maps(["mass"], bricks)[0]
        sums = BandedSums(self.driver, self.plan, estimator.view, Checkpoints())
        sums.add(estimator)
        return bricks.add([Patch((sums.own.start, 0, 0), sums.sums["mass"])])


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
