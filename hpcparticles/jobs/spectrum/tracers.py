"""Takes a set of particles to the Fourier transform of its mass."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from scipy.fft import next_fast_len

from hpcparticles.backend import Array, Backend
from hpcparticles.errors import InputError
from hpcparticles.fourier.periodic_gridding import VOLUME_WINDOW, spread_in_volume
from hpcparticles.fourier.volume_fft import LowSpectrum, low_spectrum
from hpcparticles.jobs.density.estimators.base import Estimator
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.estimators.splines import SPLINE_WIDTHS
from hpcparticles.jobs.density.plan import Plan, estimator_for
from hpcparticles.jobs.density.reduction import BandedSums
from hpcparticles.jobs.density.request import DensityRequest, GridOptions
from hpcparticles.jobs.density.views.camera import VELOCITIES
from hpcparticles.jobs.density.views.view import View
from hpcparticles.jobs.spectrum.shells import Transform
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.blocks import distribute
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.pieces import Piece, Pieces
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.parallel.supply import Column, Given, Supply

_FEW_CELLS, _FINER = 64, 1.3


def exact_mesh(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(next_fast_len(2 * int(size), True) for size in shape)


def mesh_bytes(mesh: Sequence[int], exact: bool, sets: int) -> float:
    """In meshes: the slab, its spectrum on the way, and the spectra that are kept."""
    kept = (sets - 1) / 8 if exact else 2 * sets - 1
    return 8.0 * math.prod(mesh) * bytes_of(slab=1, patches=0.3, planes=1, kept=kept)


class _Shifted(Supply):
    """The particles in redshift space, moved along the line of sight by their velocities."""

    def __init__(self, backend: Backend, supply: Supply, shift: np.ndarray) -> None:
        self.box, self.has_walls, self.rows, self.total = supply.box, supply.has_walls, supply.rows, supply.total
        self._backend, self._supply, self._shift = backend, supply, shift

    def pieces(self) -> Pieces:
        sight = self._shift / np.linalg.norm(self._shift)

        def moved(piece: Piece) -> Piece:
            along = sum(piece.columns[name] * share for name, share in zip(VELOCITIES, sight) if share)
            points = piece.points + cast(Array, along)[:, None] * self._backend.asarray(self._shift)
            return piece._replace(points=self.box.wrap(self._backend, points, in_place=True))

        return self._supply.pieces().changed(moved)

    def sum_of(self, column: str) -> float:
        return self._supply.sum_of(column)


class Tracers:
    """`shift` is how far a unit of velocity along it moves a particle, if they are wanted in redshift space."""

    def __init__(
        self, driver: Driver, given: Given, shape: np.ndarray, method: str, shift: np.ndarray | None, size: float
    ) -> None:
        self.driver, self.recipe = driver, EstimatorOptions("tsc" if method == "nfft" else method)
        speeds = {
            name: Column(name, name, True) for name, share in zip(VELOCITIES, () if shift is None else shift) if share
        }
        request = DensityRequest(self.recipe, GridOptions(shape), further_columns=speeds)
        self.plan = Plan(driver, request, given, MemoryEstimate(size, size / 3 * (driver.comm.size > 1)))
        self.supply = self.plan.supply(as_given=method != "nfft")
        if not self.supply.has_walls:
            raise InputError("a power spectrum needs the periodic box, and the input gives none; give box")
        if shift is not None:
            self.supply = _Shifted(driver.backend, self.supply, shift)
        self.mass = self.squares = float(self.supply.total)
        if given.has_masses(driver):
            sums = [
                [float((piece.columns["mass"] ** power).sum()) for power in (1, 2)] for piece in self.supply.pieces()
            ]
            self.mass, self.squares = driver.comm.sum(np.sum(sums, axis=0)).tolist()
        if not self.mass:
            raise InputError("the particles have no mass")

    def _transformed(self, paint: Callable[[], Array], mesh: tuple[int, ...], most: tuple[int, ...]) -> LowSpectrum:
        with self.driver.phase("deposit"):
            pencil = paint()
        with self.driver.phase("fft"):
            return low_spectrum(self.driver, pencil, mesh, most)

    def exact(self, mesh: tuple[int, ...], most: tuple[int, ...]) -> Transform:
        driver, supply = self.driver, self.supply
        pieces = supply.pieces().changed(
            lambda piece: piece._replace(points=driver.backend.asarray(piece.points, float))
        )
        partition = Partition.balance(driver.comm, driver.backend, driver.block_count, pieces, total=supply.total)
        blocks = distribute(driver, partition, pieces)
        bricks = Bricks.pencils(driver, mesh)
        spectrum = self._transformed(lambda: spread_in_volume(driver, blocks, supply.box, bricks), mesh, most)
        return Transform([spectrum], mesh, VOLUME_WINDOW.transform)

    def estimated(self, mesh: tuple[int, ...], most: tuple[int, ...], may_refine: bool = False) -> Transform:
        """Splines are interlaced. With `may_refine`, a few clumps get a finer mesh."""
        view = View.create(self.supply.box, np.array(mesh), None, None)
        estimator = estimator_for(self.driver, self.plan.request, self.supply, view, self.plan)
        assert estimator
        with self.driver.phase("deposit"):
            slabs = [self._deposit(estimator)]
        if may_refine and _is_few_clumps(self.driver, slabs[0]):
            del slabs, estimator
            return self.estimated(tuple(next_fast_len(math.ceil(_FINER * size), True) for size in mesh), most)
        spectra = [self._transformed(slabs.pop, mesh, most)]
        if not self.recipe.is_spline:
            return Transform(spectra, mesh, np.ones_like)
        estimator.images = -0.5 * view.lattice.spacing[None]
        spectra.append(self._transformed(functools.partial(self._deposit, estimator), mesh, most))
        return Transform(spectra, mesh, lambda frequencies: np.sinc(frequencies) ** SPLINE_WIDTHS[self.recipe.method])

    def _deposit(self, estimator: Estimator) -> Array:
        bricks = Bricks.pencils(self.driver, estimator.view.map_shape)
        if not self.plan.is_banded:
            return estimator.deposit("mass", bricks)
        sums = BandedSums(self.driver, self.plan, estimator.view, Checkpoints())
        sums.add(estimator)
        return bricks.add([Patch((sums.own.start, 0, 0), sums.sums["mass"])])


def _is_few_clumps(driver: Driver, slab: Array) -> bool:
    """Whether a few cells have most of the power. Their aliases then add up, to as much as 3%."""
    sums = np.zeros(2)
    step = max(int(min(driver.backend.tuning.cached_bytes / 32 / max(math.prod(slab.shape[1:]), 1), len(slab))), 1)
    for start in range(0, len(slab), step):
        squares = slab[start : start + step] ** 2
        sums += float(squares.sum()), float((squares * squares).sum())
    second, fourth = driver.comm.sum(sums)
    return bool(second**2 < _FEW_CELLS * fourth)
