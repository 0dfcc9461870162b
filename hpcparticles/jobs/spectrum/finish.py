"""From the sums over shells to the result, and what the user must be told about it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from hpcparticles.data.domain import scaled_domain
from hpcparticles.errors import InputWarning
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.plane import declared_edges
from hpcparticles.jobs.spectrum.grids import GriddedDensity
from hpcparticles.jobs.spectrum.period import Period, describe_edges
from hpcparticles.jobs.spectrum.request import SpectrumRequest
from hpcparticles.jobs.spectrum.result import Spectrum
from hpcparticles.jobs.spectrum.shells import ShellSums
from hpcparticles.jobs.spectrum.tracers import Tracers

_SAME_EDGES = 1e-6  # as single precision stores them
_BEYOND_CHANCE = 14  # an event of chance exp(-14) comes to one shell in a million


def spectrum_of(
    request: SpectrumRequest, sets: Sequence[Tracers | GriddedDensity], sums: ShellSums, method: str, other: int | None
) -> Spectrum:
    period, length = sets[0].period, request.length
    domain = scaled_domain(period.domain, length)
    modes = np.where(sums.modes > 0, sums.modes, np.nan)
    scale = period.volume * length**period.dims / (sets[0].mass * sets[-1].mass)
    return Spectrum(
        k=sums.waves / modes * 2 * np.pi / (period.lengths.max() * length),
        power=sums.power / modes * scale,
        modes=sums.modes.round().astype(np.int64),
        shot_noise=0.0 if sets[1:] else scale * sets[0].squares,
        box=(domain.lo.copy(), domain.hi.copy()),
        length_unit=request.units.length,
        domain=domain,
        base_units=request.units,
        poles={order: (2 * order + 1) * each / modes * scale for order, each in sums.poles.items()},
        edges=request.edges,
        parameters={"method": method, "grid": request.shape[: period.dims], "other": other} | sets[0].parameters,
    )


def warn_of_box(given: ParticleInput, spectrum: Spectrum, length: float) -> None:
    assert spectrum.domain
    declared, used = declared_edges(given.particles), Period.of(spectrum.domain, False).edges / length
    if declared is not None and not np.allclose(declared, used, rtol=_SAME_EDGES, atol=_SAME_EDGES * used.max()):
        message = f"the file declares a box of {describe_edges(declared)}, not {describe_edges(used)}"
        warnings.warn(f"{message}, so this is not its spectrum", InputWarning, stacklevel=3)


def _is_more_even_than_chance(factors: np.ndarray, modes: np.ndarray) -> bool:
    """By Chernoff's bound on a shell's mean, of half as many exponential numbers as it has modes."""
    low = factors < 1
    surprise = modes[low] / 2 * (factors[low] - 1 - np.log(np.maximum(factors[low], np.finfo(float).tiny)))
    return bool((surprise > _BEYOND_CHANCE).any())


def warn_of_noise(spectrum: Spectrum) -> None:
    """Shot noise is that of points drawn independently. Atoms of a liquid are not, and have less power than it."""
    factors = spectrum.structure_factor
    if factors is None or _is_more_even_than_chance(factors, spectrum.modes):
        return
    noisy = spectrum.k[factors < 2]
    if len(noisy):
        message = f"the spectrum is within its shot noise in {len(noisy)} of {len(spectrum.k)} shells"
        warnings.warn(f"{message}, first at k = {noisy[0]:.4g}", InputWarning, stacklevel=3)
