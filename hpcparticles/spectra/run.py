"""The spectrum job."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from hpcparticles.backend import Array
from hpcparticles.density.estimators.choice import Recipe
from hpcparticles.density.estimators.splines import SPLINE_WIDTHS
from hpcparticles.density.views.view import View, parse_grid
from hpcparticles.errors import InputError, one_of
from hpcparticles.fourier.volume_fft import low_spectrum
from hpcparticles.fourier.volume_gridding import VOLUME_WINDOW, spread_in_volume
from hpcparticles.hints import BackendName, BoxLike, Comm, Counts
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import distribute
from hpcparticles.parallel.driver import Driver, Need
from hpcparticles.parallel.intake import Intake, checked_values, take_in, total_rows
from hpcparticles.parallel.partition import Partition
from hpcparticles.parallel.source import Source, positions_of
from hpcparticles.particles import PointsLike
from hpcparticles.spectra.result import Spectrum
from hpcparticles.spectra.shells import sum_shells

SpectrumMethod = Literal["tsc", "nfft", "cic", "ngp", "tess", "exact", "sph", "acic"]
SPECTRUM_METHODS = get_args(SpectrumMethod)
_FEW_CELLS, _FINER = 64, 1.3


@collective(own=["masses"], rows=["positions"])
def power_spectrum(
    positions: PointsLike,
    grid: Counts,
    *,
    box: BoxLike | None = None,
    masses: ArrayLike | None = None,
    method: SpectrumMethod = "tsc",
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Spectrum:
    """P(k) = V |Σ m exp(-i k·x)|² / (Σ m)² in a periodic `box`, up to the Nyquist frequency of `grid`.

    Shell i has the modes whose wave number rounds to i times that of the longest side, from 1 up. "tsc", "cic" and
    "ngp" are interlaced and deconvolved, and "nfft" is exact to 1e-5. The other methods give the spectrum of that
    estimator's density grid as it is.
    """
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(positions)) as driver:
        source, shape = Source.of(driver.comm, positions, box, True), parse_grid(grid)
        if source.box is None:
            raise InputError("a power spectrum needs the periodic box, and the input gives none; give box")
        if shape.min() < 2:
            raise InputError("a power spectrum needs a grid of at least 2")
        nfft = one_of("method", method, SPECTRUM_METHODS) == "nfft"
        mesh = tuple(next_fast_len(2 * size, True) if nfft else size for size in shape.tolist())
        size = 8.0 * math.prod(mesh) * (2.3 if nfft else 3.3)
        driver.require_memory(
            size, f"a spectrum on a mesh of {' × '.join(map(str, mesh))}", "use a smaller grid or more nodes"
        )
        recipe = Recipe("tsc" if nfft else method)
        recipe.plan(driver, total_rows(driver, source.positions), shape, Need(size, size / 3 * (driver.comm.size > 1)))
        with driver.phase("check"):
            plain = method in ("cic", "tsc") and driver.block_count == 1
            intake = take_in(driver, source.positions, [3], source.box, True, as_given=plain)
            weights = checked_values(driver, source.masses(masses), len(intake.points), "masses")
            total, squares = (
                intake.total if weights is None else driver.comm.sum(float((weights**power).sum())) for power in (1, 2)
            )
            if not total:
                raise InputError("the particles have no mass")

        most, sides = tuple((shape // 2).tolist()), intake.box.size
        spectra: list[Array] = []
        while not spectra:
            meshes, window = (
                _exact_mesh(driver, intake, weights, mesh)
                if nfft
                else _estimated_meshes(driver, intake, weights, recipe, np.array(mesh))
            )
            for paint in meshes:
                with driver.phase("deposit"):
                    slab = paint()
                if method == "tsc" and mesh == tuple(shape) and not spectra and _is_few_clumps(driver, slab):
                    mesh = tuple(next_fast_len(math.ceil(_FINER * size), True) for size in mesh)
                    del slab
                    break
                with driver.phase("fft"):
                    spectra.append(low_spectrum(driver, slab, mesh, most))
                del slab
        with driver.phase("shells"):
            steps = sides.max() / sides
            modes, waves, power = sum_shells(
                driver, spectra, mesh, most, steps, int((most * steps).min() + 1e-9), window
            )
        volume, units = float(sides.prod()), source.particles.units
        return Spectrum(
            k=waves / modes * 2 * np.pi / sides.max(),
            power=power / modes * volume / total**2,
            modes=modes.round().astype(np.int64),
            shot_noise=volume * squares / total**2,
            box=(intake.box.lo, intake.box.hi),
            length_unit=units.length if units and not units.assumed.startswith("Gadget") else None,
            parameters=source.parameters(intake) | {"method": method, "grid": shape},
        )


_Meshes = tuple[list[Callable[[], Array]], Callable[[np.ndarray], np.ndarray]]  # how to make each, and their window


def _is_few_clumps(driver: Driver, slab: Array) -> bool:
    """Whether a few cells have most of the power. Their aliases then add up, to as much as 3%, and do not average
    out."""
    sums = np.zeros(2)
    step = max(int(min(driver.backend.tuning.cached_bytes / 32 / math.prod(slab.shape[1:]), len(slab))), 1)
    for start in range(0, len(slab), step):
        squares = slab[start : start + step] ** 2
        sums += float(squares.sum()), float((squares * squares).sum())
    second, fourth = driver.comm.sum(sums)
    return bool(second**2 < _FEW_CELLS * fourth)


def _exact_mesh(driver: Driver, intake: Intake, masses: Array | None, mesh: tuple[int, ...]) -> _Meshes:
    partition = Partition.balance(driver.comm, driver.backend, driver.block_count, intake.points)
    blocks = distribute(driver, partition, intake.points, {}, {"mass": masses})
    return [lambda: spread_in_volume(driver, blocks, intake.box, mesh)], VOLUME_WINDOW.transform


def _estimated_meshes(
    driver: Driver, intake: Intake, masses: Array | None, recipe: Recipe, shape: np.ndarray
) -> _Meshes:
    view = View.create(intake.box, shape, None, None)
    estimator = recipe.prepare(driver, view, intake, {"mass": masses}, None)
    if recipe.method not in SPLINE_WIDTHS:
        return [lambda: estimator.deposit("mass")], np.ones_like

    def moved_by(cells: float) -> Array:
        estimator.images = -cells * view.lattice.spacing[None]
        return estimator.deposit("mass")

    return [
        lambda: moved_by(0),
        lambda: moved_by(0.5),
    ], lambda frequencies: np.sinc(frequencies) ** SPLINE_WIDTHS[recipe.method]
