"""Takes only the particles that a view needs, and rotates them into its frame."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.base import Selection
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.request import DensityRequest
from hpcparticles.jobs.density.views.culling import Surroundings, usual_reach
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Region

_WIDENING = 2  # of the margin, whenever its particles prove too few
_NEARLY_ALL = 0.99


def first_margin(source: ParticleSource, options: EstimatorOptions, dims: int = 3) -> float:
    """Around a window, enough for particles of the density that the source assumes."""
    if options.margins is None:
        return 0
    volume_each = float(source.box.size[:dims].prod()) / (source.assumed_density * source.total)
    return options.margins.shaping * usual_reach(volume_each, options.support, dims)


def first_region(driver: Driver, source: ParticleSource, view: View, options: EstimatorOptions) -> Region:
    """The one whose particles a zoomed view asks for first."""
    return Surroundings(driver, view, source.total).region(first_margin(source, options))


def _needed(
    driver: Driver, source: ParticleSource, view: View, options: EstimatorOptions, nearby: Chunks | None
) -> tuple[Chunks, float | None] | None:
    """The particles that can affect the window, and a bound of their spacing there. None stands for all."""
    surroundings = Surroundings(driver, view, source.total)
    if options.margins is None:
        region = surroundings.region(0)
        nearby = source.reaching(region) if options.smoothed else source.around(region)
        return surroundings.within(surroundings.measured(nearby), 0), None
    reaching, shaping = options.margins
    margin = first_margin(source, options, view.dims)
    while True:
        region = surroundings.region(margin)
        is_all = not source.selects or region.covers(source.box)
        near = surroundings.measured(source.chunks() if is_all else nearby or source.around(region))
        inside = surroundings.count_within(near, 0)
        if inside > source.total / 2 and not options.has_cells:
            return None  # the proof would cost more than the few particles that it could spare
        if inside > _NEARLY_ALL * source.total and surroundings.is_small:
            return None  # too few are left to bound the cells around the window
        likely = margin / shaping
        most = math.inf if is_all else likely
        bound = surroundings.spacing_bound(near, inside, options.support, reaching, likely, most)
        if bound is not None:
            if options.method == "dtfe" and not surroundings.region(shaping * bound).is_within(source.box):
                return None  # the spheres of tetrahedra at a wall may be of any size
            return surroundings.within(near, shaping * bound), bound
        if is_all:
            return None
        margin *= _WIDENING
        nearby = None


def in_frame(driver: Driver, request: DensityRequest, source: ParticleSource, view: View, chunks: Chunks) -> Chunks:
    """The particles as the estimator takes them."""
    backend = driver.backend
    has_moved_walls = view.lattice is None and not np.array_equal(view.box.lo, source.box.lo)
    away = view.away if request.quantities.names_fields else None

    def change(chunk: Chunk) -> Chunk:
        points = view.box.wrap(backend, chunk.points) if has_moved_walls else chunk.points
        if request.options.method != "dtfe":  # which triangulates first, since rounding would break its ties
            points = view.rotated(backend, points)
        if view.shear and request.options.is_spline:
            points = view.span(*view.visible, view.grid.periodic).wrap(backend, view.along_grid(backend, points), True)
        return chunk._replace(points=points, columns=request.quantities.weighted(chunk.columns, away, backend.xp))

    return chunks.changed(change)


def selection_for(
    driver: Driver, request: DensityRequest, source: ParticleSource, view: View, nearby: Chunks | None = None
) -> Selection | None:
    """None if no mass can reach the window. `nearby` are the particles of the `first_region`, if they are at hand."""
    if request.options.has_cells and view.zoomed and view.misses_box:
        return None
    with driver.phase("select"):
        needed = _needed(driver, source, view, request.options, nearby) if view.zoomed and not view.lattice else None
        chunks, bound = needed or (source.chunks(), None)
        total = driver.comm.sum(chunks.count()) if needed else source.total
        if not total:
            return None
        return Selection(in_frame(driver, request, source, view, chunks), total, request.quantities.weights, bound)
