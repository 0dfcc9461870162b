"""From the convergence of one image to its maps and profiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.lens.edges import Surroundings
from hpcparticles.jobs.lens.fields import LensSolver
from hpcparticles.jobs.lens.profiles import Rings
from hpcparticles.parallel.driver import Driver


class LensedImage(NamedTuple):
    maps: list[np.ndarray]  # in the order of MAPS
    profiles: np.ndarray
    einstein_radius: float


class Optics:
    """For images of one shape and with these proportions, in slabs over the driver's ranks.

    An image that is neither `periodic` nor `isolated` is part of something larger.
    """

    def __init__(
        self, driver: Driver, shape: tuple[int, int], sides: np.ndarray, periodic: bool, isolated: bool
    ) -> None:
        aspect = float(sides[1] / shape[1] / (sides[0] / shape[0]))
        self.shape = shape
        self.host = driver.on_host()
        self.solver = LensSolver(driver, shape, aspect, periodic)
        self.rings = Rings(self.host, shape, aspect)
        self.surroundings = None if periodic or isolated else Surroundings(self.host, shape, aspect)

    def __call__(self, convergence: np.ndarray, width: float) -> LensedImage:
        pixel = width / self.shape[0]
        fields = self.solver.fields(convergence)
        deflection, shear = fields[:2], fields[2:]
        edge = self.surroundings.edge_of(convergence) if self.surroundings else np.zeros(1)
        profiles, radius = self.rings.profiles(convergence, shear[0], shear[1], sheet=float(edge.mean()))
        profiles[0] *= pixel
        if self.surroundings:
            for pair, unknown in zip((deflection, shear), self.surroundings.unknown_pixels(edge, fields)):
                for component in () if unknown is None else pair:
                    component[unknown] = np.nan
        for component in deflection:
            component *= pixel
        magnification = np.empty(convergence.shape)
        self.host.backend.launch("lens.magnify", convergence.size, convergence, *shear, magnification)
        return LensedImage([convergence, *deflection, *shear, magnification], profiles, radius * pixel)
