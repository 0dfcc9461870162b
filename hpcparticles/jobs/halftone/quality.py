"""Measures of a halftone's quality."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import correlate1d
from scipy.sparse import csr_matrix

from hpcparticles.backend import to_host
from hpcparticles.data.types import Sizes
from hpcparticles.errors import InputError, plane_size, positive_number, whole_number
from hpcparticles.fourier.nfft import NFFT
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.images import ImageSlab
from hpcparticles.jobs.halftone.tones import darkness_of
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.driver import Driver
from hpcparticles.parallel.route import route_to_owners

_CHUNK_DOTS = 1 << 17
_BLUR_REACH = 6  # in σ, where a Gaussian has fallen to 2e-8
_ROUNDING_OF_COUNT = 0.51
_LEAST_POWER = 1e-300  # keeps a logarithm finite
_CLEAR_OF_BORDER = 0.9  # the share of the shorter side that the tiles span
_HIGHEST_FREQUENCY = 2.5  # in cycles a dot spacing


class PointSpectrum(NamedTuple):
    """What `point_spectrum` measures, in rings of frequency.

    Attributes
    ----------
    frequencies : ndarray of shape (rings,)
        In cycles a pixel.
    power : ndarray of shape (rings,)
        The mean of each ring. It is 1 for white noise.
    anisotropy : ndarray of shape (rings,)
        The variance in each ring over its squared mean, in dB. It is -10 log10(tiles²) for isotropic dots.
    periodogram : ndarray
        By x and y frequency, with zero in the middle.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> spectrum = hp.point_spectrum(30 * np.random.default_rng(0).random((500, 2)), 30)
    >>> spectrum.power.shape == spectrum.frequencies.shape
    True
    """

    frequencies: np.ndarray  # in cycles a pixel
    power: np.ndarray  # the mean of each ring; 1 for white noise
    anisotropy: np.ndarray  # the variance in each ring over its squared mean, in dB; -10 log10(tiles²) if isotropic
    periodogram: np.ndarray  # by x and y frequency, with zero in the middle


def _plane_points(points: ArrayLike) -> np.ndarray:
    points = to_host(real_array(points, "points")).astype(float)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points) or not np.isfinite(points).all():
        raise InputError(f"points must be a finite array of shape (N, 2) with N above 0, not {points.shape}")
    return points


def blurred_psnr(image: ArrayLike, points: ArrayLike, sigma: float) -> float:
    """In dB, with peak 1, between the dots and the image's darkness, both under a Gaussian blur, at pixel centers.

    Parameters
    ----------
    image : array_like
        As `stipple` takes it.
    points : array_like
        The dots, as rows of x and y in pixels.
    sigma : float
        Of the blur, in pixels.

    Returns
    -------
    float
        The higher, the nearer the dots are to the image.

    Raises
    ------
    InputError
        If there are no points, if one is not finite, or if the image is none that `stipple` takes.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> gray = np.full((24, 24), 0.75)
    >>> scattered = 24 * np.random.default_rng(0).random((144, 2))
    >>> hp.blurred_psnr(gray, hp.stipple(gray).points, 2) > hp.blurred_psnr(gray, scattered, 2) + 10
    True
    """
    host = Driver(backend="cpu")
    darkness = darkness_of(ImageSlab.of(host.comm, image))
    return psnr_against(host, darkness, _plane_points(points), positive_number("sigma", sigma))


def psnr_against(host: Driver, darkness: np.ndarray, points: np.ndarray, sigma: float) -> float:
    """Each rank gives its even share of the rows, and any of the dots."""
    comm = host.comm
    reach = math.ceil(_BLUR_REACH * sigma)
    slabs = Bricks.slabs(host, (comm.sum(len(darkness)), darkness.shape[1]))
    total, count = comm.sum(np.array([darkness.sum(dtype=float), len(points)]))
    # The default count is the darkness rounded, and those dots have unit weight.
    weight = 1.0 if abs(total - count) <= _ROUNDING_OF_COUNT else total / count
    rows = np.clip(points[:, 1], 0, slabs.shape[0] - 1).astype(np.int64)
    points = route_to_owners(host, rows, slabs.cuts[0]).send(points)[0]
    own = slabs.own[0]
    rim = min(reach, own.start), min(reach, slabs.shape[0] - own.stop)
    first = own.start - rim[0]
    error = _blurred_error(np.pad(darkness.astype(float), (rim, (0, 0))), points - [0, first], weight, sigma, reach)
    squares = comm.sum(float(np.sum(slabs.add([Patch((first, 0), error)]) ** 2)))
    return -10 * math.log10(max(squares / math.prod(slabs.shape), _LEAST_POWER))


def _blurred_error(darkness: np.ndarray, points: np.ndarray, weight: float, sigma: float, reach: int) -> np.ndarray:
    taps = np.arange(-reach, reach + 1)

    def gaussian(offsets: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (offsets / sigma) ** 2) / (sigma * math.sqrt(2 * math.pi))

    def blurred(coordinates: np.ndarray, length: int) -> csr_matrix:
        pixels = np.floor(coordinates).astype(int)[:, None] + taps
        weights = np.where((pixels >= 0) & (pixels < length), gaussian(pixels + 0.5 - coordinates[:, None]), 0)
        parts = weights.ravel(), pixels.clip(0, length - 1).ravel(), np.arange(len(pixels) + 1) * len(taps)
        return csr_matrix(parts, (len(pixels), length))

    error = -correlate1d(correlate1d(darkness, gaussian(taps), 0, mode="constant"), gaussian(taps), 1, mode="constant")
    for some in (points[first : first + _CHUNK_DOTS] for first in range(0, len(points), _CHUNK_DOTS)):
        error += weight * (blurred(some[:, 1], darkness.shape[0]).T @ blurred(some[:, 0], darkness.shape[1])).toarray()
    return error


def point_spectrum(points: ArrayLike, size: Sizes, tiles: int = 3) -> PointSpectrum:
    """Ulichney's measures, from the mean periodogram of tiles × tiles squares that keep clear of the border.

    Parameters
    ----------
    points : array_like
        The dots, as rows of x and y.
    size : float or pair of floats
        The width and the height of their picture.
    tiles : int, default 3
        Along each side.

    Returns
    -------
    PointSpectrum
        The power and the anisotropy in rings, and the periodogram.

    Raises
    ------
    InputError
        If there are no points, or one is not finite.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> white_noise = 100 * np.random.default_rng(0).random((5000, 2))
    >>> round(float(hp.point_spectrum(white_noise, 100).power.mean()))
    1
    """
    points = _plane_points(points)
    sides = np.array(plane_size(size))
    side = _CLEAR_OF_BORDER * sides.min() / whole_number("tiles", tiles, 1, 100)
    rings = max(math.ceil(_HIGHEST_FREQUENCY * side * math.sqrt(len(points) / sides.prod())), 4)
    scaled = (points - (sides - tiles * side) / 2) / side
    periodogram = np.zeros((2 * rings + 1,) * 2)
    for corner in np.ndindex(tiles, tiles):
        inside = scaled[(np.floor(scaled) == corner).all(axis=1)]
        sums = NFFT(inside, 2 * rings + 1, backend="cpu").adjoint(np.ones(len(inside)))
        periodogram += abs(sums) ** 2 / (max(len(inside), 1) * tiles**2)
    periodogram[rings, rings] = 0
    ring = np.rint(np.hypot(*(np.indices(periodogram.shape) - rings))).astype(int).ravel()
    sizes, sums, squares = (np.bincount(ring, periodogram.ravel() ** power)[1 : rings + 1] for power in range(3))
    power = sums / sizes
    variance = (squares - sizes * power**2) / (sizes - 1)
    anisotropy = 10 * np.log10(np.maximum(variance, _LEAST_POWER) / np.maximum(power**2, _LEAST_POWER))
    return PointSpectrum(np.arange(1, rings + 1) / side, power, anisotropy, periodogram)
