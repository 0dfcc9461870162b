"""The surface that the nodes lie on, and its normals."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, to_host
from hpcparticles.errors import InputError, one_of
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import in_three_dimensions

SurfaceLike: TypeAlias = Literal["sphere", "estimate"] | ArrayLike
SURFACES = ("sphere", "estimate")
_ROUNDNESS = 1e-3  # three decimals of a unit sphere pass


def surface_kind(surface: SurfaceLike | None) -> str | None:
    if surface is None:
        return None
    return one_of("surface", surface, SURFACES) if isinstance(surface, str) else "normals"


def _lengths(driver: Driver, vectors: Array) -> Array:
    return driver.backend.xp.sqrt((vectors**2).sum(axis=1))


class Surface:
    def __init__(self, driver: Driver, source: ParticleSource, surface: SurfaceLike) -> None:
        self.driver = driver
        self.kind = surface_kind(surface)
        self.normals: Array | None = None
        if source.points.shape[1] == 1:
            raise InputError("a surface needs nodes in three dimensions, or in two for a curve")
        if self.kind == "sphere":
            self._fit_sphere(source)
            self.require_on(source.points, "nodes")
        elif self.kind == "normals":
            self.normals = source.select(self._unit_normals(source, surface))

    def _unit_normals(self, source: ParticleSource, given: object) -> Array:
        driver = self.driver
        shape = (len(source.input.own_rows), source.points.shape[1])
        normals = real_array(given, "the normals of surface")
        if normals.shape != shape and (normals.size or shape[0]):
            raise InputError(f"the normals of surface must have the nodes' shape {shape}, not {normals.shape}")
        normals = driver.backend.asarray(normals.reshape(shape), np.float64)
        lengths = _lengths(driver, normals)
        unusable = ~((lengths > 0) & (lengths < np.inf))
        if bool(unusable.any()):
            row = source.input.bounds[driver.comm.rank] + int(unusable.argmax())
            raise InputError(f"row {row} of the normals of surface is zero or not finite")
        return in_three_dimensions(driver.backend, normals / lengths[:, None])

    def _fit_sphere(self, source: ParticleSource) -> None:
        """By least squares, in which |p|² is linear in p."""
        comm, backend = self.driver.comm, self.driver.backend
        mean = comm.sum(to_host(source.points.sum(axis=0))) / source.total
        offsets = source.points - backend.asarray(mean)
        columns = [*(offsets[:, axis] for axis in range(len(mean))), (offsets**2).sum(axis=1)]
        moments = comm.sum(np.array([[float((first * second).sum()) for second in columns] for first in columns[:-1]]))
        shift = np.linalg.lstsq(moments[:, :-1], moments[:, -1], rcond=None)[0] / 2
        self.center = mean + shift
        self.radius = np.sqrt(np.trace(moments) / source.total + shift @ shift)

    def require_on(self, points: Array, name: str) -> None:
        if self.kind == "sphere":
            misses = abs(_lengths(self.driver, points - self.driver.backend.asarray(self.center)) - float(self.radius))
            miss = self.driver.comm.max(float(misses.max()) if len(misses) else 0.0)
            if not miss < _ROUNDNESS * self.radius:
                raise InputError(
                    f'surface is "sphere", but the {name} are up to {miss:.2g} off the best one, of radius '
                    f'{self.radius:.6g}; for any other surface give "estimate" or normals'
                )

    def normals_at(self, centers: Array) -> Array | None:
        """Where they follow from the position."""
        if self.kind != "sphere":
            return None
        outward = centers - self.driver.backend.asarray(np.pad(self.center, (0, 3 - len(self.center))))
        return outward / _lengths(self.driver, outward)[:, None]
