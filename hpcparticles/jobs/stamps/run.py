"""The stamps job."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.data.domain import scaled_domain
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags, PathLike
from hpcparticles.errors import InputWarning
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.saved_results import second_input
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions, Method
from hpcparticles.jobs.density.estimators.sph_kernel import Kernel
from hpcparticles.jobs.density.near_lattice import lies_near_lattice
from hpcparticles.jobs.density.plan import DensityPlan, DensityPlanner
from hpcparticles.jobs.density.quantities import Fields, Quantities
from hpcparticles.jobs.density.request import VIEW_QUANTITIES, DensityRequest, GridOptions, Length
from hpcparticles.jobs.density.views.view import Sight
from hpcparticles.jobs.stamps.index import SnapshotIndex
from hpcparticles.jobs.stamps.peaks import densest_peaks, peak_search_bytes
from hpcparticles.jobs.stamps.renderer import StampRenderer
from hpcparticles.jobs.stamps.request import StampViews, Targets, camera_in, peak_count, require_space_for_stamps
from hpcparticles.jobs.stamps.result import Stamps
from hpcparticles.jobs.stamps.store import StampStore
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import BlockOverflow, Driver
from hpcparticles.parallel.restart import Checkpoints


@collective(
    own=["masses"],
    rows=["particles", "smoothing", "weight", "mean"],
    with_units=["particles", "centers", "min_mass", *VIEW_QUANTITIES],
)
def stamps(
    particles: PointsLike,
    centers: PointsLike,
    grid: Counts,
    *,
    width: Length | ArrayLike,
    depth: Length | ArrayLike | None = None,
    project: Sight | Sequence[Sight] = "z",
    slice: Sight | Sequence[Sight] | bool | None = None,
    up: Sight | Sequence[Sight] | None = None,
    sights: int | None = None,
    seed: int = 0,
    min_mass: float | str | None = None,
    masses: ArrayLike | None = None,
    method: Method | None = None,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    neighbors: int | None = None,
    kernel: Kernel | None = None,
    smoothing: ArrayLike | None = None,
    tolerance: float | None = None,
    weight: Fields | None = None,
    mean: Fields | None = None,
    units: str | None = None,
    memory: float | str | None = None,
    scratch: PathLike | None = None,
    checkpoint: Checkpoints | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Stamps:
    """The view of `estimate_density` about each of many centers, from one reading of the particles.

    Parameters
    ----------
    particles : (N, 3) array, Particles or ParticleFile
        This rank's particles.
    centers : (n, 3) array, Catalog, path or str
        Every rank passes them in full. "densest:N" stands for the N densest peaks that are a width apart.
    grid : int or three ints
        The grid points along each axis of a stamp.
    width, depth : length, or one for each center
        With a catalog, they may be such as "4R200". The depth is by default the width.
    project, up : direction, or one for each center
        As for a view.
    slice : direction, one for each center, or True, optional
        Gives the field in the plane through each center, across this direction, in place of a projection. True
        takes the directions of `sights`.
    sights, seed : int, optional
        `sights` gives each center that many random lines of sight, which depend on the `seed` and the center's row.
    min_mass : float or str, optional
        Leaves out a catalog's lighter halos.
    masses, method, box, periodic, neighbors, kernel, smoothing, tolerance, weight, mean, units : optional
        As for `estimate_density`.
    memory, scratch, checkpoint, comm, backend, threads, blocks : optional
        As for `estimate_density`.

    Returns
    -------
    Stamps
        This rank's run of the stamps.

    Raises
    ------
    InputError
        If a halo lacks the radius that `width` names, or the catalog is of another time than the particles.

    References
    ----------
    Peterka, Croubois, Li, Rangel and Cappello (2016), SIAM Journal on Scientific Computing 38, S646.

    Examples
    --------
    >>> import numpy as np, hpcparticles as hp
    >>> positions = np.random.default_rng(0).random((1000, 3))
    >>> hp.stamps(positions, positions[:5], 16, width=0.3, box=1, periodic=True).values.shape
    (5, 16, 16)
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(particles)) as driver:
        particle_input = ParticleInput.of(driver.comm, particles, [3], box, periodic, memory=memory).with_masses(masses)
        views = StampViews(grid, width, depth, project, up, sights, seed, None if slice is False else slice)
        peaks = peak_count(centers)
        targets = Targets.of(particle_input, np.zeros((1, 3)) if peaks else centers, min_mass)
        request = DensityRequest.of(
            particle_input,
            EstimatorOptions.of(method, neighbors, kernel, smoothing, tolerance),
            views.most_demanding(particle_input.units, targets, peaks),
            Quantities.of(weight, mean),
            smoothing,
            units,
        )
        limit = request.memory_limit(driver, particle_input, memory, scratch)
        held = bytes_of(maps_at_work=4 * request.grid.map_bytes)
        if peaks:  # there may be far fewer than were asked for, so their stamps are counted later
            held += peak_search_bytes(peaks, particle_input.count)
        else:
            held += require_space_for_stamps(driver, limit, request, len(targets.rows) * views.sights_each())
        beside_particles = MemoryEstimate(held * driver.comm.size)
        planner = DensityPlanner(
            request, particle_input.with_columns(request.columns), limit, beside_particles, indexed=True
        )
        plan = planner.first_plan(driver)
        with driver.phase("read"):
            source = plan.source()
        checkpoints = checkpoint or Checkpoints()
        _, result = plan.carried_out(lambda plan: _made(plan, source, views, targets, peaks, checkpoints))
        result.parameters.update(second_input(None if peaks else centers), sights=sights, seed=seed if sights else None)
        return result


def _made(
    plan: DensityPlan,
    source: ParticleSource,
    views: StampViews,
    targets: Targets,
    peaks: int | None,
    checkpoints: Checkpoints,
) -> Stamps:
    driver, request = plan.driver, plan.request
    with driver.phase("index"):
        index = SnapshotIndex(driver, source, ghosts_need_masses=bool(peaks))
        points = (block.points for block in index.blocks)
        may_change = request.options.is_default and not request.grid.is_slice
        if may_change and lies_near_lattice(driver.comm, driver.backend, points, source.box, source.total):
            request = request.on_a_lattice()
    if peaks:
        with driver.phase("peaks"):
            found = densest_peaks(driver, index, peaks, camera_in(request.grid).width)
        targets = Targets(found, np.arange(len(found)), peaks)
        size = require_space_for_stamps(driver, plan.memory.limit, request, len(found) * views.sights_each())
        plan.memory.limit.require(size, f"a stack about {len(found)} peaks", "ask for fewer", plan.memory.peak_bytes)
    grids = views.grids(source.input.units, targets)
    store = _filled_store(driver, request, index, grids, checkpoints)
    _warn_of_empty(store, source)
    return _result(request, source, targets, grids, store)


def _checkpoint_settings(
    request: DensityRequest, source: ParticleSource, grids: Sequence[GridOptions]
) -> dict[str, Any]:
    cameras = repr([[np.asarray(value).tolist() for value in vars(each.camera).values()] for each in grids])
    scales, box = request.scales, source.box
    units = [scales.length, scales.of_result.length_label or "", scales.mass, scales.of_result.mass or ""]
    views = hashlib.sha1(cameras.encode()).hexdigest()
    return request.checkpoint_settings(source, views=views, units=list(map(str, units)), box=np.r_[box.lo, box.hi])


def _filled_store(
    driver: Driver,
    request: DensityRequest,
    index: SnapshotIndex,
    grids: Sequence[GridOptions],
    checkpoints: Checkpoints,
) -> StampStore:
    store = StampStore(driver, len(grids), request.grid.map_shape, 1 + len(request.quantities.further))
    if state := checkpoints.restore("stamps", _checkpoint_settings(request, index.source, grids)):
        store.restore(state)
    renderer = StampRenderer(driver, request, index, grids)
    missing = store.missing()
    finished = len(grids) - len(missing)

    def save_if_due() -> None:
        if checkpoints.due():
            checkpoints.save(store.state())

    with driver.phase("stamps"), checkpoints.listening():
        try:
            for batch in renderer.batches(missing, lambda: checkpoints.signalled):
                store.add(batch)
                finished += driver.comm.sum(len(batch))
                driver.progress(finished / len(grids))
                save_if_due()
        except BlockOverflow:
            save_if_due()  # or a signal would wait for the next attempt
            raise
    return store


def _warn_of_empty(store: StampStore, source: ParticleSource) -> None:
    empty = store.empty()
    if empty and source.comm.rank == 0:
        message = f"{len(empty)} of the {store.count} stamps are empty, first number {empty[0]}"
        where = f"the particles lie between {source.box.lo} and {source.box.hi}"
        warnings.warn(f"{message}; {where}", InputWarning, stacklevel=2)


def _result(
    request: DensityRequest, source: ParticleSource, targets: Targets, grids: Sequence[GridOptions], store: StampStore
) -> Stamps:
    scales, own, catalog = request.scales, store.own, targets.catalog
    places = np.arange(own.start, own.stop) // (len(grids) // len(targets.rows))
    rows = targets.rows[places]
    widths = np.array([camera_in(each).width for each in grids]) * scales.length
    depths = np.array([0 if each.is_slice else camera_in(each).depth for each in grids]) * scales.length
    positions = source.input.particles.positions
    values, *fields = (each if isinstance(each, np.memmap) else like_input(each, positions) for each in store.stacks())
    mass_scale = scales.mass if request.quantities.total_column == "mass" else 1
    settings = request.parameters | {"width": float(widths[0]) if np.ptp(widths) == 0 else None}
    settings |= {"slice": True} if request.grid.is_slice else {"project": None}  # each stamp's `axes` has its direction
    return Stamps(
        values=values,
        rows=rows,
        centers=targets.centers[places] * scales.length,
        widths=widths[own],
        depths=depths[own],
        axes=store.axes,
        mass_out=store.totals * mass_scale,
        start=own.start,
        total=len(grids),
        box=(source.box.lo * scales.length, source.box.hi * scales.length),
        ids=catalog.ids[rows] if catalog else None,
        masses=catalog.masses[rows] * scales.mass if catalog else None,
        fields={each.name: stack for each, stack in zip(request.quantities.further, fields)},
        length_unit=scales.of_result.length_label,
        mass_unit=scales.of_result.mass,
        parameters=source.parameters | settings | request.recorded_units,
        ranks=source.comm.size,
        domain=scaled_domain(source.domain, scales.length),
        base_units=scales.of_result,
    )
