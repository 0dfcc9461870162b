"""Small cells of any shape, and all the images of points in them."""

import itertools
from typing import NamedTuple

import numpy as np


class Cell(NamedTuple):
    edges: np.ndarray
    periodic: tuple
    short_edges: np.ndarray  # of the same lattice

    @property
    def options(self):
        box = self.edges if len(self.edges) == 3 else np.pad(self.edges, (0, 1))
        return {"box": box, "periodic": self.periodic}


_SHEARED = np.array([[1.0, 0, 0], [0.45, 1.1, 0], [-0.3, 0.5, 0.9]])
_PLANE = np.array([[1.0, 0.2], [0.5, 0.9]])
CELLS = {
    "upright": Cell(np.diag([1, 0.7, 1.3]), (True,) * 3, np.diag([1, 0.7, 1.3])),
    "sheared": Cell(_SHEARED, (True,) * 3, _SHEARED),
    "extreme": Cell(np.array([[1, 0, 0], [7, 1, 0], [-4, 5, 1]]) @ _SHEARED, (True,) * 3, _SHEARED),
    "slab": Cell(_SHEARED, (True, False, True), _SHEARED),
    "plane": Cell(np.array([[1, 0], [3, 1]]) @ _PLANE, (True, True), _PLANE),
}


def atoms_in(cell, count, seed=0):
    """Between the walls, and in any of three images along a period."""
    fractions = np.random.default_rng(seed).random((count, len(cell.edges)))
    return np.where(cell.periodic, 3 * fractions - 1, fractions) @ cell.edges


def all_pairs(cell, centers, points, reach):
    """The vectors by center, image and point, for at least the images within reach."""
    duals = np.linalg.inv(cell.short_edges)
    offsets = points - centers[:, None]
    offsets -= (np.rint(offsets @ duals) * cell.periodic) @ cell.short_edges
    most = np.floor(reach * np.linalg.norm(duals, axis=0) + 0.5).astype(int) * cell.periodic
    steps = np.array(list(itertools.product(*(range(-each, each + 1) for each in most))))
    return offsets[:, None] + (steps @ cell.short_edges)[:, None]
