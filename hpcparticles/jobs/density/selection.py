"""Takes only the particles that a view needs, and turns them into its frame."""

from __future__ import annotations

import math

import numpy as np

from hpcparticles.jobs.density.estimators.base import Selection
from hpcparticles.jobs.density.estimators.choice import EstimatorOptions
from hpcparticles.jobs.density.quantities import Quantities
from hpcparticles.jobs.density.views.culling import Surroundings, usual_reach
from hpcparticles.jobs.density.views.view import View
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.pieces import Piece, Pieces
from hpcparticles.parallel.supply import Supply

_WIDENING = 2
_NEARLY_ALL = 0.99


def first_margin(supply: Supply, recipe: EstimatorOptions) -> float:
    """Around a window, enough for particles of the density that the supply assumes."""
    assert recipe.rings
    volume_each = float(supply.box.size.prod()) / (supply.assumed_density * supply.total)
    return recipe.rings[1] * usual_reach(volume_each, recipe.support)


def _needed(driver: Driver, supply: Supply, view: View, recipe: EstimatorOptions) -> tuple[Pieces, float | None]:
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
        near = surroundings.measured(supply.pieces() if is_all else supply.around(region))
        inside, likely = surroundings.count_inside(near), margin / needed
        if inside > supply.total / 2 and not recipe.has_cells:
            return supply.pieces(), None  # the proof would cost more than the few particles that it could spare
        if inside > _NEARLY_ALL * supply.total and surroundings.is_small:
            return supply.pieces(), None  # too few are left to bound the cells around the window
        bound = surroundings.spacing_bound(
            near, inside, recipe.support, checked, likely, math.inf if is_all else likely
        )
        if bound and recipe.method == "dtfe" and not surroundings.region(needed * bound).is_within(supply.box):
            return supply.pieces(), None  # the spheres of tetrahedra on the hull may be of any size
        if bound is not None:
            return surroundings.within(near, needed * bound), bound
        if is_all:
            return supply.pieces(), None
        margin *= _WIDENING


def select(driver: Driver, supply: Supply, view: View, recipe: EstimatorOptions, quantities: Quantities) -> Selection:
    backend = driver.backend
    pieces, bound = _needed(driver, supply, view, recipe) if view.zoomed else (supply.pieces(), None)
    is_all = not view.zoomed or (bound is None and recipe.rings)
    total = supply.total if is_all else driver.comm.sum(pieces.count())

    def in_frame(piece: Piece) -> Piece:
        moved = not np.array_equal(view.box.lo, supply.box.lo)
        points = view.box.wrap(backend, piece.points) if moved else piece.points
        points = points if recipe.method == "dtfe" else view.turned(backend, points)
        return piece._replace(points=points, columns=quantities.weighted(piece.columns))

    return Selection(pieces.changed(in_frame), total, quantities.weights, bound)
