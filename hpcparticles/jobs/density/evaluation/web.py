"""A small cosmic web with halos, made without a simulation.

Particles leave a lattice by the Zel'dovich approximation. Spheres of the lattice that have collapsed by linear theory
become triaxial NFW halos, as in the peak-patch picture of Bond and Myers (1996).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import fft

from hpcparticles.data.particles import Particles
from hpcparticles.data.units import Background, Units
from hpcparticles.jobs.density.evaluation.models import nfw_points

BYTES_PER_PARTICLE = 250  # the fields, their spectra and the particles
_SIDE = 64.0  # in Mpc/h, as all lengths here
_SCALE_FACTOR = 2 / 3  # a usual time for a lens
_HUBBLE, _MATTER, _SIGMA_8, _TILT = 0.68, 0.31, 0.81, 0.965
_SHAPE = 0.17  # Γ of the transfer function, for that cosmology with its baryons
_GRAVITY = 43.0091  # in Mpc (km/s)² for each 1e10 Msun
_MEAN_DENSITY = _MATTER * 3 * 100**2 / (8 * np.pi * _GRAVITY)
_RATE_SQUARED = _MATTER / _SCALE_FACTOR**3 + 1 - _MATTER  # of H / H0
_TRUNCATION = 1.0  # of the displacements; shorter waves have crossed, and would only blur the filaments
_COLLAPSE = 1.686  # the linear overdensity of a sphere that has just collapsed
_CLUSTER_PATCH = 14.0  # the radius that holds 1e15 Msun/h
_PATCH_STEP = 0.9  # from one radius to the next
_LEAST_PATCH = 1.5  # in spacings, which holds 19 particles
_LEAST_FREE_SHARE = 0.7  # of a patch that larger ones must have left
_OVERDENSITY, _CONCENTRATION = 200, 8.0  # of every halo, over the mean
_HALO_AXES = np.array([1.3, 1, 1 / 1.3])


def _top_hat(x: np.ndarray) -> np.ndarray:
    x = np.maximum(x, 1e-3)  # where it is 1 to seven digits
    return 3 * (np.sin(x) - x * np.cos(x)) / x**3


def _power_shape(k: np.ndarray) -> np.ndarray:
    """By Bardeen, Bond, Kaiser and Szalay (1986)."""
    q = k / _SHAPE
    polynomial = 1 + 3.89 * q + (16.1 * q) ** 2 + (5.46 * q) ** 3 + (6.71 * q) ** 4
    return k**_TILT * (np.log1p(2.34 * q) / (2.34 * q)) ** 2 / np.sqrt(polynomial)


def _growth(scale_factor: float) -> float:
    """Heath's integral, up to a constant factor."""
    times = (np.arange(1000) + 0.5) / 1000 * scale_factor
    rates = np.sqrt(_MATTER / times**3 + 1 - _MATTER)
    return float(rates[-1] * scale_factor * np.mean((times * rates) ** -3.0))


def linear_power(k: np.ndarray) -> np.ndarray:
    """At the time of the sample."""
    logs, step = np.linspace(-9, 5, 2000, retstep=True)
    waves = np.exp(logs)
    variance = (waves**3 * _power_shape(waves) * _top_hat(8 * waves) ** 2).sum() * step / (2 * np.pi**2)
    return _power_shape(k) * _SIGMA_8**2 / variance * (_growth(_SCALE_FACTOR) / _growth(1)) ** 2


class _LinearField:
    """A Gaussian overdensity, constrained as by Hoffman and Ribak (1991) to make a cluster amid the box."""

    def __init__(self, side: int, rng: np.random.Generator) -> None:
        self.shape, self.spacing = (side,) * 3, _SIDE / side
        waves = 2 * np.pi * fft.fftfreq(side, self.spacing)
        self.waves = np.ix_(waves, waves, waves[: side // 2 + 1])
        self.k = np.sqrt(sum(each**2 for each in self.waves))
        self.k[0, 0, 0] = 1
        power = linear_power(self.k)
        power[0, 0, 0] = 0
        self.modes = fft.rfftn(rng.normal(size=self.shape)) * np.sqrt(power / self.spacing**3)

        middle, window = (side // 2,) * 3, _top_hat(_CLUSTER_PATCH * self.k)
        peak = power * window * np.exp(-1j * sum(self.waves) * middle[0] * self.spacing)
        missing = 1.001 * _COLLAPSE - self.smoothed(_CLUSTER_PATCH)[middle]
        self.modes += peak * missing / fft.irfftn(peak * window, self.shape)[middle]

    def smoothed(self, radius: float) -> np.ndarray:
        return fft.irfftn(self.modes * _top_hat(radius * self.k), self.shape)

    def displacements(self) -> np.ndarray:
        potential = 1j * self.modes / self.k**2 * np.exp(-((_TRUNCATION * self.k) ** 2) / 2)
        return np.column_stack([fft.irfftn(potential * wave, self.shape).ravel() for wave in self.waves])

    def patches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows of each collapsed sphere, the largest first, and their places before any is wrapped."""
        is_free = np.full(self.shape, True).ravel()
        radius = _CLUSTER_PATCH
        while radius > _LEAST_PATCH * self.spacing:
            reach = int(radius / self.spacing)
            ball = np.indices((2 * reach + 1,) * 3).reshape(3, -1) - reach
            ball = ball[:, np.linalg.norm(ball, axis=0) * self.spacing <= radius]
            heights = self.smoothed(radius).ravel()
            centers = np.flatnonzero(is_free & (heights > _COLLAPSE))
            for center in centers[np.argsort(-heights[centers])]:
                if not is_free[center]:
                    continue
                nodes = ball + np.array(np.unravel_index(center, self.shape))[:, None]
                rows = np.ravel_multi_index(tuple(nodes), self.shape, "wrap")
                free = is_free[rows]
                if free.mean() >= _LEAST_FREE_SHARE:
                    is_free[rows] = False
                    yield rows[free], nodes[:, free].T * self.spacing
            radius *= _PATCH_STEP


def _halo(count: int, mass: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Offsets from its center, and virial velocities."""
    radius = np.cbrt(mass / (4 / 3 * np.pi * _OVERDENSITY * _MEAN_DENSITY))
    numbers = rng.random((count, 3))
    numbers[:, 0] = (rng.permutation(count) + 0.5) / count  # the radii have no noise
    rotation = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    offsets = (nfw_points(numbers, _CONCENTRATION) * _HALO_AXES) @ rotation * (radius / _CONCENTRATION)
    dispersion = np.sqrt(_GRAVITY * mass / (2 * radius * _SCALE_FACTOR))
    return offsets, rng.normal(0, dispersion, (count, 3))


def cosmic_web(count: int, seed: int = 0) -> Particles:
    """Dark matter in a periodic box, with the peculiar velocities "vx", "vy" and "vz"."""
    rng = np.random.default_rng(seed)
    side = max(round(count ** (1 / 3)), 2)
    if side**3 < count:
        side += 1
    field = _LinearField(side, rng)
    displacements = field.displacements()
    positions = np.indices(field.shape).reshape(3, -1).T * field.spacing + displacements
    growth_rate = (_MATTER / _SCALE_FACTOR**3 / _RATE_SQUARED) ** 0.55
    velocities = displacements * (100 * _SCALE_FACTOR * np.sqrt(_RATE_SQUARED) * growth_rate)
    for rows, places in field.patches():
        offsets, motions = _halo(len(rows), len(rows) * _MEAN_DENSITY * field.spacing**3, rng)
        positions[rows] = (places + displacements[rows]).mean(axis=0) + offsets
        velocities[rows] = velocities[rows].mean(axis=0) + motions

    kept = np.sort(rng.permutation(side**3)[:count])
    fields = dict(zip(("vx", "vy", "vz"), velocities[kept].T))
    background = Background(100 * _HUBBLE, _MATTER, 1 - _MATTER)
    return Particles(
        positions[kept] % _SIDE,
        np.full(count, _MEAN_DENSITY * _SIDE**3 / count),
        fields,
        box=(np.zeros(3), np.full(3, _SIDE)),
        ids=kept + 1,
        periodic=(True,) * 3,
        units=Units("Mpc/h", "1e10 Msun/h", _HUBBLE, _SCALE_FACTOR, _background=background),
        field_units=dict.fromkeys(fields, "km/s"),
    )
