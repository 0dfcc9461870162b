"""Domains for nodes and stencils, each with its own signed distance to check them by."""

import numpy as np
import trimesh

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)
ELL = np.array([(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)], float)
ANGLES = np.linspace(0, 2 * np.pi, 400)
HOLE = 0.5 + 0.25 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
CUBE = trimesh.creation.box(bounds=[(0, 0, 0), (1, 1, 1)])
TUBE = trimesh.creation.annulus(0.4, 1, 0.6, sections=200)


def slotted(width):
    """The square, with a slot from the middle of its top down to y = 0.3."""
    left, right = 0.5 - width / 2, 0.5 + width / 2
    return np.array([(0, 0), (1, 0), (1, 1), (right, 1), (right, 0.3), (left, 0.3), (left, 1), (0, 1)])


def box_distance(points, lo=0, hi=1):
    beyond = np.maximum(np.subtract(lo, points), points - hi)
    return np.linalg.norm(np.maximum(beyond, 0), axis=1) + np.minimum(beyond.max(axis=1), 0)


def ell_distance(points):
    walls = np.maximum(box_distance(points, 0, 2), -box_distance(points, 1, 3))
    return np.maximum(walls, 0.25 - np.linalg.norm(points - 0.5, axis=1))


def tube_distance(points):
    return box_distance(np.column_stack([np.hypot(*points.T[:2]), points[:, 2]]), (0.4, -0.3), (1, 0.3))
