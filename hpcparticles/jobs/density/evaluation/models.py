"""Analytic particle distributions of unit mass, to sample and to compare with."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hpcparticles.backend import CpuBackend

MODELS = ("nfw", "cnfw", "uniform")
HALO_RADIUS = 1.5
_CHUNK_ROWS = 1 << 17


class Component(NamedTuple):
    """An NFW profile 1 / (r (r + 1)²) cut off at HALO_RADIUS, stretched by `scales` and rotated about z by `angle`."""

    mass: float
    center: tuple[float, float, float]
    scales: tuple[float, float, float]
    angle: float

    @property
    def rotation(self) -> np.ndarray:
        cosine, sine = np.cos(self.angle), np.sin(self.angle)
        return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])


# The paper gives no parameters for its eleven components. These have its kind of spread in mass, size and shape.
_COMPONENTS = {
    "nfw": [Component(1, (0, 0, 0), (1, 1, 1), 0)],
    "cnfw": [
        Component(0.52, (0, 0, 0), (1.0, 0.9, 0.8), 0),
        Component(0.12, (0.62, 0.38, 0.1), (0.40, 0.24, 0.28), 0.6),
        Component(0.09, (-0.70, -0.30, -0.2), (0.22, 0.36, 0.26), 0.3),
        Component(0.07, (-0.35, 0.72, 0.3), (0.28, 0.16, 0.20), -0.5),
        Component(0.05, (0.30, -0.78, -0.3), (0.22, 0.14, 0.16), 1.1),
        Component(0.04, (0.92, 0, 0.2), (0.10, 0.16, 0.12), 0),
        Component(0.035, (-0.42, 0, -0.4), (0.12, 0.09, 0.10), 0.9),
        Component(0.025, (-0.95, 0.42, 0), (0.10, 0.06, 0.08), -1.0),
        Component(0.02, (0.22, 0.95, -0.1), (0.06, 0.09, 0.07), 0.4),
        Component(0.018, (-0.40, -0.88, 0.4), (0.08, 0.05, 0.06), -0.2),
        Component(0.012, (0.75, -0.52, 0.5), (0.04, 0.05, 0.04), 0),
    ],
}


def model_box(model: str) -> tuple[np.ndarray, np.ndarray]:
    return (np.zeros(3), np.ones(3)) if model == "uniform" else (np.full(3, -HALO_RADIUS), np.full(3, HALO_RADIUS))


def enclosed_mass(radius: np.ndarray | float) -> np.ndarray:
    return np.log1p(radius) - radius / (1 + radius)


def _radii(shares: np.ndarray, cutoff: float) -> np.ndarray:
    """Inverts the enclosed mass. Its square root is nearly linear in the radius, so a table is right to 1e-9."""
    return np.interp(np.sqrt(shares * enclosed_mass(cutoff)), *_radius_table(cutoff))


@functools.cache
def _radius_table(cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    radii = np.linspace(0, cutoff, 1 << 15)
    return np.sqrt(enclosed_mass(radii)), radii


def sample(model: str, rows: slice, seed: int = 0, threads: int = 1) -> np.ndarray:
    """The positions of these particles, each of which depends on the seed and its row alone."""
    positions = np.empty((rows.stop - rows.start, 3))

    def draw(start: int) -> None:
        part = positions[start : start + _CHUNK_ROWS]
        numbers = CpuBackend().uniform(seed, 0, np.arange(len(part)) + (rows.start + start), 4)
        part[:] = numbers[:, :3] if model == "uniform" else _halo_points(_COMPONENTS[model], numbers)

    CpuBackend(threads).map(draw, range(0, len(positions), _CHUNK_ROWS))
    return positions


def nfw_points(numbers: np.ndarray, cutoff: float) -> np.ndarray:
    """In scale radii, from three uniform numbers each. The first is the share of the mass that lies within."""
    heights = 2 * numbers[:, 1] - 1
    azimuths = 2 * np.pi * numbers[:, 2]
    rings = np.sqrt(1 - heights**2)
    directions = np.column_stack([rings * np.cos(azimuths), rings * np.sin(azimuths), heights])
    return _radii(numbers[:, 0], cutoff)[:, None] * directions


def _halo_points(components: list[Component], numbers: np.ndarray) -> np.ndarray:
    points = nfw_points(numbers, HALO_RADIUS)
    chosen = np.searchsorted(np.cumsum([component.mass for component in components])[:-1], numbers[:, 3])
    for number, component in enumerate(components):
        rows = np.flatnonzero(chosen == number)
        columns = (component.rotation * component.scales).T
        # Unlike a matrix product, this rounds the same however many rows there are.
        terms = [points[rows, axis, None] * columns[axis] for axis in range(3)]
        points[rows] = terms[0] + terms[1] + terms[2] + component.center
    return points


def projected_density(model: str, pixels: int, subsamples: int = 6) -> np.ndarray:
    """The mass per area along z, averaged over each of pixels × pixels that span the model's box."""
    # With z = R sinh t, the integral along a line at distance R from the center is that of 1 / (1 + R cosh t)².
    radii = np.geomspace(1e-6, HALO_RADIUS, 2000)
    ends = np.arccosh(np.maximum(HALO_RADIUS / radii, 1))
    nodes, weights = np.polynomial.legendre.leggauss(96)
    columns = ends * (weights / (1 + radii[:, None] * np.cosh(ends[:, None] * (nodes + 1) / 2)) ** 2).sum(axis=1)
    columns /= 4 * np.pi * enclosed_mass(HALO_RADIUS)

    axis = ((np.arange(pixels * subsamples) + 0.5) / (pixels * subsamples) - 0.5) * 2 * HALO_RADIUS
    image = np.zeros((len(axis), len(axis)))
    for component in _COMPONENTS[model]:
        x, y = axis[:, None] - component.center[0], axis - component.center[1]
        u, v = (
            (x * component.rotation[0, own] + y * component.rotation[1, own]) / component.scales[own] for own in (0, 1)
        )
        image += (
            component.mass / (component.scales[0] * component.scales[1]) * np.interp(np.hypot(u, v), radii, columns)
        )
    return image.reshape(pixels, subsamples, pixels, subsamples).mean(axis=(1, 3))
