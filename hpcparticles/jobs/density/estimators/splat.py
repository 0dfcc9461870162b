"""Projections of the cubic spline kernel, drawn in two dimensions."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.jobs.density.views.view import KernelPatch

_TERMS = 7  # as in splat.h
_TILE = 16  # pixels


class _Column(NamedTuple):
    terms: np.ndarray
    integral: float


@functools.cache
def _projected_kernel() -> _Column:
    """The kernel's integral along a line, at 1 - t radii from its center, as t⁴ times a polynomial in t."""
    t, (nodes, weights) = (1 + np.polynomial.chebyshev.chebpts1(200)) / 2, np.polynomial.legendre.leggauss(100)
    chords = np.sqrt(1 - (1 - t) ** 2)
    radii = np.hypot(1 - t[:, None], chords[:, None] * (nodes + 1) / 2)
    columns = chords * ((2 * (1 - radii) ** 3 - 8 * np.maximum(0.5 - radii, 0) ** 3) @ weights)
    terms = np.linalg.lstsq(t[:, None] ** np.arange(4, 4 + _TERMS), columns, rcond=None)[0].astype(np.float32)
    powers = np.arange(4, 4 + _TERMS)
    return _Column(terms, float(2 * np.pi * (terms / ((powers + 1) * (powers + 2))).sum()))


def _by_tile(backend: Backend, patch: KernelPatch, depth: int, points: Array) -> Array:
    """An order in which each particle finds its pixels in the cache."""
    lattice, labels = patch.lattice, backend.xp.zeros(len(points), np.uint16)
    for axis in {0, 1, 2} - {depth}:
        tiles = (points[:, axis] - lattice.origin[axis]) * (1 / (_TILE * lattice.spacing[axis]))
        labels = labels << 8 | (tiles.astype(np.int64) & 255).astype(np.uint16)
    return backend.order_by(labels, 1 << 16)


def splat(backend: Backend, patch: KernelPatch, depth: int, points: Array, masses: Array | None, radii: Array) -> None:
    particles, workers = (
        (_by_tile(backend, patch, depth, points), points, masses, radii),
        backend.tuning.contended_workers,
    )
    backend.launch("density.splat_cubic", len(points), patch, depth, _projected_kernel(), *particles, workers=workers)
