"""A density that is already on a grid, in place of particles."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.domain import Domain, DomainOptions, settle_domain, tilted_domain, upright_domain
from hpcparticles.data.particles import Particles
from hpcparticles.data.types import BoxLike, Setting
from hpcparticles.data.units import Units
from hpcparticles.errors import InputError
from hpcparticles.fourier.volume_fft import low_spectrum
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.saved_results import inputs_of
from hpcparticles.jobs.density.result import Density
from hpcparticles.jobs.spectrum.period import Period
from hpcparticles.jobs.spectrum.request import mesh_shape
from hpcparticles.jobs.spectrum.shells import Transform
from hpcparticles.parallel.bricks import Bricks, Patch
from hpcparticles.parallel.communicator import Communicator
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.lattice import TiltedBox

_WHOLE_PERIOD = 1e-4  # in edges; a window that was typed with five digits
_LEAST_MEAN = 0.25  # of the mean size of the values; a contrast has a mean of 0, give or take its noise


def is_grid(comm: Communicator, given: object) -> bool:
    """Rows of two or three numbers are points."""
    shape: tuple[int, ...] = getattr(given, "shape", ()) if hasattr(given, "dtype") else ()
    return bool(comm.any(isinstance(given, Density) or len(shape) == 3 or (len(shape) == 2 and shape[1] > 3)))


def _repeats(domain: Domain | None, edges: np.ndarray) -> bool:
    """Whether each of a grid's edges, in space, is a period of the particles that it was made of."""
    if domain is None or len(domain.lo) != edges.shape[1]:
        return False
    in_edges = edges @ np.linalg.inv(Period.of(domain, False).edges)
    steps = in_edges.round()
    is_whole = np.abs(in_edges - steps).max() <= _WHOLE_PERIOD and steps.any(axis=1).all()
    return bool(is_whole and not steps[:, ~np.array(domain.periodic)].any())


def _domain_of(density: Density, insists: bool) -> Domain:
    dims = len(density.shape)
    edges = density.axes * (density.spacing * density.shape)[:, None]
    if not (insists or _repeats(density.domain, edges)):
        raise InputError("the grid does not span a periodic box; to take it as periodic, give `periodic=True`")
    if edges.shape[1] > dims:  # an image has the coordinates of its own plane
        edges = np.linalg.cholesky(edges @ edges.T)
    if np.count_nonzero(edges.round(12)) == dims and (edges.diagonal() > 0).all():
        return upright_domain(density.origin, density.origin + edges.diagonal(), True)
    return tilted_domain(TiltedBox.parse(edges, None, (True,) * dims))


class GriddedDensity:
    """A `Density`, or an array of which each rank has some rows, in their order."""

    squares = 0.0  # a grid does not say of how many particles it was made

    def __init__(self, comm: Communicator, given: Any, box: BoxLike | None, insists: bool) -> None:  # noqa: ANN401
        is_result = isinstance(given, Density)
        self.values: Array = real_array(given.values if is_result else given, "the grid")
        bounds, widths = comm.bounds(len(self.values)), self.values.shape[1:]
        if comm.any(comm.broadcast(widths) != widths):
            raise InputError("the ranks' rows of the grid must have one shape")
        self.start, self.shape = bounds[comm.rank], (bounds[-1], *widths)
        if min(self.shape) < 2:
            raise InputError(f"a power spectrum needs a grid of at least 2 along each axis, not {self.shape}")
        self.parameters: dict[str, Setting] = {}
        self.units = Units()
        if is_result:
            if self.shape != tuple(given.shape):
                raise InputError("give the `comm` on which the density was made or loaded")
            if box is not None:
                raise InputError("a density knows its own box, so give no `box` with it")
            domain = _domain_of(given, insists)
            self.parameters, self.units = inputs_of(given), given.base_units
        elif box is None:
            raise InputError("a power spectrum needs the periodic box, and an array has none; give `box`")
        else:
            dims = len(self.shape)
            nothing = Particles(np.empty((0, dims)))
            domain = settle_domain(DomainOptions(box, True), nothing, dims, lambda _: Box.parse(box, dims))
        self.period = Period.of(domain, may_reduce=False)
        self.mass = math.nan  # until it has been transformed

    def transform(self, driver: Driver, most: tuple[int, ...]) -> Transform:
        mesh = mesh_shape(self.shape)
        slab = driver.backend.asarray(self.values, np.float64).reshape(len(self.values), *mesh[1:])
        self.mass, size = driver.comm.sum(np.array([float(slab.sum()), float(abs(slab).sum())])).tolist()
        if not math.isfinite(size):
            raise InputError("the grid has values that are NaN or infinite")
        if not self.mass > _LEAST_MEAN * size:
            raise InputError("the grid must be a density, whose mean is well above 0; for a contrast δ, give 1 + δ")
        pencil = Bricks.pencils(driver, mesh).add([Patch((self.start, 0, 0), slab)])
        with driver.phase("fft"):
            return Transform([low_spectrum(driver, pencil, mesh, most)], mesh, np.ones_like)
