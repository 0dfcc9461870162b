"""The stamps job."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.backend.disk import DiskRows
from hpcparticles.data.domain import scaled_domain
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags, PathLike
from hpcparticles.errors import InputWarning
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.adaptive import Kernel
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions, Method
from hpcparticles.jobs.density.plan import DensityNeeds, DensityPlan
from hpcparticles.jobs.density.quantities import Fields, Quantities
from hpcparticles.jobs.density.request import VIEW_QUANTITIES, DensityRequest, GridOptions, Length
from hpcparticles.jobs.density.views.camera import Camera
from hpcparticles.jobs.density.views.view import Sight
from hpcparticles.jobs.stamps.index import Index
from hpcparticles.jobs.stamps.peaks import densest_peaks
from hpcparticles.jobs.stamps.renderer import StampRenderer
from hpcparticles.jobs.stamps.request import StampViews, Targets, peak_count, require_room_for_stamps
from hpcparticles.jobs.stamps.result import Stamps
from hpcparticles.jobs.stamps.store import StampStore
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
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
    up: Sight | Sequence[Sight] | None = None,
    sights: int | None = None,
    seed: int = 0,
    min_mass: float | str | None = None,
    masses: ArrayLike | None = None,
    method: Method = "tess",
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    neighbors: int | None = None,
    kernel: Kernel = "gaussian",
    smoothing: ArrayLike | None = None,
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
    """The view of `estimate_density` about each of many `centers`, which every rank passes in full.

    They are an (n, 3) array, a `Catalog`, or "densest:N" for the N densest peaks that are a width apart. `width`,
    `depth`, `project` and `up` are one value, or one for each center. With a catalog, a length may be such as "4R200",
    and `min_mass` leaves out lighter halos. `sights` gives each center that many random lines of sight, by `seed`.
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(particles)) as driver:
        given = ParticleInput.of(driver.comm, particles, [3], box, periodic, memory=memory).with_masses(masses)
        views, peaks = StampViews(grid, width, depth, project, up, sights, seed), peak_count(centers)
        targets = Targets.of(given, np.zeros((1, 3)) if peaks else centers, min_mass)
        stamp_count = (min(peaks, given.count) if peaks else len(targets.rows)) * views.sights_each()
        request = DensityRequest.of(
            given,
            EstimatorOptions(method, neighbors, kernel, smoothing is not None),
            views.most_demanding(given.units, targets, peaks),
            Quantities.of(weight, mean),
            smoothing,
            units,
        )
        limit = request.memory_limit(driver, given, memory, scratch)
        if not peaks:  # there may be far fewer peaks than were asked for
            require_room_for_stamps(driver, limit, request, stamp_count)
        grids = MemoryEstimate(4 * request.framing.map_bytes * driver.comm.size)
        plan = DensityNeeds(request, given.with_columns(request.columns), limit, grids, indexed=True).first_plan(driver)
        with driver.phase("read"):
            source = plan.source()
        result = plan.carried_out(lambda plan: _made(plan, source, views, targets, peaks, checkpoint or Checkpoints()))[
            1
        ]
        result.parameters.update(sights=sights, seed=seed if sights else None)
        return result


def _made(
    plan: DensityPlan,
    source: ParticleSource,
    views: StampViews,
    targets: Targets,
    peaks: int | None,
    checkpoints: Checkpoints,
) -> Stamps:
    driver, units = plan.driver, source.input.units
    with driver.phase("index"):
        index = Index(driver, source, with_masses=bool(peaks))
    if peaks:
        with driver.phase("peaks"):
            found = densest_peaks(driver, index, peaks, _camera(plan.request.framing).width)
        targets = Targets(found, np.arange(len(found)), peaks)
        require_room_for_stamps(driver, plan.memory.limit, plan.request, len(found) * views.sights_each())
    framings = views.framings(units, targets)
    album = _filled_album(driver, plan, index, framings, checkpoints)
    return _result(driver, plan, source, targets, framings, album)


def _camera(framing: GridOptions) -> Camera:
    return cast(Camera, framing.camera)


def _filled_album(
    driver: Driver, plan: DensityPlan, index: Index, framings: Sequence[GridOptions], checkpoints: Checkpoints
) -> StampStore:
    request = plan.request
    album = StampStore(driver, len(framings), request.framing.map_shape, 1 + len(request.quantities.further))
    cameras = repr([[np.asarray(value).tolist() for value in vars(each.camera).values()] for each in framings])
    box, views = index.supply.box, hashlib.sha1(cameras.encode()).hexdigest()
    scales = request.scales
    units = [scales.length, scales.of_result.length_label or "", scales.mass, scales.of_result.mass or ""]
    settings = request.checkpoint_settings(
        index.supply, views=views, units=list(map(str, units)), box=np.r_[box.lo, box.hi]
    )
    if state := checkpoints.restore("stamps", settings):
        album.restore(state)
    studio = StampRenderer(driver, plan, index, framings)
    with driver.phase("stamps"), checkpoints.listening():
        for pictures in studio.batches(album.missing()):
            album.add(pictures)
            driver.progress(driver.comm.sum(int(np.isfinite(album.records[:, 0]).sum())) / len(framings))
            if checkpoints.due():
                checkpoints.save(album.state())
    empty = driver.comm.concatenate(album.own.start + np.flatnonzero(album.records[:, -1] == 0))
    if len(empty) and driver.comm.rank == 0:
        message = f"{len(empty)} of the {len(framings)} stamps are empty, first number {empty[0]}"
        where = f"the particles lie between {box.lo} and {box.hi}"
        warnings.warn(f"{message}; {where}", InputWarning, stacklevel=2)
    return album


def _result(
    driver: Driver,
    plan: DensityPlan,
    supply: ParticleSource,
    targets: Targets,
    framings: Sequence[GridOptions],
    album: StampStore,
) -> Stamps:
    request, scales, own, catalog = plan.request, plan.request.scales, album.own, targets.catalog
    places = np.arange(own.start, own.stop) // (len(framings) // len(targets.rows))
    widths, depths = (
        np.array([getattr(each.camera, name) for each in framings]) * scales.length for name in ("width", "depth")
    )
    given, rows = supply.input.particles.positions, targets.rows[places]
    values, *fields = (
        each if isinstance(each, np.memmap | DiskRows) else like_input(each, given) for each in album.stacks()
    )
    settings = request.parameters | {"project": None, "width": float(widths[0]) if np.ptp(widths) == 0 else None}
    return Stamps(
        values=values,
        rows=rows,
        centers=targets.centers[places] * scales.length,
        widths=widths[own],
        depths=depths[own],
        axes=album.records[:, :9].reshape(-1, 3, 3),
        mass_out=album.records[:, -1] * (scales.mass if request.quantities.total_column == "mass" else 1),
        start=own.start,
        total=len(framings),
        box=(supply.box.lo * scales.length, supply.box.hi * scales.length),
        ids=catalog.ids[rows] if catalog else None,
        masses=catalog.masses[rows] * scales.mass if catalog else None,
        fields={each.name: stack for each, stack in zip(request.quantities.further, fields)},
        length_unit=scales.of_result.length_label,
        mass_unit=scales.of_result.mass,
        parameters=supply.parameters | settings | request.recorded_units,
        ranks=driver.comm.size,
        domain=scaled_domain(supply.domain, scales.length),
        base_units=scales.of_result,
    )
