"""Checks what a halftone job is asked for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError, one_of, seed_number, whole_number
from hpcparticles.jobs.halftone.force_sum import SUMMATIONS
from hpcparticles.jobs.halftone.plotter import Sheet
from hpcparticles.jobs.halftone.tones import fraction, total_of
from hpcparticles.parallel.communicator import Communicator


class Scheme(NamedTuple):
    iterations: int
    time: float
    momentum: float
    shake: float  # the first jolts' greatest length, in dot spacings


SCHEMES = {"momentum": Scheme(100, 0.15, 0.8, 0.5), "plain": Scheme(200, 0.1, 0.0, 0.3)}


@dataclass(frozen=True)
class HalftoneRequest:
    scheme: Scheme
    seed: int
    summation: str
    jitter: float
    dots: int | None
    dither: bool
    quality: bool
    plotted: bool

    @classmethod
    def of(
        cls,
        step: str,
        iterations: int | None,
        seed: int,
        summation: str,
        jitter: float,
        dots: int | None,
        dither: bool,
        quality: bool,
        plotted: bool,
    ) -> HalftoneRequest:
        scheme = SCHEMES[one_of("step", step, SCHEMES)]
        if iterations is not None:
            scheme = scheme._replace(iterations=whole_number("iterations", iterations, 0))
        if dither and dots is not None:
            raise InputError("dither makes one dot for each unit of darkness, so it does not go with dots")
        if plotted and (dither or dots is not None):
            raise InputError("the page and the pen decide the number of dots, so they do not go with dots or dither")
        one_of("summation", summation, SUMMATIONS)
        jitter = fraction("jitter", jitter)
        return cls(scheme, seed_number(seed), summation, jitter, dots, bool(dither), bool(quality), plotted)

    @property
    def has_finish(self) -> bool:
        """Whether the dots are worked on once they are at rest."""
        return self.dither or self.quality or self.plotted

    @property
    def parameters(self) -> dict[str, Setting]:
        return {"seed": self.seed, "summation": self.summation, "dither": self.dither, "jitter": self.jitter}


def dot_counts(
    comm: Communicator, layers: list[np.ndarray], dots: int | None, sheet: Sheet | None
) -> tuple[list[int], float]:
    """The number of dots of each ink, and the area of one."""
    totals = np.array([total_of(comm, layer) for layer in layers])
    if sheet:
        return [round(total / sheet.dot_area) for total in totals.tolist()], sheet.dot_area
    if dots is None:
        counts = [round(total) for total in totals.tolist()]
    else:
        ends = np.rint(whole_number("dots", dots, 0) * totals.cumsum() / (totals.sum() or 1))
        counts = [int(count) for count in np.diff(ends, prepend=0)]
    return counts, float(totals.sum()) / sum(counts) if any(counts) else 0.0
