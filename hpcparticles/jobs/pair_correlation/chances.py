"""What independent points would give."""

from __future__ import annotations

import functools
import math

import numpy as np

from hpcparticles.spatial.lattice import TiltedBox

_DIRECTIONS = 8192  # over which the walls' effect is averaged
_GOLDEN_RATIO = 0.6180339887498949  # less 1; steps of it spread evenly
_SURFACES = {1: 2, 2: 2 * math.pi, 3: 4 * math.pi}  # of the unit ball


@functools.cache
def _directions(dims: int) -> np.ndarray:
    """Spread evenly over half of all, with a row for each axis."""
    if dims == 1:
        return np.ones((1, 1))
    places = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    if dims == 2:
        return np.array([np.cos(np.pi * places), np.sin(np.pi * places)])
    angles = 2 * np.pi * (np.arange(_DIRECTIONS) * _GOLDEN_RATIO % 1)
    across = np.sqrt(1 - places**2)
    return np.array([across * np.cos(angles), across * np.sin(angles), places])


def shell_chances(cell: TiltedBox, edges: np.ndarray) -> np.ndarray:
    """The mean share of the box that each shell about a point takes. What sticks out past a wall does not count.

    An offset d fits between two walls from a share 1 - |d · dual| of the box. Along each direction the product of
    those is a polynomial, up to the distance at which it ends.
    """
    dims = len(cell.edges)
    unit = abs(np.linalg.det(cell.edges)) ** (1 / dims)  # in which the volume is 1, and no power overflows
    radii = edges / unit
    if all(cell.periodic):
        return np.asarray(_SURFACES[dims] / dims * np.diff(radii**dims))
    slopes = abs(cell.duals[np.logical_not(cell.periodic)] @ _directions(dims)) * unit
    slopes = slopes[:, np.argsort(-slopes.max(axis=0))]
    ends = 1 / slopes.max(axis=0).clip(1 / radii[-1])
    terms = np.zeros((len(slopes) + 1, len(ends)))
    terms[0] = 1
    for slope in slopes:
        terms[1:] -= terms[:-1] * slope
    powers = dims + np.arange(len(terms))[:, None]
    terms /= powers
    ended = ends.searchsorted(radii)
    whole = np.append(0, (terms * ends**powers).sum(axis=0).cumsum())[ended]
    going_on = np.pad(terms[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))[:, ended]
    within = whole + (going_on * radii.clip(0, ends[-1]) ** powers).sum(axis=0)
    return np.asarray(_SURFACES[dims] / len(ends) * np.diff(within))
