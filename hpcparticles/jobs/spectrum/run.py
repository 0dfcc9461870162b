"""The spectrum job."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.domain import Domain
from hpcparticles.data.particles import PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, Flags, PathLike
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.plane import declared_edges, in_its_plane
from hpcparticles.inputs.saved_results import second_input
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.density.views.view import Sight
from hpcparticles.jobs.spectrum.exact_mesh import COMPACT, QUICK, ExactMesh
from hpcparticles.jobs.spectrum.finish import spectrum_of, warn_of_box, warn_of_noise
from hpcparticles.jobs.spectrum.grids import GriddedDensity, is_grid
from hpcparticles.jobs.spectrum.period import Period, require_same_period
from hpcparticles.jobs.spectrum.request import (
    Shells,
    SpectrumMethod,
    SpectrumRequest,
    line_of_sight,
    mesh_shape,
    shift_per_velocity,
)
from hpcparticles.jobs.spectrum.result import Spectrum
from hpcparticles.jobs.spectrum.shells import ShellSums, sum_shells
from hpcparticles.jobs.spectrum.tracers import NeedsFinerMesh, Tracers, finer_mesh, mesh_bytes
from hpcparticles.memory.estimate import MemoryEstimate
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.memory.plan import plan_in_memory
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver

_TOLERANCE = 0.01  # of the default method
_WITHIN_TOLERANCE = 0.95 * _TOLERANCE  # leaves room for the check's own error
_SORTED_PARTICLE_BYTES = 50  # that the exact transform adds
_FFT_BYTES = 12 << 20  # of the 20 MiB that loading SciPy's FFT took, what the interpreter's allowance does not cover
_ALWAYS_CHECKED = 1 << 17  # particles and nodes together, below which the exact transform costs little


@collective(
    own=["masses"], rows=["positions", "other"], with_units=["positions", "other", "masses", "box", "velocity_shift"]
)
def power_spectrum(
    positions: PointsLike | Density,
    grid: Counts | None = None,
    *,
    box: BoxLike | None = None,
    periodic: Flags | None = None,
    masses: ArrayLike | None = None,
    method: SpectrumMethod | None = None,
    structure_factor: bool = False,
    poles: Sequence[int] | None = None,
    sight: Sight | None = None,
    other: PointsLike | Density | None = None,
    edges: ArrayLike | None = None,
    redshift_space: Sight | None = None,
    velocity_shift: float | str | None = None,
    units: str | None = None,
    memory: float | str | None = None,
    scratch: PathLike | None = None,
    comm: Comm | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
    blocks: int | None = None,
) -> Spectrum:
    """P(k) = V |Σ m exp(-i k·x)|² / (Σ m)² in a periodic `box`, up to the Nyquist frequency of `grid`.

    Parameters
    ----------
    positions : array of shape (N, 3) or (N, 2), Particles, a particle file, or a grid
        A grid is a `Density`, or this rank's rows of an array of densities with three axes, or with two and over three
        columns. Its spectrum is that of its values as they are. In the plane, V is the area.
    grid : int, or one for each axis
        The nodes of the mesh along the box's edges. A grid needs none, and a smaller one ends its spectrum sooner.
    box : a length, (lo, hi) or three edges, optional
        The period, which may be three edges; by default the input's.
    periodic : bool, optional
        True takes an input as periodic that declares its box open.
    masses : array of shape (N,), optional
    method : str, optional
        "tsc", the default, "cic" and "ngp" are interlaced and deconvolved, and "nfft" is exact to 1e-5. The others give
        the spectrum of that estimator's density grid as it is.
    structure_factor : bool, default False
        Has the result's table and picture show its `structure_factor`, S(k).
    poles : sequence of int, optional
        Multipoles, such as (0, 2, 4), about `sight`.
    sight : axis or direction, default "z"
    other : as `positions`, optional
        A second set of particles, or a second grid. The power is then the real part of the cross spectrum.
    edges : array, optional
        The bounds of the shells. By default shell i has the modes whose wave number rounds to i times that of the
        longest edge, from 1 up.
    redshift_space : axis or direction, optional
        A line of sight along which the fields vx, vy and vz move the particles.
    velocity_shift : length, optional
        How far one unit of velocity moves them; by default as the file's convention has it.
    units : str, optional
        Of k and `edges`, such as "h/Mpc".
    memory, scratch : bytes or str; a folder; both optional
        As for `estimate_density`, but the meshes must fit.
    comm : mpi4py communicator, optional
        Each of its ranks passes and gets its own part. By default this process works alone.
    backend : {"auto", "cpu", "gpu"}, default "auto"
        "auto" takes a GPU if one works.
    threads, blocks : int, optional
        The threads of each rank, and the blocks over all ranks. By default what suits the machine.

    Returns
    -------
    Spectrum

    Raises
    ------
    InputError
        If the box is unknown or open, if shells would lack some of their modes, or if an option has no meaning for
        the input, as `poles` in the plane or `method` for a grid.

    References
    ----------
    Sefusatti, Crocce, Scoccimarro and Couchman (2016), Accurate estimators of correlation functions in Fourier space.

    Examples
    --------
    >>> hp.power_spectrum(np.random.default_rng(0).random((1000, 3)), 8, box=1).modes.tolist()
    [18, 62, 98, 210]
    >>> disks = hp.power_spectrum(hp.pack("disk", 30), 64)
    >>> bool(disks.structure_factor[:5].mean() < 0.2)
    True
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        if velocity_shift is not None and redshift_space is None:
            raise InputError("`velocity_shift` applies in redshift space, so it needs `redshift_space`")
        if structure_factor and other is not None:
            raise InputError("`structure_factor` is of one set of particles, so give no `other` with it")

        def checked_request(own: Units, dims: int, grid: Counts | None) -> SpectrumRequest:
            if dims == 2:
                _refuse("in the plane", poles=poles, sight=sight, redshift_space=redshift_space)
            if periodic is not None and not np.ravel(periodic)[:dims].all():
                raise InputError("a power spectrum needs a box that is periodic along every axis")
            line = line_of_sight(sight, redshift_space)
            return SpectrumRequest.of(own, dims, grid, "tsc" if method is None else method, poles, line, edges, units)

        if is_grid(driver.comm, positions):
            unused = {"masses": masses, "method": method, "redshift_space": redshift_space}
            _refuse("for a grid", **unused, structure_factor=structure_factor or None)
            if other is not None and not is_grid(driver.comm, other):
                raise InputError("the cross spectrum of a grid needs a grid as `other`")
            given = [positions] if other is None else [positions, other]
            grids = [GriddedDensity(driver.comm, each, box, periodic is not None) for each in given]
            shape = grids[0].shape
            request = checked_request(grids[0].units, len(shape), shape if grid is None else grid)
            spectrum = _of_grids(driver, MemoryLimit.of(driver, memory, scratch, _FFT_BYTES), request, grids)
        else:
            inputs = _particle_inputs(driver.comm, positions, other, box, periodic is not None, masses, memory)
            request = checked_request(inputs[0].units, inputs[0].dims, grid)
            limit = MemoryLimit.of(driver, memory, scratch, _FFT_BYTES + sum(each.held_bytes for each in inputs))
            spectrum = _of_particles(driver, limit, request, inputs, redshift_space is not None, velocity_shift)
            if driver.comm.rank == 0:
                warn_of_box(inputs[0], spectrum, request.length)
                if not structure_factor:
                    warn_of_noise(spectrum)
        line_matters = request.poles or redshift_space is not None
        spectrum.parameters.update(
            second_input(other),
            sight=request.sight if line_matters else None,
            redshift_space=None if redshift_space is None else True,
            structure_factor=True if structure_factor else None,
        )
        return spectrum


def _refuse(where: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` has no meaning {where}")


def _particle_inputs(
    comm: Communicator,
    positions: PointsLike,
    other: PointsLike | None,
    box: BoxLike | None,
    insists: bool,
    masses: ArrayLike | None,
    memory: float | str | None,
) -> list[ParticleInput]:
    inputs = [ParticleInput.of(comm, positions, [2, 3], box, True, memory=memory).with_masses(masses)]
    if other is not None:
        inputs.append(inputs[0].second_set(other, "other").with_masses(None))
    flat = list(map(in_its_plane, inputs))
    if all(each.dims == 2 for each in flat):
        inputs = flat
    header = inputs[0].particles
    if box is None and declared_edges(header) is None:
        raise InputError("a power spectrum needs the periodic box, and the input gives none; give `box`")
    if box is None and not insists and not all(header.periodic or ()):
        raise InputError(
            "a power spectrum needs a periodic box, and the input declares its box open; "
            "to take it as periodic, give `periodic=True`, or `box`"
        )
    return inputs


def _of_particles(
    driver: Driver,
    limit: MemoryLimit,
    request: SpectrumRequest,
    inputs: list[ParticleInput],
    moved: bool,
    shift: float | str | None,
) -> Spectrum:
    if request.method == "tsc":
        limit = dataclasses.replace(limit, later_bytes=_checking_bytes(request, len(inputs)) / driver.comm.size)
    read = functools.partial(_tracers, driver, limit, request, inputs, moved, shift)
    sets = read(QUICK if request.method == "nfft" else None)
    shells = request.shells(sets[0].period)
    if request.method == "nfft":
        sums = _exact_sums(request, shells, sets, QUICK)
    else:
        sums = _checked_sums(request, shells, sets, read)
    return spectrum_of(request, sets, sums, request.method, sets[1].source.rows if sets[1:] else None)


def _of_grids(driver: Driver, limit: MemoryLimit, request: SpectrumRequest, grids: list[GriddedDensity]) -> Spectrum:
    first, last = grids[0], grids[-1]
    mesh = mesh_shape(first.shape)
    if (request.shape > mesh).any():
        raise InputError(f"`grid` cannot be finer than the input, which has {first.shape}")
    if last.shape != first.shape or last.units.length != first.units.length:
        raise InputError("a cross spectrum needs two grids of one shape and one unit of length")
    require_same_period(first.period.edges, last.period.edges)
    what, size = f"the spectrum of a grid of {first.shape}", mesh_bytes(mesh, None, len(grids))
    plan = plan_in_memory(driver, limit, MemoryEstimate(size), 0)
    limit.require(plan.peak_bytes, what, "use more nodes")
    driver = plan.applied_to(driver)
    shells = request.shells(first.period)
    transforms = [each.transform(driver, shells.most) for each in grids]
    with driver.phase("shells"):
        sums = sum_shells(driver, shells, *transforms)
    return spectrum_of(request, grids, sums, "its grid", True if grids[1:] else None)


def _checking_bytes(request: SpectrumRequest, sets: int) -> float:
    """What the default method may come to need beyond its own meshes, for a finer or an exact one."""
    grid = request.shape.tolist()
    most = max(mesh_bytes(finer_mesh(grid), None, sets), mesh_bytes(grid, COMPACT, sets))
    return most - mesh_bytes(grid, None, sets)


def _tracers(
    driver: Driver,
    limit: MemoryLimit,
    request: SpectrumRequest,
    inputs: list[ParticleInput],
    moved: bool,
    shift: float | str | None,
    exact: ExactMesh | None,
    is_finer: bool = False,
) -> list[Tracers]:
    """Planned for an `exact` mesh, or else for the method's own. The other particles lie in the box of the first."""
    grid = finer_mesh(request.shape.tolist()) if is_finer else request.shape.tolist()
    mesh = exact.shape(grid) if exact else grid
    size = mesh_bytes(grid, exact, len(inputs))
    method = "nfft" if exact else request.method
    what = f"a spectrum on a mesh of {' × '.join(map(str, mesh[: inputs[0].dims]))}"
    limit.require_of_node(size / driver.comm.size, what, "use a smaller grid or more nodes")
    sets: list[Tracers] = []
    for given in inputs:
        if sets:
            _require_same_box(inputs[0], given, sets[0].source.domain)
        step = request.sight * shift_per_velocity(given.units, shift) if moved else None
        within = sets[0].source.domain if sets else None
        with driver.phase("read"):
            sets.append(Tracers(driver, limit, given, np.array(grid), method, step, size, within))
    return sets


def _require_same_box(first: ParticleInput, other: ParticleInput, domain: Domain) -> None:
    own, others = declared_edges(first.particles), declared_edges(other.particles)
    if others is not None:
        require_same_period(Period.of(domain, False).edges if own is None else own, others * other.scale)


def _exact_sums(request: SpectrumRequest, shells: Shells, sets: list[Tracers], exact: ExactMesh) -> ShellSums:
    transforms = [each.exact(exact, request.shape.tolist(), shells.most) for each in sets]
    driver = sets[0].driver
    with driver.phase("shells"):
        return sum_shells(driver, shells, *transforms)


def _checked_sums(
    request: SpectrumRequest, shells: Shells, sets: list[Tracers], read: Callable[..., list[Tracers]]
) -> ShellSums:
    """The default method is checked against the exact transform where it may be aliased, or where that is cheap.

    If that does not fit beside the particles, `sets` are read anew, under a plan that leaves it room.
    """
    is_default = request.method == "tsc"
    grid = request.shape.tolist()
    transforms = []
    with contextlib.suppress(NeedsFinerMesh):
        transforms.append(sets[0].estimated(tuple(grid), shells.most, may_refine=is_default))
    if not transforms:
        if not all(each.has_room_for(_checking_bytes(request, len(sets))) for each in sets):
            sets.clear()
            sets += read(None, is_finer=True)
        transforms.append(sets[0].estimated(tuple(finer_mesh(grid)), shells.most))
    transforms += [each.estimated(transforms[0].mesh, shells.most) for each in sets[1:]]
    driver = sets[0].driver
    with driver.phase("shells"):
        sums = sum_shells(driver, shells, *transforms)
        own = sum_shells(driver, shells, transforms[0]) if is_default and sets[1:] else sums
    del transforms
    is_small = sum(each.source.total for each in sets) + request.shape.prod(dtype=float) < _ALWAYS_CHECKED
    if not is_default or not (is_small or _is_concentrated(own).any()):
        return sums
    mesh = QUICK
    particle_bytes = _SORTED_PARTICLE_BYTES * sum(each.source.total for each in sets if not each.driver.store)
    if mesh_bytes(grid, QUICK, len(sets)) + particle_bytes > driver.budget_bytes * driver.comm.size / 2:
        mesh = COMPACT
        sets.clear()
        sets += read(mesh)
    exact = _exact_sums(request, shells, sets, mesh)
    return sums if np.allclose(sums.power, exact.power, rtol=_WITHIN_TOLERANCE, atol=0) else exact


def _is_concentrated(sums: ShellSums) -> np.ndarray:
    """Whether a few modes have much of a shell's power, as sheets, lines and lattices give it.

    Their aliases do not average out. In a random field, the mean square of the power is twice its squared mean.
    """
    most_by_chance = 2.5 + 30 / np.sqrt(np.maximum(sums.modes, 1))
    return sums.squares * sums.modes > most_by_chance * sums.power**2
