"""Checks what a halftone job is asked for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import to_host
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError, one_of, seed_number, whole_number
from hpcparticles.inputs.checks import real_array
from hpcparticles.jobs.halftone.force_sum import SUMMATIONS
from hpcparticles.jobs.halftone.tones import fraction


class Scheme(NamedTuple):
    iterations: int
    time: float
    momentum: float
    shake: float  # the first jolts' greatest length, in dot spacings


SCHEMES = {"momentum": Scheme(90, 0.15, 0.8, 0.5), "plain": Scheme(200, 0.1, 0.0, 0.3)}


@dataclass(frozen=True)
class HalftoneRequest:
    scheme: Scheme
    seed: int
    summation: str
    jitter: float
    dots: int | None
    dither: bool
    quality: bool
    tour: bool

    @classmethod
    def of(
        cls,
        *,
        seed: int,
        summation: str,
        jitter: float,
        step: str = "momentum",
        iterations: int | None = None,
        dots: int | None = None,
        dither: bool = False,
        quality: bool = False,
        tour: bool = False,
        has_page: bool = False,
        has_dot_size: bool = False,
    ) -> HalftoneRequest:
        scheme = SCHEMES[one_of("step", step, SCHEMES)]
        if iterations is not None:
            scheme = scheme._replace(iterations=whole_number("iterations", iterations, 0))
        if dots is not None:
            dots = whole_number("dots", dots, 0)
        if dither and dots is not None:
            raise InputError("`dither` makes one dot for each unit of darkness, so it does not go with `dots`")
        if has_dot_size and (dither or tour or dots is not None):
            raise InputError("`dot_size` decides the number of dots, and does not go with `dots`, `dither` or `tour`")
        if has_page and (dither or dots is not None):
            raise InputError(
                "the page and the pen decide the number of dots, so they do not go with `dots` or `dither`"
            )
        if dither and tour:
            raise InputError("`dither` makes pixels and `tour` makes a line, so give one of them")
        one_of("summation", summation, SUMMATIONS)
        jitter = fraction("jitter", jitter)
        return cls(scheme, seed_number(seed), summation, jitter, dots, bool(dither), bool(quality), bool(tour))

    @property
    def parameters(self) -> dict[str, Setting]:
        return {name: getattr(self, name) for name in ("seed", "summation", "dither", "jitter", "tour")}


def apportioned(count: int, weights: np.ndarray) -> list[int]:
    ends = np.rint(count * weights.cumsum() / (weights.sum() or 1))
    return [int(each) for each in np.diff(ends, prepend=0)]


def relative_density(density: ArrayLike) -> np.ndarray:
    """In units of its greatest value."""
    values = to_host(real_array(density, "density"))
    if values.ndim != 2 or not values.size:
        advice = "; of a color map, give the brightness, such as density.mean(axis=2)" if values.ndim == 3 else ""
        raise InputError(f"density must be an array with rows and columns, not of shape {values.shape}{advice}")
    least, greatest = float(values.min()), float(values.max())
    if not (least >= 0 and 0 < greatest < np.inf):
        raise InputError(f"density must be finite, from 0 up and not all 0, but it runs from {least} to {greatest}")
    return np.divide(values, greatest, out=np.empty(values.shape, np.float32), dtype=float, casting="same_kind")
