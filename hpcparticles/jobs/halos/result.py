"""The result of the halos job."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from hpcparticles.backend import Array
from hpcparticles.data.catalog import Catalog
from hpcparticles.data.result import Result, Table
from hpcparticles.data.storage import Rows, Whole
from hpcparticles.data.units import Units  # noqa: F401 - the annotations that it inherits name it
from hpcparticles.parallel.communicator import Communicator


@dataclass(frozen=True, repr=False)
class Halos(Result, Catalog):
    """Friends-of-friends groups, by falling size. It is a `Catalog`, so `stamps` and `profiles` take it as centers.

    Every rank has all the groups. Lengths and masses are in the input's units.

    Attributes
    ----------
    labels : array of shape (N,)
        The group of each of this rank's particles, or -1.
    ids, sizes, masses : ndarray of shape (n,)
        Each group's number, and the count and the mass of its members.
    centers, centers_of_mass : ndarray of shape (n, 3)
        The first is the density peak.
    velocities : ndarray of shape (n, 3), or None
        The mean peculiar ones, by mass, if the input has velocities. They are in km/s if it gives their unit.
    radii, enclosed : dict of str to ndarray of shape (n,)
        Under "R200m", and with a cosmology "R200", "R500" and "Rvir": the greatest radius about the peak within which
        the mean density reaches that threshold, and the mass of all particles within it. Both are 0 if there is none.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> points = [[1, 1, 1], [1.1, 1, 1], [3, 3, 3]]
    >>> halos = hp.find_halos(points, linking_length=0.2, min_members=2, box=4, periodic=True)
    >>> halos.sizes.tolist(), halos.labels.tolist()
    ([2], [0, 0, -1])
    """

    kind = "halos"

    centers: Annotated[np.ndarray, Whole("centers")]
    ids: Annotated[np.ndarray, Whole("ids")]
    masses: Annotated[np.ndarray, Whole("masses")]
    radii: Annotated[dict[str, np.ndarray], Whole("radii/*")] = field(default_factory=dict)
    enclosed: Annotated[dict[str, np.ndarray], Whole("enclosed/*")] = field(kw_only=True)
    sizes: Annotated[np.ndarray, Whole("sizes")] = field(kw_only=True)
    centers_of_mass: Annotated[np.ndarray, Whole("centers_of_mass")] = field(kw_only=True)
    velocities: Annotated[np.ndarray | None, Whole("velocities")] = field(kw_only=True)
    labels: Annotated[Array, Rows("labels")] = field(kw_only=True)

    def __post_init__(self) -> None:
        """What a catalog has of its own follows from what every result has."""
        super().__post_init__()
        domain = self.domain
        object.__setattr__(self, "units", self.base_units)
        object.__setattr__(self, "parents", np.full(len(self.ids), -1))
        object.__setattr__(self, "box", (domain.lo, domain.hi) if domain and domain.has_walls else None)
        object.__setattr__(self, "periodic", domain and domain.periodic)

    def _summary(self) -> str:
        return f"{len(self.ids)} groups of {self.sizes.sum()} particles"

    def _table(self, comm: Communicator) -> Table:
        columns = {"id": self.ids, **dict(zip("xyz", self.centers.T)), "mass": self.masses, "size": self.sizes}
        columns |= zip(("com_x", "com_y", "com_z"), self.centers_of_mass.T)
        if self.velocities is not None:
            columns |= zip(("vx", "vy", "vz"), self.velocities.T)
        for name in sorted(self.radii):
            columns |= {name: self.radii[name], f"M{name[1:]}": self.enclosed[name]}
        return {name: values[comm.share(len(values))] for name, values in columns.items()}
