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
from hpcparticles.data.catalog import Catalog
from hpcparticles.data.converter import Converter
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags, PathLike
from hpcparticles.errors import InputWarning
from hpcparticles.jobs.density.estimators.adaptive import Kernel
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions, Method
from hpcparticles.jobs.density.plan import Plan
from hpcparticles.jobs.density.quantities import Fields, Quantities, smoothing_column
from hpcparticles.jobs.density.request import DensityRequest, GridOptions, Length, conversion_to
from hpcparticles.jobs.density.views.camera import Camera
from hpcparticles.jobs.density.views.view import Sight
from hpcparticles.jobs.stamps.index import Index
from hpcparticles.jobs.stamps.peaks import densest_peaks
from hpcparticles.jobs.stamps.renderer import StampRenderer
from hpcparticles.jobs.stamps.request import StampViews, Targets, peak_count
from hpcparticles.jobs.stamps.result import Stamps
from hpcparticles.jobs.stamps.store import StampStore
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.restart import Checkpoints
from hpcparticles.parallel.source import input_parameters, positions_of
from hpcparticles.parallel.supply import Given, Supply


@collective(own=["masses"], rows=["particles", "smoothing", "weight", "mean"])
def stamps(
    particles: PointsLike,
    centers: ArrayLike | Catalog | str,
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
    periodic: Flags = False,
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
    with Driver.running(comm, backend, threads, blocks, sample=positions_of(particles)) as driver:
        driver.bound_memory(memory, scratch)
        given = Given(particles, masses, box, periodic)
        converter = Converter(given.header.units, speaks=driver.comm.rank == 0)
        shots, peaks = StampViews(grid, width, depth, project, up, sights, seed), peak_count(centers)
        targets = Targets.of(converter, np.zeros((peaks, 3)) if peaks else centers, min_mass)
        framings = shots.framings(converter, targets)
        request = DensityRequest(
            EstimatorOptions(method, neighbors, kernel, smoothing is not None),
            next((each for each in framings if _camera(each).columns), framings[0]),
            Quantities.of(weight, mean),
            smoothing_column(converter, smoothing),
            conversion_to(converter, units, 2),
        )
        plan = Plan(
            driver,
            request,
            given.in_units(converter),
            MemoryEstimate(4 * request.framing.map_bytes * driver.comm.size),
            indexed=True,
        )
        with driver.phase("index"):
            index = Index(driver, plan.supply(), with_masses=bool(peaks))
        if peaks:
            with driver.phase("peaks"):
                found = densest_peaks(driver, index, peaks, max(_camera(each).width for each in framings))
            targets = Targets(found, targets.rows[: len(found)], peaks)
            framings = shots.framings(converter, targets)
        album = _filled_album(driver, plan, index, framings, checkpoint or Checkpoints())
        result = _result(driver, plan, index.supply, targets, framings, album)
        result.parameters.update(sights=sights, seed=seed if sights else None)
        return result


def _camera(framing: GridOptions) -> Camera:
    return cast(Camera, framing.camera)


def _filled_album(
    driver: Driver, plan: Plan, index: Index, framings: Sequence[GridOptions], checkpoints: Checkpoints
) -> StampStore:
    request = plan.request
    album = StampStore(driver, len(framings), request.framing.map_shape, 1 + len(request.quantities.further))
    cameras = repr([[np.asarray(value).tolist() for value in vars(each.camera).values()] for each in framings])
    box, views = index.supply.box, hashlib.sha1(cameras.encode()).hexdigest()
    settings = plan.checkpoint_settings(
        box, views=views, units=list(map(str, request.scales)), box=np.r_[box.lo, box.hi]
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
    driver: Driver, plan: Plan, supply: Supply, targets: Targets, framings: Sequence[GridOptions], album: StampStore
) -> Stamps:
    request, scales, own, catalog = plan.request, plan.request.scales, album.own, targets.catalog
    places = np.arange(own.start, own.stop) // (len(framings) // len(targets.rows))
    widths, depths = (
        np.array([getattr(each.camera, name) for each in framings]) * scales.length for name in ("width", "depth")
    )
    given, rows = positions_of(plan.given.positions), targets.rows[places]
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
        length_unit=scales.length_name or None,
        mass_unit=scales.mass_name or None,
        parameters=input_parameters(plan.given.header, supply.box, supply.rows) | settings,
        ranks=driver.comm.size,
    )
