"""How many dots of each ink a picture takes, and where, for the way in which it will be drawn."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.halftone.dot_sizes import DotSizes
from hpcparticles.jobs.halftone.plotter import TOUR_STEP, Sheet, with_overlap
from hpcparticles.jobs.halftone.request import HalftoneRequest, apportioned
from hpcparticles.jobs.halftone.tones import total_of
from hpcparticles.parallel.driver import Driver


class Inking(NamedTuple):
    """By ink. The pictures are this rank's even share of the rows."""

    densities: list[np.ndarray]  # of the dots, in a unit that all inks share
    counts: list[int]
    dot_area: float  # the black pixels that a dot stands for, on average
    radii: list[np.ndarray] | None = None

    @classmethod
    def of(
        cls,
        host: Driver,
        layers: list[np.ndarray],
        request: HalftoneRequest,
        sheet: Sheet | None,
        sizes: DotSizes | None,
    ) -> Inking:
        def totals(pictures: list[np.ndarray]) -> np.ndarray:
            return np.array([total_of(host.comm, each) for each in pictures])

        def counts_of(pictures: list[np.ndarray], area: float) -> list[int]:
            return [round(total / area) for total in totals(pictures).tolist()]

        def mean_area(pictures: list[np.ndarray], counts: list[int]) -> float:
            return float(totals(pictures).sum()) / sum(counts) if any(counts) else 0.0

        if sizes:
            radii = [sizes.radii_for(host, layer) for layer in layers]
            inked = [with_overlap(layer, request.jitter) for layer in layers]
            densities = [
                (ink * (sizes.least / 2 / radius) ** 2).astype(np.float32) for ink, radius in zip(inked, radii)
            ]
            counts = counts_of(densities, math.pi * (sizes.least / 2) ** 2)
            return cls(densities, counts, mean_area(inked, counts), radii)
        # A line's length in a region grows with the root of the number of dots there.
        densities = [np.square(layer) for layer in layers] if request.tour else layers
        if sheet and sheet.pen:
            width = sheet.pen / sheet.pixel
            if request.tour:
                area = (TOUR_STEP * width) ** 2
            else:
                area = math.pi * (width / 2) ** 2
                densities = [with_overlap(layer, request.jitter) for layer in layers]
            return cls(densities, counts_of(densities, area), area)
        counts = counts_of(layers, 1)
        if request.dots is not None or request.tour:
            counts = apportioned(sum(counts) if request.dots is None else request.dots, totals(densities))
        return cls(densities, counts, mean_area(densities, counts))
