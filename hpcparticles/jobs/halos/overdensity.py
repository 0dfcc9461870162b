"""Spherical-overdensity radii and masses."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hpcparticles.backend import CpuBackend, to_host
from hpcparticles.data.conversion import convert
from hpcparticles.data.unit_names import unit_named
from hpcparticles.data.units import CRITICAL_DENSITY, Units
from hpcparticles.jobs.halos.block import HaloBlock, Space
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.curves import morton_order
from hpcparticles.spatial.points import SortedPoints

_UNIT_BALL = 4 / 3 * math.pi
# Over the true one. For a cosmic web of 128³ particles, 1, 1.5, 2 and 3 took 1.03, 0.39, 0.30 and 0.25 s.
_ROUGH_RADIUS = 3.0
_ROUGH_GAIN = 0.5  # of the mass, that a rough step must shed for the next to be rough too
_SAME_MASS = 1e-13  # relative: the rounding of one sum, taken in another order


def _cosmic_thresholds(units: Units) -> dict[str, float]:
    """The densities that define radii by a cosmology, in the particles' units. With none, there are none."""
    background, time = units._background, units.scale_factor
    if not (background and time and units.length and units.mass):
        return {}
    _, matter, dark_energy, w0, wa = background
    dark_growth = time ** (-3 * (1 + w0 + wa)) * math.exp(-3 * wa * (1 - time))
    rate_squared = matter / time**3 + (1 - matter - dark_energy) / time**2 + dark_energy * dark_growth
    length = convert(1.0, units._length_unit(), unit_named("Mpc/h")._replace(a_power=0), units, "the critical density")
    # In the unit that most snapshots have, which saves loading Astropy.
    mass = 1e10 * convert(1.0, units._mass_unit(), "1e10 Msun/h", units, "the critical density")
    critical = CRITICAL_DENSITY * rate_squared * length**3 / mass

    # The fits of Bryan and Norman (1998), for a flat universe and for one with no dark energy.
    x = matter / time**3 / rate_squared - 1
    virial = 18 * math.pi**2 + (82 * x - 39 * x**2 if dark_energy else 60 * x - 32 * x**2)
    return {
        "R200m": 200 * (x + 1) * critical,
        "R200": 200 * critical,
        "R500": 500 * critical,
        "Rvir": virial * critical,
    }


def thresholds_in(box: Box, mass: float, units: Units) -> dict[str, float]:
    """A periodic box is a fair sample of the universe. An open one gives the mean density only if no cosmology does."""
    of_box, cosmic = {"R200m": 200 * mass / box.size.prod()}, _cosmic_thresholds(units)
    return cosmic | of_box if all(box.periodic) or not cosmic.get("R200m") else cosmic


def _weigh_tree(block: HaloBlock) -> None:
    """Its ghosts weigh nothing."""
    backend, tree = block.backend, block.tree()
    masses, node_masses = backend.xp.zeros((block.size, 1)), backend.xp.zeros(len(tree.nodes))
    masses[: block.owned, 0] = 1 if block.mass is None else block.mass
    by_slot = SortedPoints.gather(backend, masses, tree.order).x
    workers = backend.tuning.contended_workers
    backend.launch("halos.weigh_nodes", len(node_masses), tree, by_slot, node_masses, workers=workers)
    block.tree_masses = by_slot, node_masses


def overdense_spheres(
    driver: Driver, blocks: list[HaloBlock], box: Box, centers: np.ndarray, thresholds: dict[str, float], mass: float
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """For each threshold, the greatest radii within which the mean density reaches it, and the masses within.

    No such sphere is larger than the one that all the `mass` would fill at that density. Then none is larger than the
    one that the mass in that sphere would fill, and so on. This descends to the answer, and reaches it exactly.
    The first steps are long, so a rough upper bound of the mass serves them.
    """
    backend, space = driver.backend, Space.of(box)
    blocks = [block for block in blocks if block.owned]
    driver.map(_weigh_tree, blocks)
    densities = np.repeat(list(thresholds.values()), len(centers))  # a ball is a threshold and a center
    masses = np.full(len(densities), float(mass))
    radii = np.cbrt(masses / (_UNIT_BALL * densities))
    is_open, is_rough = np.full((2, len(masses)), True)

    def weigh(block: HaloBlock, balls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the balls that still hold any of its mass."""
        balls = balls[is_open[balls]]
        if not len(balls):
            return balls, np.empty(0)
        outer_radii = np.where(is_rough[balls], _ROUGH_RADIUS, 1) * radii[balls]
        spheres = map(backend.asarray, (centers.take(balls % len(centers), axis=0), radii[balls], outer_radii))
        enclosed = backend.xp.empty(len(balls))
        backend.launch("halos.weigh_balls", len(balls), block.tree(), space, *block.tree_masses, *spheres, enclosed)
        enclosed = to_host(enclosed)
        return balls[enclosed > 0], enclosed[enclosed > 0]

    nearby_first = (morton_order(CpuBackend(), centers)[:, None] + len(centers) * np.arange(len(thresholds))).ravel()
    found: Sequence[tuple[np.ndarray, np.ndarray]] = [(nearby_first, masses)] * len(blocks)
    descending, sums = np.arange(len(masses)), np.zeros(len(masses))
    while len(descending):
        found = driver.map(lambda block, pair: weigh(block, pair[0]), blocks, found)
        sums[descending] = 0
        for balls, own in found:
            sums[balls] += own
        before, after = masses[descending], driver.comm.sum(sums[descending])
        masses[descending] = np.minimum(before, after)
        radii[descending] = np.cbrt(masses[descending] / (_UNIT_BALL * densities[descending]))
        is_open[descending] = (is_rough[descending] | (after < before * (1 - _SAME_MASS))) & (after > 0)
        is_rough[descending] &= after < _ROUGH_GAIN * before
        descending = descending[is_open[descending]]
        driver.count(radius_rounds=1)
    return dict(zip(thresholds, np.split(radii, len(thresholds)))), dict(
        zip(thresholds, np.split(masses, len(thresholds)))
    )
