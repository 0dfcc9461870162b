"""Tells whether particles lie near a lattice, by the Bragg peaks of those in a small cube.

The planes of a lattice show as a sharp peak in the structure factor along an axis. It is averaged over thin columns of
the cube, so that the peak stays where long waves have bent the planes, as in initial conditions. The particles are
counted in bins, so the answer is the same on any ranks, in any chunks and for any order of the rows.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from hpcparticles.backend import Array, Backend, to_host
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.spatial.box import Box, Region

_CUBE_SPACINGS, _COLUMN_SPACINGS = 16, 4  # the side of the cube and the width of a column, in mean spacings
_BINS_PER_SPACING = 16
_MOST_PLANES_PER_SPACING = 4  # diamond has 2; binning weakens a peak by a fifth at most
_MOST_EXCESS = 2  # of the cube's density over the mean, or the other way; beyond it, the cube is in a halo or a void
_FEWEST_PARTICLES = 8  # of 2³; fewer random points would often pass
# Random points have a structure factor of 1, and a liquid has up to 3. A lattice's is the number of particles in a
# column, and exp(-4 π² σ²) of that with displacements of σ spacings. Gadget's own example of initial conditions, at
# redshift 10, has 15 to 23.
_LEAST_PEAK = 5
_SHARPNESS = 4  # of a peak over the median on either side; clumps give a high but smooth structure factor
# In one column, random points pass a factor of 12 with the probability exp(-12), and 16 medians with 2⁻¹⁶. These
# allowances for chance fall with the number of columns.
_CHANCE_PEAK, _CHANCE_SHARPNESS = 12 - _LEAST_PEAK, 16 - _SHARPNESS
_NEARLY_PERFECT = 0.8  # of the greatest possible peak, which is enough where a column has few particles


def sample_region(box: Box, total: int) -> Region:
    """The part of the box whose particles `lies_near_lattice` looks at."""
    sides = _sample_sides(box, total)
    return Region.of(box, _corner(box, sides) + sides / 2, sides / 2)


def _corner(box: Box, sides: np.ndarray) -> np.ndarray:
    """Away from the middle and from the corners of the box, where a lone halo would be."""
    return box.lo + (box.size - sides) / 4


def _sample_sides(box: Box, total: int) -> np.ndarray:
    spacing = np.prod(np.cbrt(box.size)) / np.cbrt(total)
    return np.minimum(_CUBE_SPACINGS * spacing, box.size)


def lies_near_lattice(
    comm: Communicator, backend: Backend, chunks: Iterable[Array], box: Box, total: int, dims: int = 3
) -> bool:
    """`total` particles lie in the box. The `chunks` of all ranks hold at least those in the `sample_region`.

    In the plane, the box is one mean spacing thick.
    """
    if total < _FEWEST_PARTICLES:
        return False
    sides = _sample_sides(box, total)
    expected = total * float(np.prod(sides / box.size))
    spacings = max(round(expected ** (1 / dims)), 2)
    columns, bins = max(spacings // _COLUMN_SPACINGS, 1), _BINS_PER_SPACING * spacings
    counts = np.zeros((3, columns**2, bins), np.int32)
    for points in chunks:
        counts += _profiles(
            _in_sample(backend, points, box, total, most=int(2 * _MOST_EXCESS * expected)), columns, bins
        )
    counts = comm.sum(counts)
    count = int(counts[0].sum())
    if count < _FEWEST_PARTICLES or not expected / _MOST_EXCESS < count < expected * _MOST_EXCESS:
        return False
    factors = (np.abs(np.fft.rfft(counts)) ** 2).sum(axis=1) / count
    # A single layer of particles has planes across only two axes.
    return sum(_has_bragg_peak(each, spacings, columns ** (dims - 1), count) for each in factors[:dims]) >= 2


def _in_sample(backend: Backend, points: Array, box: Box, total: int, most: int) -> np.ndarray:
    """The points in the cube, in units of its sides and from its corner. `most` are enough to show a halo."""
    sides = _sample_sides(box, total)
    corner = _corner(box, sides)
    is_whole = sides == box.size
    if is_whole.all():
        return (to_host(points) - corner) / sides
    near = backend.xp.take(points, sample_region(box, total).rows(backend, points)[:most], axis=0)
    places = (to_host(near) - corner) / sides
    return places[(is_whole | ((places >= 0) & (places < 1))).all(axis=1)]


def _profiles(places: np.ndarray, columns: int, bins: int) -> np.ndarray:
    """For each axis, the counts along each of the columns × columns in its direction."""
    coarse, fine = ((places * count).astype(np.int64).clip(0, count - 1) for count in (columns, bins))
    column = (np.arange(3) * columns + coarse[:, [1, 2, 0]]) * columns + coarse[:, [2, 0, 1]]
    return np.bincount((column * bins + fine).ravel(), minlength=3 * columns**2 * bins).reshape(3, -1, bins)


def _has_bragg_peak(factors: np.ndarray, spacings: int, columns: int, count: int) -> bool:
    """Entry k of the structure factors is for k planes across the cube."""
    fewest, most = max(spacings // _MOST_PLANES_PER_SPACING, 2), spacings * _MOST_PLANES_PER_SPACING
    searched = factors[fewest : most + 1]
    peak = searched.max()
    planes = fewest + int((searched >= peak / 2).argmax())  # the first of the harmonics, which binning blurs least
    if peak < min(_LEAST_PEAK + _CHANCE_PEAK / columns**0.5, _NEARLY_PERFECT * count / columns):
        return False
    background = max(np.median(factors[1:planes]), np.median(factors[planes + 1 : 2 * planes]))
    return bool(factors[planes] > (_SHARPNESS + _CHANCE_SHARPNESS / columns) * background)
