"""The result of the profiles job."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from hpcparticles.data.result import Result, Table, joined_columns
from hpcparticles.data.storage import Attribute, Whole
from hpcparticles.data.types import Setting
from hpcparticles.jobs.density.result import density_unit
from hpcparticles.parallel.communicator import Communicator


@dataclass(frozen=True, repr=False)
class Profiles(Result):
    """Shells or rings about each center. Every rank has all of it.

    Attributes
    ----------
    density : ndarray of shape (centers, shells)
        The mass from `edges[j]` up to `edges[j + 1]`, over the shell's volume or the ring's area.
    counts : ndarray of int, of shape (centers, shells)
        The particles there.
    enclosed : ndarray of shape (centers, shells)
        The mass within `edges[j + 1]`, with that inside the first edge.
    means : dict of str to ndarray of shape (centers, shells)
        The mass-weighted mean of each field. It is NaN in a shell with no mass.
    edges : ndarray of shape (shells + 1,)
        Lengths, or multiples of the `scales` if there are any.
    stacked : dict of str to ndarray of shape (shells,)
        The `radius` in the unit of the edges, the mean `density` over the centers, and its standard `error`.
    stacked_means : dict of str to ndarray of shape (shells,)
        The mean of each field over the centers that have mass in the shell.
    centers : ndarray of shape (centers, 3)
    rows : ndarray of shape (centers,)
        Their places among those that were given.
    scales, ids : ndarray of shape (centers,), or None
        The length that each center's edges are multiples of, and the catalog's id.
    length_unit, mass_unit : str or None
        Of every length and mass, where they are known.

    Examples
    --------
    >>> import hpcparticles as hp
    >>> hp.profiles([[2, 2, 2.5], [2, 3.5, 2]], [[2, 2, 2]], [0, 1, 2], box=4).enclosed.tolist()
    [[1.0, 2.0]]
    """

    kind = "profiles"
    _replicated = True

    density: Annotated[np.ndarray, Whole("density")]
    counts: Annotated[np.ndarray, Whole("counts")]
    enclosed: Annotated[np.ndarray, Whole("enclosed")]
    edges: Annotated[np.ndarray, Whole("edges")]
    stacked: Annotated[dict[str, np.ndarray], Whole("stacked/*")]
    centers: Annotated[np.ndarray, Whole("centers")]
    rows: Annotated[np.ndarray, Whole("rows")]
    means: Annotated[dict[str, np.ndarray], Whole("means/*")] = field(default_factory=dict)
    stacked_means: Annotated[dict[str, np.ndarray], Whole("stacked_means/*")] = field(default_factory=dict)
    scales: Annotated[np.ndarray | None, Whole("scales")] = None
    ids: Annotated[np.ndarray | None, Whole("ids")] = None
    length_unit: Annotated[str | None, Attribute()] = None
    mass_unit: Annotated[str | None, Attribute()] = None

    @property
    def radii(self) -> np.ndarray:
        """The middle of each shell, as a length, of shape (centers, shells)."""
        return self._scales[:, None] * self.stacked["radius"]

    @property
    def units(self) -> str | None:
        """Of the density, if they are known."""
        return density_unit(self.mass_unit, self.length_unit, self._dims)

    @property
    def _dims(self) -> int:
        return 3 if self.parameters.get("project") is None else 2

    @property
    def _scales(self) -> np.ndarray:
        return np.ones(len(self.rows)) if self.scales is None else self.scales

    def _summary(self) -> str:
        centers, shells = self.density.shape
        return f"{centers} of {shells} {'shells' if self._dims == 3 else 'rings'}"

    def _labels(self) -> dict[str, Setting]:
        return {"density/units": self.units}

    def _table(self, comm: Communicator) -> Table:
        """Shell by shell. The bounds are lengths."""
        own, shells = comm.share(len(self.rows)), self.density.shape[1]
        of_centers = {"row": self.rows, "id": self.ids, "scale": self.scales}
        table = {name: np.repeat(values[own], shells) for name, values in of_centers.items() if values is not None}
        bounds = self._scales[:, None] * self.edges
        of_shells = {"inner": bounds[:, :-1], "outer": bounds[:, 1:], "radius": self.radii, "count": self.counts}
        of_shells |= {"density": self.density, "enclosed": self.enclosed}
        table |= {name: values[own].ravel() for name, values in of_shells.items()}
        return joined_columns(table, {name: values[own].ravel() for name, values in self.means.items()})
