"""Checks what a spectrum job is asked for."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.conversion import as_length, convert, number_and_unit
from hpcparticles.data.types import Counts
from hpcparticles.data.unit_names import unit_named
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError, one_of, positive_number, whole_number
from hpcparticles.inputs.checks import real_array
from hpcparticles.jobs.density.views.view import Sight, direction, parse_grid
from hpcparticles.jobs.spectrum.period import Period

SpectrumMethod = Literal["tsc", "nfft", "cic", "ngp", "tess", "exact", "sph", "acic", "dtfe"]
SPECTRUM_METHODS = get_args(SpectrumMethod)
_HIGHEST_POLE = 16
_ROUNDING = 1e-9  # of a wave number that was meant to be whole, or a half
_JUST_BELOW = 1 - 1e-13


class Shells(NamedTuple):
    """Wave numbers are in those of the box's longest edge."""

    steps: np.ndarray  # the wave vector of the first frequency along each axis
    most: tuple[int, ...]  # the highest frequency on each axis
    edges: np.ndarray
    sight: np.ndarray
    poles: tuple[int, ...]


def mesh_shape(sizes: Sequence[int]) -> tuple[int, ...]:
    """A mesh in the plane has one layer."""
    return (*sizes, 1)[:3]


def _checked_grid(grid: Counts | None, dims: int) -> np.ndarray:
    if grid is None:
        raise InputError("a spectrum of particles needs `grid`, whose Nyquist frequency is its highest")
    shape = parse_grid(grid, dims)
    if shape[:dims].min() < 2:
        raise InputError("a power spectrum needs a grid of at least 2")
    return shape


@dataclass(frozen=True)
class SpectrumRequest:
    shape: np.ndarray
    method: str
    poles: tuple[int, ...]
    sight: np.ndarray
    edges: np.ndarray | None
    length: float  # one length of the input in the result's unit
    units: Units  # of the result

    @classmethod
    def of(
        cls,
        own: Units,
        dims: int,
        grid: Counts | None,
        method: str,
        poles: Sequence[int] | None,
        sight: np.ndarray,
        edges: ArrayLike | None,
        units: str | None,
    ) -> SpectrumRequest:
        shape = _checked_grid(grid, dims)
        orders = {whole_number("a pole", each, 0, _HIGHEST_POLE) for each in np.ravel(() if poles is None else poles)}
        one_of("method", method, SPECTRUM_METHODS)
        return cls(shape, method, tuple(sorted(orders)), sight, _checked_edges(edges), *_in_units(own, units))

    def shells(self, period: Period) -> Shells:
        dims, longest = period.dims, period.lengths.max()
        steps = np.zeros((3, 3))
        steps[:dims, :dims] = np.linalg.inv(period.edges / longest).T
        most = tuple((self.shape // 2).tolist())
        # The modes of one frequency along an axis lie in a plane, and those planes are this far apart.
        gaps = longest / period.lengths
        last = int((most[:dims] * gaps).min() + _ROUNDING)
        # A mode on an edge belongs to the shell above it, however either was rounded.
        if self.edges is None:
            return Shells(steps, most, (np.arange(last + 1) + 0.5) * _JUST_BELOW, self.sight, self.poles)
        fundamental = 2 * np.pi / (longest * self.length)
        edges = self.edges / fundamental * _JUST_BELOW
        if edges[-1] > (np.add(most[:dims], 1) * gaps).min():
            enough = 2 * math.floor(edges[-1])
            raise InputError(
                f"edges go up to k = {self.edges[-1]:.6g}, and shells past the grid's Nyquist frequency, "
                f"k = {last * fundamental:.6g}, would lack some of their modes; use a grid of {enough:.6g}"
            )
        return Shells(steps, most, edges, self.sight, self.poles)


def _checked_edges(edges: ArrayLike | None) -> np.ndarray | None:
    if edges is None:
        return None
    bounds = to_host(real_array(edges, "edges")).astype(float)
    if (
        bounds.ndim != 1
        or len(bounds) < 2
        or not (bounds[0] >= 0 and (np.diff(bounds) > 0).all() and bounds[-1] < np.inf)
    ):
        raise InputError("edges must be two or more finite wave numbers that rise, from 0 or above")
    return bounds


def _in_units(own: Units, asked: str | None) -> tuple[float, Units]:
    """Lengths stay comoving, as is the custom for spectra."""
    if asked is None:
        return 1.0, own
    match = re.fullmatch(r"\s*(h|1)?\s*(?:/\s*(\w+)|\*?\s*(\w+?)\s*(?:\*\*|\^)?\(?-1\)?)\s*", str(asked))
    if match is None:
        raise InputError(f"units must be those of k, such as h/Mpc or 1/kpc, not {asked!r}")
    name = (match[2] or match[3]) + ("/h" if match[1] == "h" else "")
    length = own._length_unit()
    wanted = unit_named(name)._replace(a_power=length.a_power)
    return convert(1.0, length, wanted, own, "units"), replace(own, length=name)


def line_of_sight(sight: Sight | None, redshift_space: Sight | None) -> np.ndarray:
    line = direction("sight", "z" if sight is None else sight)
    if redshift_space is None:
        return line
    moved_along = direction("redshift_space", redshift_space)
    if sight is not None and not np.allclose(line, moved_along):
        raise InputError("`redshift_space` is the line of sight itself, so give no other `sight` with it")
    return moved_along


def shift_per_velocity(units: Units, given: float | str | None) -> float:
    """How far a unit of the input's velocity moves a particle in redshift space, in the input's lengths."""
    if given is not None:
        return positive_number("velocity_shift", as_length(given, units, "velocity_shift"))
    if units.velocity_shift is None:
        raise InputError(
            "the input does not say what its velocities mean, or has no cosmology; give `velocity_shift`, the comoving "
            "length that one unit of them moves a particle: its peculiar velocity over a H(a), such as 0.01cMpc/h"
        )
    number, name = number_and_unit(units.velocity_shift, "velocity_shift", "a length such as 0.01 Mpc/h")
    length = units._length_unit()
    shift = unit_named(name or str(length))._replace(a_power=length.a_power)
    return convert(number, shift, length, units, "the shift in redshift space")
