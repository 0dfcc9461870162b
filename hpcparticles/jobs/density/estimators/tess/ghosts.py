"""Gives each block the foreign particles that may own its grid points."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcparticles.backend import Array, to_host
from hpcparticles.jobs.density.estimators.tess.frame import OwnerFrame
from hpcparticles.jobs.density.views.tiles import halved, longest_edges, tile_balls, tiles_over
from hpcparticles.parallel.blocks import Block
from hpcparticles.parallel.ghosts import GhostExchange
from hpcparticles.spatial.neighbors import FAR, NeighborSearch

# An empty block first asks within so many times its own size, since every block in its reach answers.
_FIRST_REACHES = (1, 3, 9)
_FEW_BLOCKS = 64  # among which it asks all at once
_PARTICLES_PER_TILE, _FEWEST_TILES, _MOST_TILES = 12, 64, 512  # that a block's region is first cut into
# A tile is halved while its radius is over so many times the distance from its center to that many particles.
_COARSE_RADIUS, _GAP_NEIGHBORS = 2.5, 4


def fetch_owners(exchange: GhostExchange[Any], frame: OwnerFrame, region_of: Callable[[Block], np.ndarray]) -> None:
    """`region_of` gives the tile of a block's grid points."""
    if exchange.alone:
        return
    driver, blocks = exchange.driver, exchange.blocks

    def lacks_particles(block: Block) -> bool:
        first, stop = region_of(block)
        return not block.size and bool((stop > first).all())

    def first_contact(reach: float, block: Block) -> Array:
        first, stop = region_of(block)
        centers = np.empty((0, 3))
        if lacks_particles(block):
            centers, _ = tile_balls(tiles_over((first, stop), most=8, least_edge=1), frame.aspect)
        size = float(np.linalg.norm((stop - first) * frame.aspect))
        return exchange.probes(driver.backend.asarray(centers), min(reach * size, FAR), 0)

    # Any particle at all bounds the distance to the nearest one, so after an empty block has a few, one round does.
    for reach in (*_FIRST_REACHES, FAR) if driver.block_count > _FEW_BLOCKS else (FAR,):
        if driver.comm.any(any(map(lacks_particles, blocks))):
            exchange.fetch(driver.map(functools.partial(first_contact, reach), blocks))
    exchange.fetch(driver.map(lambda block: _probes(exchange, frame, block, region_of(block)), blocks))


def _probes(exchange: GhostExchange[Any], frame: OwnerFrame, block: Block, region: np.ndarray) -> Array:
    """Splits the tiles that a foreign particle may reach until each is about as large as the gaps around it."""
    backend = exchange.backend
    probes = [exchange.probes(backend.xp.empty((0, 3)), 0)]
    most = min(max(block.owned // _PARTICLES_PER_TILE, _FEWEST_TILES), _MOST_TILES)
    tiles = tiles_over(region, most, least_edge=1)
    if not len(tiles):
        return probes[0]
    search = NeighborSearch(block.tree(), None, min(_GAP_NEIGHBORS, block.size))
    while len(tiles):
        centers, radii = (backend.asarray(each) for each in tile_balls(tiles, frame.aspect))
        radii += frame.blur
        distances = search.around_points(centers)[1]
        reaches = distances[:, 0] + 2 * radii
        exposed = exchange.clearance(block, centers) <= reaches
        coarse = (radii > _COARSE_RADIUS * distances[:, -1]) & backend.asarray(longest_edges(tiles) > 1)
        probes.append(exchange.probes(centers, reaches, radii)[exposed & ~coarse])
        tiles = halved(tiles[to_host(exposed & coarse)])
    return backend.xp.concatenate(probes)
