"""The periodic box of a spectrum, which may be tilted or in the plane, and the upright one that its meshes fill."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hpcparticles.backend import Array, Backend
from hpcparticles.data.domain import Domain
from hpcparticles.errors import InputError
from hpcparticles.spatial.box import Box
from hpcparticles.spatial.lattice import TiltedBox

_UNIT_CUBE = Box(np.zeros(3), np.ones(3), (True,) * 3)
_SAME_BOX = 1e-4  # edges that differ by less were only rounded, or converted with a rounded h


@dataclass(frozen=True)
class Period:
    """In fractions of its `edges`, any box is a cube, and the plane is one layer of it. Only wave vectors differ."""

    domain: Domain
    edges: np.ndarray  # as rows

    @classmethod
    def of(cls, domain: Domain, may_reduce: bool) -> Period:
        """A strong shear makes long edges, along which a mesh is coarse. With `may_reduce`, the shortest serve."""
        if domain._tilted is None:
            return cls(domain, np.diag(domain._box.size))
        return cls(domain, (domain._tilted.compact() if may_reduce else domain._tilted).edges)

    @property
    def dims(self) -> int:
        return len(self.edges)

    @property
    def lengths(self) -> np.ndarray:
        return np.linalg.norm(self.edges, axis=1)

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.edges)))

    @property
    def is_plain(self) -> bool:
        """Whether it is upright and in space."""
        return self.dims == 3 and self.domain._tilted is None

    @property
    def mesh_box(self) -> Box:
        return self.domain._box if self.is_plain else _UNIT_CUBE

    def in_mesh_box(self, backend: Backend, points: Array) -> Array:
        """Of a period that is not plain."""
        placed = backend.xp.full((len(points), 3), 0.5)
        cell = TiltedBox(self.domain.lo, self.edges, self.domain.periodic)
        for axis, fractions in enumerate(cell.fractions(backend, points)):
            placed[:, axis] = fractions
        return _UNIT_CUBE.wrap(backend, placed, True)


def require_same_period(edges: np.ndarray, others: np.ndarray) -> None:
    if np.abs(others @ np.linalg.inv(edges) - np.eye(len(edges))).max() > _SAME_BOX:
        raise InputError(
            f"the other input declares a box of {describe_edges(others)}, and the first lies in one of "
            f"{describe_edges(edges)}; a cross spectrum needs one box"
        )


def describe_edges(edges: np.ndarray) -> str:
    is_upright = np.count_nonzero(edges) == np.count_nonzero(edges.diagonal())
    return str((edges.diagonal() if is_upright else edges).tolist())
