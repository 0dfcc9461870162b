"""Tiles of grid points, as arrays of shape (N, 2, 3): the first and the last-plus-one index on each axis."""

from __future__ import annotations

import itertools
import math

import numpy as np

_OCTANTS = np.array(list(itertools.product((False, True), repeat=3)))
# Of a tile cut in three along each axis, all parts but the middle one.
_OUTER_PARTS = np.array([part for part in itertools.product(range(3), repeat=3) if part != (1, 1, 1)])
_OUTER_CUTS = np.stack([_OUTER_PARTS, _OUTER_PARTS + 1], axis=1)


def tiles_over(tile: np.ndarray | tuple[np.ndarray, np.ndarray], most: int, least_edge: int) -> np.ndarray:
    """Cubes, cut off by the tile, whose edge is the least power of two times `least_edge` that needs `most` at most."""
    first, stop = tile
    lengths = np.maximum(stop - first, 0).astype(np.int64).tolist()
    edge = least_edge
    while math.prod(counts := [-(-length // edge) for length in lengths]) > most:
        edge *= 2
    tiles = np.empty((math.prod(counts), 2, 3), np.int64)
    tiles[:, 0] = np.indices(counts).reshape(3, -1).T * edge + first
    tiles[:, 1] = np.minimum(tiles[:, 0] + edge, stop)
    return tiles


def tiles_over_each(tiles: np.ndarray, most: int, least_edge: int) -> np.ndarray:
    """As `tiles_over`, with an equal share of `most` for each tile."""
    share = max(most // max(len(tiles), 1), 1)
    return np.concatenate([tiles[:0], *(tiles_over(tile, share, least_edge) for tile in tiles)])


def longest_edges(tiles: np.ndarray) -> np.ndarray:
    return (tiles[:, 1] - tiles[:, 0]).max(axis=1)


def halved(tiles: np.ndarray) -> np.ndarray:
    """Each tile's children. A short axis stays whole, so that they tend toward cubes."""
    first, stop = tiles[:, :1], tiles[:, 1:]
    lengths = stop - first
    middle = np.where(2 * lengths > lengths.max(axis=2, keepdims=True), first + lengths // 2, stop)
    children = np.stack([np.where(_OCTANTS, middle, first), np.where(_OCTANTS, stop, middle)], axis=2)
    return without_empty(children.reshape(-1, 2, 3))


def without_empty(tiles: np.ndarray) -> np.ndarray:
    return tiles[(tiles[:, 1] > tiles[:, 0]).all(axis=1)]


def around(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Tiles that cover what one tile has outside another."""
    cuts = np.array([outer[0], *np.clip(inner, outer[0], outer[1]), outer[1]])
    return without_empty(cuts[_OUTER_CUTS, np.arange(3)])


def tile_balls(tiles: np.ndarray, spacing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The center and radius of each tile's grid points, with grid point i at i × spacing."""
    half = (tiles[:, 1] - tiles[:, 0] - 1) / 2
    return (tiles[:, 0] + half) * spacing, np.linalg.norm(half * spacing, axis=1)
