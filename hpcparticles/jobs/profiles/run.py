"""The profiles job."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.domain import scaled_domain
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, Setting
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.saved_results import second_input
from hpcparticles.inputs.source import ParticleSource, unpacking_bytes
from hpcparticles.jobs.density.map_units import MapUnits
from hpcparticles.jobs.density.quantities import Fields, Quantities
from hpcparticles.jobs.density.request import Length
from hpcparticles.jobs.density.views.view import Sight
from hpcparticles.jobs.profiles.balls import HEADERS, ListedBalls, ShellSums, index_bytes
from hpcparticles.jobs.profiles.request import ProfilesRequest
from hpcparticles.jobs.profiles.result import Profiles
from hpcparticles.jobs.profiles.shells import measures_within, ratio
from hpcparticles.jobs.profiles.stacking import Stack
from hpcparticles.jobs.stamps.request import Targets
from hpcparticles.memory.estimate import MemoryEstimate, bytes_of
from hpcparticles.memory.limit import ASTROPY_BYTES, MemoryLimit
from hpcparticles.memory.plan import plan_in_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver

_CHUNK_ROWS = 1 << 16  # on a rank, of particles that are read a chunk at a time
_MOST_COPIED_BYTES = 16 << 20  # of the sums that threads keep apart


@collective(
    own=["masses"],
    rows=["positions", "mean"],
    with_units=["positions", "centers", "edges", "scale", "depth", "min_mass", "masses", "box", "mean"],
)
def profiles(
    positions: PointsLike,
    centers: PointsLike,
    edges: ArrayLike | str | None = None,
    *,
    project: Sight | None = None,
    depth: Length | ArrayLike | None = None,
    scale: Length | ArrayLike | None = None,
    min_mass: float | str | None = None,
    masses: ArrayLike | None = None,
    mean: Fields | None = None,
    units: str | None = None,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    memory: float | str | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Profiles:
    """The density, and the means of fields, in shells or rings about many centers, from one pass over the particles.

    Parameters
    ----------
    positions : (N, 3) array, Particles or ParticleFile
        This rank's particles. An open file is read a chunk at a time, so it may be larger than memory.
    centers : (n, 3) array, Catalog or path
        Every rank passes them in full.
    edges : (shells + 1,) array, or str, optional
        Rising radii, from 0 up, in the unit of the positions or with their own. A shell holds its inner edge and not
        its outer one. "10kpc:2Mpc:12" stands for 12 shells that are even in the logarithm, or in the radius if they
        start at 0. With a `scale` they are multiples of it, and by default "0.05:2:16".
    project : "x", "y", "z" or a direction, optional
        Gives rings about this line of sight, and surface densities. By default there are shells.
    depth : length, or one for each center, optional
        The length of the rings' cylinder, which may be such as "4R200". By default it goes through the whole box.
    scale : str, length, or one for each center, optional
        A radius of the catalog, such as "R200", or the lengths themselves. A halo that lacks it gets NaN.
    min_mass : float or str, optional
        Leaves out a catalog's lighter halos.
    masses : (N,) array, optional
        By default the particles' own, or 1.
    mean : (N,) array, name, list of names, or dict of arrays, optional
        Fields whose mass-weighted means are wanted, as for `estimate_density`: also "temperature", an expression,
        or in rings "vlos".
    units : str, optional
        Physical units for the density, such as "Msun/kpc**3", which then set those of all lengths and masses.
    box, periodic : optional
        As for `estimate_density`. In a periodic box, each image of a particle counts.
    memory : float or str, optional
        A bound for each rank, such as "2GiB".
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.
        No particle moves, so the blocks change nothing.

    Returns
    -------
    Profiles
        All of them, on every rank.

    Raises
    ------
    InputError
        If the edges do not rise or reach past a whole period, or if an oblique line of sight through a periodic box
        has no depth.

    References
    ----------
    Navarro, Frenk and White (1997), ApJ 490, 493, for profiles in units of a halo's radius.

    Examples
    --------
    >>> positions = np.random.default_rng(0).random((20_000, 3))
    >>> found = hp.profiles(positions, positions[:50], [0.1, 0.2, 0.3], box=1, periodic=True)
    >>> found.density.shape, (found.stacked["density"] / 20_000).round(1)
    ((50, 2), array([1., 1.]))
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        particle_input = ParticleInput.of(driver.comm, positions, [3], box, periodic, memory=memory).with_masses(masses)
        targets = Targets.of(particle_input, centers, min_mass)
        request = ProfilesRequest.of(particle_input, targets, edges, project, depth, scale)
        map_units = MapUnits.of(particle_input, units, request.dims, False)
        asked = Quantities.of(None, mean)
        quantities = Quantities(further=(asked.main,)) if asked.main else asked
        columns = quantities.columns(particle_input, map_units, request.dims)
        particle_input = particle_input.with_columns(columns)
        held_bytes = particle_input.held_bytes + (ASTROPY_BYTES if units else 0)
        limit = MemoryLimit.of(driver, memory, held_bytes=held_bytes)
        driver, copies, is_streamed = _planned(driver, limit, particle_input, request)
        with driver.phase("read"):
            source = ParticleSource(driver, particle_input, is_streamed)
        with driver.phase("profiles"):
            sums = _sums(driver, source, request, quantities, copies)
        settings: dict[str, Setting] = {"project": project, "scale": scale if isinstance(scale, str) else None}
        settings |= {f"{column.label}_unit": str(column.unit) for column in columns.values() if column.unit}
        names = [each.name for each in quantities.further]
        return _result(source, request, map_units, sums, names, settings | second_input(centers))


def _planned(
    driver: Driver, limit: MemoryLimit, particle_input: ParticleInput, request: ProfilesRequest
) -> tuple[Driver, int, bool]:
    """Also how many copies of the sums there are, and whether the particles are taken a chunk at a time."""
    centers, columns, ranks = len(request.scales), len(particle_input.columns), driver.comm.size
    sum_bytes = 8 * centers * len(request.edges) * (HEADERS.SUM_FIELDS + columns)
    copies = int(np.clip(_MOST_COPIED_BYTES // sum_bytes, 1, driver.backend.threads))
    fixed = bytes_of(sums=copies * sum_bytes, results=5 * sum_bytes, index=index_bytes(centers))
    fixed += unpacking_bytes(particle_input)
    row_bytes = bytes_of(read=24, widened=24, wrapped=24, columns=32 * columns)
    rows = particle_input.count / ranks
    is_streamed = particle_input.file is not None or fixed + row_bytes * rows > limit.budget_bytes
    size = fixed + row_bytes * (min(rows, _CHUNK_ROWS) if is_streamed else rows)
    limit.require(size, f"{centers} profiles of {len(request.edges) - 1} shells", "ask for fewer at a time")
    plan = plan_in_memory(driver, limit, MemoryEstimate(size * ranks), particle_input.count)
    return dataclasses.replace(plan, block_points=2 * ranks * _CHUNK_ROWS).applied_to(driver), copies, is_streamed


def _sums(
    driver: Driver, source: ParticleSource, request: ProfilesRequest, quantities: Quantities, copies: int
) -> np.ndarray:
    balls = ListedBalls(driver.backend, request, source.box, source.total / driver.comm.size)
    sums = ShellSums(driver.backend, balls, request, [each.column for each in quantities.further], copies)
    away = None if request.frame is None else -request.frame[2]
    for chunk in source.chunks():
        sums.add(chunk.points, quantities.weighted(chunk.columns, away, driver.backend.xp))
    totals = driver.comm.sum(sums.totals())
    if "mass" not in source.input.columns:
        totals[..., HEADERS.SUM_MASS] = totals[..., HEADERS.SUM_COUNT]
    return totals


def _stacked(edges: np.ndarray, density: np.ndarray) -> dict[str, np.ndarray]:
    """A shell's radius is the geometric mean of its edges, unless they start at 0."""
    stack = Stack.of(Communicator(), density)
    radii = np.sqrt(edges[:-1] * edges[1:]) if edges[0] else (edges[:-1] + edges[1:]) / 2
    return {"radius": radii, "density": stack.mean, "error": stack.error}


def _result(
    source: ParticleSource,
    request: ProfilesRequest,
    units: MapUnits,
    sums: np.ndarray,
    names: list[str],
    settings: dict[str, Setting],
) -> Profiles:
    targets, scales = request.targets, request.scales * units.length
    masses = sums[..., HEADERS.SUM_MASS]
    measures = np.diff(measures_within(scales[:, None] * request.edges, request.dims))
    density = masses[:, 1:] * units.mass / measures
    means = {name: ratio(sums[:, 1:, column], masses[:, 1:]) for column, name in enumerate(names, HEADERS.SUM_FIELDS)}
    edges = request.edges * (1 if request.is_scaled else units.length)
    return Profiles(
        density=density,
        counts=sums[:, 1:, HEADERS.SUM_COUNT].astype(np.int64),
        enclosed=np.where(np.isnan(density), np.nan, masses.cumsum(axis=1)[:, 1:] * units.mass),
        edges=edges,
        stacked=_stacked(edges, density),
        centers=targets.centers * units.length,
        rows=targets.rows,
        means=means,
        stacked_means={name: Stack.of(Communicator(), values).mean for name, values in means.items()},
        scales=scales if request.is_scaled else None,
        ids=targets.catalog.ids[targets.rows] if targets.catalog else None,
        length_unit=units.of_result.length_label,
        mass_unit=units.of_result.mass,
        parameters=source.parameters | settings,
        domain=scaled_domain(source.domain, units.length),
        base_units=units.of_result,
    )
