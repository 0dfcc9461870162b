"""The spectrum job."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.domain import scaled_domain
from hpcparticles.data.particles import Particles, PointsLike
from hpcparticles.data.types import BackendName, BoxLike, Comm, Counts, PathLike
from hpcparticles.errors import InputError, InputWarning
from hpcparticles.inputs.adapters import array_of
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.saved_results import second_input
from hpcparticles.jobs.density.views.view import Sight
from hpcparticles.jobs.spectrum.exact_mesh import COMPACT, QUICK, ExactMesh
from hpcparticles.jobs.spectrum.request import (
    Shells,
    SpectrumMethod,
    SpectrumRequest,
    line_of_sight,
    shift_per_velocity,
)
from hpcparticles.jobs.spectrum.result import Spectrum
from hpcparticles.jobs.spectrum.shells import ShellSums, sum_shells
from hpcparticles.jobs.spectrum.tracers import NeedsFinerMesh, Tracers, finer_mesh, mesh_bytes
from hpcparticles.memory.limit import MemoryLimit
from hpcparticles.parallel.agreement import collective
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box

_SAME_BOX = 1e-4  # sides that differ by less were only rounded, or converted with a rounded h
_TOLERANCE = 0.01  # of the default method
_WITHIN_TOLERANCE = 0.95 * _TOLERANCE  # leaves room for the check's own error
_SORTED_PARTICLE_BYTES = 50  # that the exact transform adds
_FFT_BYTES = 12 << 20  # of the 20 MiB that loading SciPy's FFT took, what the interpreter's allowance does not cover
_ALWAYS_CHECKED = 1 << 17  # particles and nodes together, below which the exact transform costs little


@collective(
    own=["masses"], rows=["positions", "other"], with_units=["positions", "other", "masses", "box", "velocity_shift"]
)
def power_spectrum(
    positions: PointsLike,
    grid: Counts,
    *,
    box: BoxLike | None = None,
    masses: ArrayLike | None = None,
    method: SpectrumMethod = "tsc",
    poles: Sequence[int] | None = None,
    sight: Sight | None = None,
    other: PointsLike | None = None,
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
    positions : array of shape (N, 3), Particles or a particle file
    grid : int or three of them
    box : optional
        The period; by default the input's.
    masses : array of shape (N,), optional
    method : str, default "tsc"
        "tsc", "cic" and "ngp" are interlaced and deconvolved, and "nfft" is exact to 1e-5. The others give the spectrum
        of that estimator's density grid as it is.
    poles : sequence of int, optional
        Multipoles, such as (0, 2, 4), about `sight`, which is by default z.
    other : optional
        A second set of particles. The power is then the real part of the cross spectrum.
    edges : array, optional
        The bounds of the shells. By default shell i has the modes whose wave number rounds to i times that of the
        longest side, from 1 up.
    redshift_space : axis or direction, optional
        A line of sight along which the fields vx, vy and vz move the particles: by the file's convention, or by
        `velocity_shift` for each unit.
    units : str, optional
        Of k and `edges`, such as "h/Mpc".
    memory, scratch
        As for `estimate_density`, but the meshes must fit.
    comm, backend, threads, blocks
        As for every job.

    Returns
    -------
    Spectrum

    Examples
    --------
    >>> hp.power_spectrum(np.random.default_rng(0).random((1000, 3)), 8, box=1).modes.tolist()
    [18, 62, 98, 210]
    """
    with Driver.running(comm, backend, threads, blocks, sample=array_of(positions)) as driver:
        particle_input = ParticleInput.of(driver.comm, positions, [3], box, True, memory=memory).with_masses(masses)
        if (
            particle_input.asked.box is None
            and particle_input.particles.box is None
            and particle_input.particles.lattice is None
        ):
            raise InputError("a power spectrum needs the periodic box, and the input gives none; give box")
        if box is None and not all(particle_input.particles.periodic or ()):
            raise InputError(
                "a power spectrum needs a periodic box, and the input declares its box open; "
                "to take it as periodic, give --periodic, or the box"
            )
        if velocity_shift is not None and redshift_space is None:
            raise InputError("velocity_shift applies in redshift space, so it needs redshift_space")
        inputs = (
            [particle_input]
            if other is None
            else [particle_input, particle_input.second_set(other, "other").with_masses(None)]
        )
        request = SpectrumRequest.of(
            particle_input.units, grid, method, poles, line_of_sight(sight, redshift_space), edges, units
        )
        limit = MemoryLimit.of(driver, memory, scratch, _FFT_BYTES + sum(each.held_bytes for each in inputs))
        if request.method == "tsc":
            limit = dataclasses.replace(limit, later_bytes=_checking_bytes(request, len(inputs)) / driver.comm.size)
        read = functools.partial(_tracers, driver, limit, request, inputs, redshift_space is not None, velocity_shift)
        sets = read(QUICK if method == "nfft" else None)
        shells = request.shells(sets[0].source.box)
        if method == "nfft":
            sums = _exact_sums(request, shells, sets, QUICK)
        else:
            sums = _checked_sums(request, shells, sets, read)
        spectrum = _result(request, sets, sums)
        first = sets[0]
        if driver.comm.rank == 0:
            _warn_of_box_and_noise(spectrum, particle_input.particles, first.source.box)
        line_matters = request.poles or redshift_space is not None
        spectrum.parameters.update(
            first.source.parameters | second_input(other),
            sight=request.sight if line_matters else None,
            redshift_space=None if redshift_space is None else True,
        )
        return spectrum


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
    what = f"a spectrum on a mesh of {' × '.join(map(str, mesh))}"
    limit.require_of_node(size / driver.comm.size, what, "use a smaller grid or more nodes")
    sets: list[Tracers] = []
    for given in inputs:
        if sets:
            _require_same_box(inputs[0], given, sets[0].source.box)
        step = request.sight * shift_per_velocity(given.units, shift) if moved else None
        within = sets[0].source.domain if sets else None
        with driver.phase("read"):
            sets.append(Tracers(driver, limit, given, np.array(grid), method, step, size, within))
    return sets


def _require_same_box(first: ParticleInput, other: ParticleInput, box: Box) -> None:
    if other.particles.lattice is not None:
        raise InputError("the box of the other particles is tilted (triclinic), which only tessellate takes")
    if other.particles.box is None:
        return
    sides = Box.parse(other.particles.box, 3).size * other.scale
    first_sides = box.size if first.particles.box is None else Box.parse(first.particles.box, 3).size
    if not np.allclose(sides, first_sides, rtol=_SAME_BOX, atol=0):
        raise InputError(
            f"the other particles declare a box of {sides.tolist()}, and the first ones lie in one of "
            f"{first_sides.tolist()}; a cross spectrum needs one box"
        )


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


def _result(request: SpectrumRequest, sets: list[Tracers], sums: ShellSums) -> Spectrum:
    box = sets[0].source.box
    length = request.length
    modes = np.where(sums.modes > 0, sums.modes, np.nan)
    scale = float((box.size * length).prod()) / (sets[0].mass * sets[-1].mass)
    return Spectrum(
        k=sums.waves / modes * 2 * np.pi / (box.size.max() * length),
        power=sums.power / modes * scale,
        modes=sums.modes.round().astype(np.int64),
        shot_noise=0.0 if sets[1:] else scale * sets[0].squares,
        box=(box.lo * length, box.hi * length),
        length_unit=request.units.length,
        domain=scaled_domain(sets[0].source.domain, length),
        base_units=request.units,
        poles={order: (2 * order + 1) * each / modes * scale for order, each in sums.poles.items()},
        edges=request.edges,
        parameters={
            "method": request.method,
            "grid": request.shape,
            "other": sets[1].source.rows if sets[1:] else None,
        },
    )


def _warn_of_box_and_noise(spectrum: Spectrum, header: Particles, box: Box) -> None:
    if header.box is not None and not np.allclose(header.box[1] - header.box[0], box.size, rtol=1e-6, atol=0):
        sides = (header.box[1] - header.box[0]).tolist()
        message = f"the file declares a box of {sides}, not {box.size.tolist()}, so this is not its spectrum"
        warnings.warn(message, InputWarning, stacklevel=2)
    noisy = spectrum.k[spectrum.power < 2 * spectrum.shot_noise]
    if spectrum.shot_noise and len(noisy):
        message = f"the spectrum is within its shot noise in {len(noisy)} of {len(spectrum.k)} shells"
        warnings.warn(f"{message}, first at k = {noisy[0]:.4g}", InputWarning, stacklevel=2)
