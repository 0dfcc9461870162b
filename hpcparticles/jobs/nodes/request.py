"""Checks a domain and a spacing."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Backend, to_host
from hpcparticles.data.types import BoxLike, PathLike
from hpcparticles.errors import InputError, positive_number
from hpcparticles.inputs.checks import checked_extent, real_array
from hpcparticles.inputs.readers.surfaces import read_surface
from hpcparticles.jobs.nodes.facets import Rings, Triangles
from hpcparticles.jobs.nodes.shape import Function, Implicit, Shape, evaluated, lengths, place_text
from hpcparticles.spatial.box import Box

DomainLike: TypeAlias = Sequence[ArrayLike] | np.ndarray | PathLike | Function
SPHERE = "sphere"
_KINDS = 'a list of (n, 2) rings, a pair (vertices, triangles), a file, a signed distance function or "sphere"'
_FINEST_SPACING = 1e-9  # of the greatest coordinate; it leaves seven digits of a distance


def is_sphere(domain: object) -> bool:
    return isinstance(domain, str) and domain == SPHERE


def for_agreement(given: object) -> object:
    """What the ranks can compare of a domain or a spacing. A function has another address on each."""
    return "a function" if callable(given) else given


def _points(backend: Backend, given: object, dims: int, name: str) -> np.ndarray:
    if np.ma.is_masked(given):
        raise InputError(f"the {name} have masked values")
    points = np.array(to_host(real_array(given, f"the {name}")), float, order="C")
    if points.ndim != 2 or points.shape[1] != dims:
        raise InputError(f"the {name} must have shape (n, {dims}), not {points.shape}; `domain` is {_KINDS}")
    checked_extent(backend, points, 0, name)
    return points


def _ring(backend: Backend, given: object, number: int) -> np.ndarray:
    """A point that repeats the one before it, but for rounding, is dropped."""
    ring = _points(backend, given, 2, f"points of ring {number}")
    rounding = _FINEST_SPACING / 1000 * abs(ring).max(initial=0)
    ring = ring[lengths(ring - np.roll(ring, -1, axis=0)) > rounding]
    if len(ring) < 3:
        raise InputError(f"ring {number} of `domain` needs three distinct points, and has {len(ring)}")
    return ring


def _surface(backend: Backend, given_vertices: object, given_triangles: object, may_be_open: bool) -> Triangles:
    vertices = _points(backend, given_vertices, 3, "vertices")
    triangles = _points(backend, given_triangles, 3, "triangles")
    is_wrong = ((triangles < 0) | (triangles >= len(vertices)) | (triangles % 1 != 0)).any(axis=1)
    if is_wrong.any():
        raise InputError(f"triangle {is_wrong.argmax()} of `domain` has a vertex that is not among its {len(vertices)}")
    return Triangles(backend, vertices, triangles.astype(np.int64), may_be_open)


def _box_of_function(box: BoxLike | None) -> Box:
    corners = np.hstack(box) if isinstance(box, tuple | list) else np.ravel(box)  # type: ignore[arg-type]
    if box is None or len(corners) not in (4, 6):
        raise InputError("a signed distance function needs `box`, as two corners of two or three numbers each")
    return Box.parse(corners, len(corners) // 2, (False,) * (len(corners) // 2))


def shape_of(backend: Backend, domain: DomainLike, box: BoxLike | None = None, may_be_open: bool = False) -> Shape:
    if callable(domain):
        return Implicit(domain, _box_of_function(box), clips=True)
    if box is not None:
        raise InputError("`box` bounds a signed distance function, and this `domain` is none")
    if is_sphere(domain):
        return Implicit(lambda points: lengths(points) - 1, Box.parse((-1, 1), 3, (False,) * 3), clips=False)
    if isinstance(domain, str | os.PathLike):
        return _surface(backend, *read_surface(domain), may_be_open)
    if not isinstance(domain, Sequence | np.ndarray) or not len(domain):
        raise InputError(f"`domain` must be {_KINDS}")
    first = real_array(domain[0], "`domain`")
    if len(domain) == 2 and first.shape[1:] == (3,):
        return _surface(backend, domain[0], domain[1], may_be_open)
    rings = [domain] if first.ndim == 1 else domain
    return Rings(backend, [_ring(backend, ring, number) for number, ring in enumerate(rings)])


class Spacing:
    """Called with points of the shape, it gives the spacing at each."""

    def __init__(self, given: float | Function, shape: Shape) -> None:
        self._function = given if callable(given) else None
        self.constant = None if callable(given) else positive_number("spacing", given)
        self._shape = shape

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self._function is None:
            return np.full(len(points), self.constant)
        own = points[:, : self._shape.dims]
        values = evaluated(self._function, own, "`spacing`")
        least = _FINEST_SPACING * self._shape.magnitude
        if (values < least).any():
            place = place_text(own[values.argmin()])
            raise InputError(f"`spacing` must be positive, {least:.3g} at least, and is {values.min():.3g} at {place}")
        return values
