"""Checks what a stencils job is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.backend import Array, to_host
from hpcparticles.backend.base import Backend
from hpcparticles.data.domain import tilted_domain, upright_domain
from hpcparticles.data.types import Setting
from hpcparticles.errors import InputError, one_of, whole_number
from hpcparticles.inputs.checks import real_array
from hpcparticles.inputs.particle_input import ParticleInput
from hpcparticles.inputs.source import ParticleSource
from hpcparticles.jobs.stencils.choice import Sight, Spread
from hpcparticles.jobs.stencils.operators import DAMPING
from hpcparticles.jobs.stencils.ordering import ORDERS
from hpcparticles.jobs.stencils.surface import SurfaceLike, surface_kind
from hpcparticles.jobs.stencils.weights import WeightProblem
from hpcparticles.memory.estimate import bytes_of
from hpcparticles.memory.plan import plan_memory, require_memory
from hpcparticles.parallel.chunks import Chunk
from hpcparticles.parallel.driver import Driver
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.lattice import TiltedBox
from hpcparticles.spatial.tree import TREE_BYTES

_WORST_CONDITION = 1e12  # of a metric; it leaves four digits of a distance


class Metric(NamedTuple):
    """Neighbors and weights are found for the nodes M x."""

    matrix: np.ndarray

    @classmethod
    def of(cls, given: ArrayLike | None, box: Box, tilted: bool = False) -> Metric:
        dims = len(box.lo)
        matrix = np.eye(dims) if given is None else to_host(real_array(given, "metric")).astype(float)
        matrix = np.diag(matrix) if matrix.shape == (dims,) else matrix
        if matrix.shape != (dims, dims) or not np.isfinite(matrix).all():
            raise InputError(
                f"metric must be a finite {dims} × {dims} matrix, or its diagonal, not of shape {matrix.shape}"
            )
        lengths = np.linalg.norm(matrix, axis=0)
        if not lengths.all() or np.linalg.cond(matrix / lengths) > _WORST_CONDITION:
            raise InputError(f"the metric is singular: {matrix.tolist()} gives some direction no length")
        if not tilted and (matrix - np.diag(matrix.diagonal()))[:, list(box.periodic)].any():
            raise InputError("a metric must only stretch the periodic axes, not rotate them")
        matrix[matrix.diagonal() < 0] *= -1  # a row's sign changes no distance
        return cls(matrix)

    @property
    def is_identity(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.matrix)))

    def points(self, backend: Backend, points: Array) -> Array:
        """Unlike a matrix product, this rounds the same however many rows a rank has."""
        if self.is_identity:
            return points
        parts = (points[:, axis : axis + 1] * backend.asarray(column) for axis, column in enumerate(self.matrix.T))
        return cast(Array, sum(parts))

    def source(self, source: ParticleSource) -> ParticleSource:
        if self.is_identity:
            return source

        def stretched(chunk: Chunk) -> Chunk:
            return chunk._replace(points=self.points(source.backend, chunk.points))

        if tilted := source.domain._tilted:
            cell = TiltedBox(self.matrix @ tilted.origin, tilted.edges @ self.matrix.T, tilted.periodic)
            return source.moved(stretched, tilted_domain(cell))
        box = source.box
        corners = box.corners() @ self.matrix.T
        lo = corners.min(axis=0)
        hi = np.where(box.periodic, lo + box.size * self.matrix.diagonal(), corners.max(axis=0))
        return source.moved(stretched, upright_domain(lo, hi, box.periodic))


@dataclass(frozen=True)
class StencilsRequest:
    k: int
    order: str
    search: str
    resolution: int | None
    operators: Mapping[str, Mapping[str, ArrayLike]]
    degree: int
    basis: str | None
    epsilon: float | None
    surface: SurfaceLike | None
    metric: ArrayLike | None
    at: ParticleInput | None
    distances: bool
    bandwidth: bool
    choice: Sight | Spread | None = None  # in place of the nearest nodes

    def __post_init__(self) -> None:
        whole_number("k", self.k, 1)
        if one_of("order", self.order, ORDERS) == "rcm" and self.at is not None:
            raise InputError("the order rcm needs the nodes' own stencils, so it does not go with at")
        if DAMPING in self.operators and self.at is not None:
            raise InputError("hyperviscosity acts on the nodes themselves, so it does not go with at")
        if self.surface is not None and self.metric is not None:
            raise InputError("give a surface or a metric, not both")

    @property
    def only_interpolates(self) -> bool:
        return self.metric is None and all(list(terms) == ["value"] for terms in self.operators.values())

    def problem(self, backend: Backend, metric: Metric) -> WeightProblem | None:
        if not self.operators:
            return None
        on_surface = self.surface is not None
        return WeightProblem(
            backend, self.operators, self.k, metric.matrix, on_surface, self.degree, self.basis, self.epsilon
        )

    def parameters(self, problem: WeightProblem | None, metric: Metric) -> dict[str, Setting]:
        settings: dict[str, Setting] = {
            "k": self.k,
            "order": self.order,
            "search": self.search,
            "resolution": self.resolution,
        }
        if problem:
            settings |= {
                "degree": self.degree,
                "basis": problem.basis,
                "epsilon": self.epsilon,
                "surface": surface_kind(self.surface),
            }
        return settings | ({} if self.metric is None else {"metric": metric.matrix})

    def planned_driver(self, driver: Driver, count: int) -> Driver:
        rows = count if self.at is None else self.at.count
        k = min(self.k, count)
        arrays = (2 if self.distances else 1) + len(self.operators)
        ghosts = 100 if driver.comm.size > 1 else 0
        size = count * bytes_of(points=48, tree=TREE_BYTES, numbering=57, ghosts=ghosts)
        size += 8 * rows * k * bytes_of(results=arrays, matrix=1.8 if arrays > 3 else 0)
        plan = plan_memory(driver, size, count, f"{rows} stencils of {self.k} nodes", "use a smaller k or more nodes")
        if self.order == "rcm":
            gathered = bytes_of(graph=30) * count * k * driver.comm.size / driver.comm.tasks_on_node()
            require_memory(driver, gathered, "rcm, which gathers the graph,", "use a curve order")
        return plan.applied_to(driver)
