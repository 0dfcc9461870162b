"""Takes only the particles that a view needs, and turns them into its frame."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.density.estimators.base import Estimator, Selection
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.quantities import Quantities
from hpcparticles.jobs.density.request import DensityRequest
from hpcparticles.jobs.density.views.culling import Surroundings, usual_reach
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.chunks import Chunk, Chunks
from hpcparticles.parallel.driver import Driver

_WIDENING = 2
_NEARLY_ALL = 0.99


def first_margin(supply: ParticleSource, recipe: EstimatorOptions) -> float:
    """Around a window, enough for particles of the density that the supply assumes."""
    assert recipe.rings
    volume_each = float(supply.box.size.prod()) / (supply.assumed_density * supply.total)
    return recipe.rings[1] * usual_reach(volume_each, recipe.support)


def _needed(
    driver: Driver, supply: ParticleSource, view: View, recipe: EstimatorOptions
) -> tuple[Chunks, float | None]:
    """The particles that can affect the window, and a bound of their spacing there."""
    surroundings = Surroundings(driver, view, supply.total)
    if recipe.rings is None:
        near = (supply.reaching if recipe.smoothed else supply.around)(surroundings.region(0))
        return surroundings.within(surroundings.measured(near), 0), None
    checked, needed = recipe.rings
    margin = first_margin(supply, recipe)
    while True:
        region = surroundings.region(margin)
        is_all = not supply.selects or region.covers(supply.box)
        near = surroundings.measured(supply.chunks() if is_all else supply.around(region))
        inside, likely = surroundings.count_inside(near), margin / needed
        if inside > supply.total / 2 and not recipe.has_cells:
            return supply.chunks(), None  # the proof would cost more than the few particles that it could spare
        if inside > _NEARLY_ALL * supply.total and surroundings.is_small:
            return supply.chunks(), None  # too few are left to bound the cells around the window
        bound = surroundings.spacing_bound(
            near, inside, recipe.support, checked, likely, math.inf if is_all else likely
        )
        if bound and recipe.method == "dtfe" and not surroundings.region(needed * bound).is_within(supply.box):
            return supply.chunks(), None  # the spheres of tetrahedra on the hull may be of any size
        if bound is not None:
            return surroundings.within(near, needed * bound), bound
        if is_all:
            return supply.chunks(), None
        margin *= _WIDENING


def select(
    driver: Driver, supply: ParticleSource, view: View, recipe: EstimatorOptions, quantities: Quantities
) -> Selection:
    backend = driver.backend
    pieces, bound = _needed(driver, supply, view, recipe) if view.zoomed else (supply.chunks(), None)
    is_all = not view.zoomed or (bound is None and recipe.rings)
    total = supply.total if is_all else driver.comm.sum(pieces.count())

    def in_frame(piece: Chunk) -> Chunk:
        moved = not np.array_equal(view.box.lo, supply.box.lo)
        points = view.box.wrap(backend, piece.points) if moved else piece.points
        points = points if recipe.method == "dtfe" else view.turned(backend, points)
        return piece._replace(points=points, columns=quantities.weighted(piece.columns))

    return Selection(pieces.changed(in_frame), total, quantities.weights, bound)


def selection_for(driver: Driver, request: DensityRequest, source: ParticleSource, view: View) -> Selection | None:
    """None if no mass can reach the window."""
    if request.recipe.has_cells and view.misses_box:
        return None
    with driver.phase("select"):
        selection = select(driver, source, view, request.recipe, request.quantities)
    return selection if selection.total else None


def estimator_for(driver: Driver, request: DensityRequest, source: ParticleSource, view: View) -> Estimator | None:
    """For a view that needs no plan of its own."""
    selection = selection_for(driver, request, source, view)
    return selection and request.recipe.estimator(driver, view, selection, source.total)
