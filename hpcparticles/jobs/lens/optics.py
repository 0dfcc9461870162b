"""From the convergence of a batch of images to their maps and profiles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hpcparticles.jobs.lens.edges import Surroundings
from hpcparticles.jobs.lens.fields import LensSolver, Maps, mean_convergence
from hpcparticles.jobs.lens.rings import Rings
from hpcparticles.parallel.driver import Driver


class LensedImages(NamedTuple):
    """Each goes by image."""

    maps: list[np.ndarray]  # in the order of MAPS
    profiles: np.ndarray
    einstein_radii: np.ndarray


class Optics:
    """For images of one shape and with these proportions, in slabs over the driver's ranks.

    An image that is neither `periodic` nor `isolated` is part of something larger.
    """

    def __init__(
        self, driver: Driver, shape: tuple[int, int], sides: np.ndarray, periodic: bool, isolated: bool
    ) -> None:
        aspect = float(sides[1] / shape[1] / (sides[0] / shape[0]))
        self.shape, self.is_periodic = shape, periodic
        self.host = driver.on_host()
        self.solver = LensSolver(driver, shape, aspect, periodic)
        self.rings = Rings(self.host, shape, aspect)
        self.surroundings = None if periodic or isolated else Surroundings(self.host, shape, aspect)

    def __call__(self, convergence: np.ndarray, widths: np.ndarray) -> LensedImages:
        pixel_widths = widths / self.shape[0]
        maps = Maps(convergence, *self.solver.fields(convergence))
        inert = mean_convergence(self.host.comm, convergence) if self.is_periodic else np.zeros(len(convergence))
        edges = self.surroundings.edges_of(convergence) if self.surroundings else None
        profiles, radii = self.rings.profiles(maps, None if edges is None else edges.mean(axis=1), inert)
        profiles[:, 0] *= pixel_widths[:, None]
        if self.surroundings and edges is not None:
            self.surroundings.blank_unknown(edges, maps)
        magnification = np.empty(convergence.shape)
        self.host.backend.launch(
            "lens.finish_maps", len(convergence) * maps.rows, maps, pixel_widths, inert, magnification
        )
        return LensedImages([*maps, magnification], profiles, radii * pixel_widths)
