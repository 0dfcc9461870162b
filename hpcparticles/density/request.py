"""Checks what a density job is asked for, whatever its particles are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from hpcparticles.backend import to_host
from hpcparticles.density.views.camera import PRINCIPAL_SIGHTS, Camera, frame_of
from hpcparticles.density.views.view import Sight, direction, parse_grid, parse_projection
from hpcparticles.errors import InputError, positive_number
from hpcparticles.hints import BoxLike, Counts
from hpcparticles.parallel.driver import Driver, Need
from hpcparticles.physical import Converter

Length: TypeAlias = float | str
_MOST_GRID_POINTS = 2.0**62


def _center(converter: Converter, center: Sequence[Length] | np.ndarray | str | None) -> np.ndarray | str | None:
    if center is None or (isinstance(center, str) and center == "densest"):
        return center
    entries = center.split(",") if isinstance(center, str) else center
    try:
        entries = entries if isinstance(entries, Sequence) or hasattr(entries, "unit") else to_host(entries)
        point = np.array([converter.length(entry, "center") for entry in entries] if len(entries) == 3 else [], float)
    except TypeError:
        point = np.zeros(0)
    if point.shape != (3,) or not np.isfinite(point).all():
        raise InputError(f"center must be three finite numbers or densest, not {center!r}")
    return point


def camera_of(
    converter: Converter,
    center: Sequence[Length] | np.ndarray | str | None,
    width: Length | None,
    depth: Length | None,
    up: Sight | None,
    project: Sight | None,
    window: BoxLike | None,
) -> Camera | None:
    principal = project if isinstance(project, str) and project in PRINCIPAL_SIGHTS else None
    if width is None:
        for name, value in (("center", center), ("depth", depth), ("up", up), (principal, principal)):
            if value is not None:
                raise InputError(f"{name} belongs to a view, which needs a width")
        return None
    if window is not None:
        raise InputError("give a width, for a view, or a window, not both")
    sides = [
        positive_number(name, converter.length(value, name))
        for name, value in (("width", width), ("depth", width if depth is None else depth))
    ]
    sight = principal or (None if project is None else direction("project", project, ", face-on, edge-on"))
    upward = None if up is None else direction("up", up)
    if isinstance(sight, np.ndarray):
        frame_of(sight, upward)
    return Camera(_center(converter, center), sides[0], sides[1], sight, upward)


def grid_need(driver: Driver, grid: np.ndarray, project: Sight | None, camera: Camera | None, maps: float) -> Need:
    """Beside the slabs there are the patches of the blocks at work, and on several ranks the pieces that arrive."""
    projected = 2 if camera and project is not None else parse_projection(project)[0]
    size = 8 * math.prod(size for axis, size in enumerate(grid.tolist()) if axis != projected)
    if driver.comm.size == 1 and (driver.asked_blocks or 1) == 1:
        return Need(maps * size)
    return Need(maps * size, size * (1.2 + (driver.comm.size > 1)))


def checked_grid(driver: Driver, grid: Counts, project: Sight | None, camera: Camera | None, maps: float) -> np.ndarray:
    """The grid's shape. With one size, the cells of a view are as nearly cubes as its depth allows."""
    shape = parse_grid(grid)
    if camera and np.ndim(grid) == 0:
        shape[2] = min(max(round(shape[0] * camera.depth / camera.width), 1), 1 << 29)
    remedy = f"use a smaller grid, a {'projection' if project is None else 'window'} or more nodes"
    driver.require_memory(
        grid_need(driver, shape, project, camera, maps).lasting, f"a grid of {' × '.join(map(str, shape))}", remedy
    )
    if np.prod(shape, dtype=float) > _MOST_GRID_POINTS:
        raise InputError("the grid has too many points to count in 64 bits")
    return shape
