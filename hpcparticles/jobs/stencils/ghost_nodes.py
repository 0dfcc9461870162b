"""The ghost nodes of Neumann and Robin boundaries.

A boundary's node obeys the PDE, and its condition moves to the row of a new node just outside.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.jobs.nodes.shape import Shape, dots, padded, unit
from hpcparticles.jobs.stencils.choice import GRAZING_COSINE
from hpcparticles.jobs.stencils.operators import Term
from hpcparticles.jobs.stencils.result import Stencils
from hpcparticles.parallel.communicator import Communicator

# In distances to the nearest inner node.
_GHOST_OFFSET = 0.6  # at 1, the ghosts of the two walls of an inner corner would coincide
_OFF_BOUNDARY = 0.3
# A ghost stays in its own half of a slot. One that lay among the other bank's nodes was seen to ruin the solution.
_ROOM = 2.2  # in its distances from the wall
_MOST_HALVINGS = 10
_LEAST_COSINE = 0.3  # between a derivative and the normal; one that runs along the wall needs no ghost


class Rows(NamedTuple):
    """For each node: where its equation holds, its coefficient of each derivative, and its right side."""

    nodes: np.ndarray
    at: np.ndarray
    terms: dict[str, np.ndarray]
    rhs: np.ndarray

    def orders(self) -> np.ndarray:
        identity = np.eye(self.nodes.shape[1])
        orders = np.zeros(len(self.nodes), int)
        for name, coefficients in self.terms.items():
            orders[coefficients != 0] = np.maximum(orders[coefficients != 0], Term.of(name, 1, identity).order)
        return orders


def with_ghosts(
    comm: Communicator,
    rows: Rows,
    outline: Shape | np.ndarray,
    extrapolation: Callable[[np.ndarray, np.ndarray], Stencils],
) -> Rows:
    """The ghosts follow the nodes. `outline` is the domain, or the nodes' normals.

    The PDE's coefficients and right side are carried to the boundary by `extrapolation(from, to)`.
    """
    orders, dims = rows.orders(), rows.nodes.shape[1]
    own = np.flatnonzero((orders == 1) & (rows.at == rows.nodes).all(axis=1))
    if comm.max(int(orders.max(initial=0))) != 2 or not comm.any(len(own)):
        return rows
    is_inner, walls = orders == 2, padded(rows.nodes[own])
    stencils = extrapolation(rows.at[is_inner], rows.nodes[own])
    assert stencils.distances is not None
    gaps = to_host(stencils.distances[:, 0])
    if isinstance(outline, Shape):
        feet, is_on_wall = outline.feet(walls, _OFF_BOUNDARY * gaps)
        normals = np.where(is_on_wall[:, None], outline.faces(feet)[0], 0)
    else:
        normals = padded(outline[own])
    nothing = np.zeros(len(orders))
    ways = unit(np.column_stack([rows.terms.get(name, nothing)[own] for name in ("dx", "dy", "dz")]))
    cosines = dots(ways, normals)
    gets_ghost = abs(cosines) > _LEAST_COSINE
    offsets = ways * np.copysign(_GHOST_OFFSET * gaps, cosines)[:, None]
    if isinstance(outline, Shape):
        for _ in range(_MOST_HALVINGS):
            is_cramped = outline.detours(walls, walls + _ROOM * offsets) < GRAZING_COSINE
            if not is_cramped.any():
                break
            offsets[is_cramped] /= 2
    ghosts = (walls + offsets)[gets_ghost, :dims]
    own = own[gets_ghost]

    def extended(column: np.ndarray) -> np.ndarray:
        longer = np.r_[column, column[own]]
        longer[own] = to_host(stencils.apply("value", column[is_inner]))[gets_ghost]
        return longer

    terms = {name: extended(column) for name, column in rows.terms.items()}
    return Rows(np.r_[rows.nodes, ghosts], np.r_[rows.at, rows.at[own]], terms, extended(rows.rhs))
