"""The halos job."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import like_input
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Flags, PathLike
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.inputs.velocities import VELOCITIES, has_velocities, velocity_columns
from hpcparticles.jobs.halos.block import HaloBlock
from hpcparticles.jobs.halos.linking import find_fragments
from hpcparticles.jobs.halos.members import Groups
from hpcparticles.jobs.halos.merging import number_groups
from hpcparticles.jobs.halos.overdensity import overdense_spheres, thresholds_in
from hpcparticles.jobs.halos.request import HalosPlanner, HalosRequest
from hpcparticles.jobs.halos.result import Halos
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.blocks import distribute
from hpcparticles.parallel.driver import BlockOverflow, Driver
from hpcparticles.parallel.partition import Partition


@collective(own=["scratch"], rows=["positions", "masses"], with_units=["positions", "masses", "box", "linking_length"])
def find_halos(
    positions: PointsLike,
    *,
    linking_length: float | str | None = None,
    min_members: int = 20,
    linked_types: Sequence[int | str] | None = None,
    peaks: bool = True,
    masses: ArrayLike | None = None,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    memory: float | str | None = None,
    scratch: PathLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Halos:
    """The exact friends-of-friends groups of a snapshot, with their peaks, velocities, radii and masses.

    Particles at most `linking_length` apart are friends, and a group is all that friends connect. Groups are numbered
    by falling size, and among equals by their least input row.

    Parameters
    ----------
    positions : array of shape (N, 3), Particles, or a path
        This rank's particles. Velocities are used if the file has them, or `Particles` the fields vx, vy and vz.
    linking_length : float or str, optional
        In the unit of the positions, or such as "200ckpc/h". By default 0.2 mean spacings of the linked particles,
        which only a periodic box has.
    min_members : int, default 20
        Of a group, with those that are attached.
    linked_types : sequence of int or str, optional
        The particle types to link, such as 4 or "stars". Any other particle is attached to the group of the nearest
        linked one within the linking length. By default the dark matter, type 1, of a Gadget, AREPO, SWIFT or tipsy
        snapshot; and else all.
    peaks : bool, default True
        False finds the groups alone. There are then no radii, and the centers are the centers of mass.
    masses : array of shape (N,) or float, optional
        By default the input's, or else 1.
    box : float or (lo, hi), optional
        By default the input's box, or else the particles' extent.
    periodic : bool or one for each axis, optional
        By default as the input declares, and else open.
    memory : float or str, optional
        The most for each rank, in bytes or such as "2GiB". What does not fit waits on the disk.
    scratch : str or path, optional
        The folder for that; by default the system's.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Halos

    Raises
    ------
    InputError
        If the box is open and there is no `linking_length`, or `memory` is too little for the smallest block.

    References
    ----------
    Davis, Efstathiou, Frenk and White (1985) for the groups, Power et al. (2003) for the shrinking spheres that find
    the peaks, and Bryan and Norman (1998) for the virial density.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> points = [[0, 0, 0], [5, 0, 0], [6, 0, 0], [7, 0, 0], [0, 1, 0], [9, 9, 9]]
    >>> halos = hp.find_halos(points, linking_length=1, min_members=2)
    >>> halos.labels.tolist(), halos.sizes.tolist()
    ([1, 0, 0, 0, 1, -1], [3, 2])
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        particles = ParticleInput.of(driver.comm, positions, [3], box, periodic, memory=memory).with_masses(masses)
        request = HalosRequest.of(particles, linking_length, min_members, linked_types)
        particles = request.with_types(particles)
        if has_velocities(particles):
            particles = particles.with_columns(velocity_columns(particles))
        limit = MemoryLimit.of(driver, memory, scratch, particles.held_bytes)
        planner = HalosPlanner(driver, particles, limit, request.min_members)
        plan = planner.in_memory() or planner.spilled()
        while True:
            try:
                return _found(planner, ParticleSource(plan.applied_to(driver), particles, plan.spills), request, peaks)
            except BlockOverflow as overflow:
                largest = overflow.points
            plan = planner.after_overflow(plan, largest)


def _found(planner: HalosPlanner, source: ParticleSource, request: HalosRequest, finds_peaks: bool) -> Halos:
    driver, box, units = source.driver, source.box, source.input.units
    request = request.settled(source)
    assert request.linking_length
    with driver.phase("distribute"):
        chunks = source.chunks().changed(lambda chunk: request.for_blocks(chunk).with_ids(driver.backend))
        partition = Partition.balance(driver.comm, driver.backend, driver.block_count, chunks, total=source.total)
        blocks = distribute(driver, partition, chunks, HaloBlock)
        for block in blocks:
            block.keeps_tree = block.compact = True
    with driver.phase("link"):
        fragments = find_fragments(driver, blocks, partition, box, request.linking_length, request.min_members)
        sizes, numbers = number_groups(driver.on_host(), fragments, request.min_members)
    planner.require_room_for(len(sizes))
    with driver.phase("groups"):
        groups = Groups(driver, blocks, box, sizes, numbers)
        labels = groups.labels(source.input.bounds)
        velocities = (
            groups.means(source.chunks(), labels, source.input.own_rows.start, VELOCITIES)
            if VELOCITIES[0] in source.input.columns
            else None
        )
        centers_of_mass = groups.centers_of_mass()
        centers = groups.peaks(centers_of_mass) if finds_peaks else centers_of_mass.copy()
    radii: dict[str, np.ndarray] = {}
    enclosed: dict[str, np.ndarray] = {}
    if finds_peaks and (mass := source.sum_of("mass")):
        with driver.phase("radii"):
            radii, enclosed = overdense_spheres(driver, blocks, box, centers, thresholds_in(box, mass, units), mass)
    settings = {name: getattr(request, name) for name in ("linking_length", "min_members", "linked_types")}
    return Halos(
        centers,
        np.arange(len(sizes)),
        groups.masses,
        radii,
        enclosed=enclosed,
        sizes=sizes,
        centers_of_mass=centers_of_mass,
        velocities=velocities,
        labels=labels if driver.store else like_input(labels, source.input.particles.positions),
        parameters=source.parameters | settings,
        ranks=driver.comm.size,
        domain=source.domain,
        base_units=units,
    )
