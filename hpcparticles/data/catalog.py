"""Halos, as a halo finder lists them."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from hpcparticles.data.units import Units
from hpcparticles.errors import InputError


@dataclass(frozen=True)
class Catalog:
    """Halos or other centers. Every rank has all of it.

    Parameters
    ----------
    centers : ndarray of shape (n, 3)
    ids, masses : ndarray of shape (n,)
        The masses are NaN where the file gives none.
    radii : dict of str to ndarray, optional
        Each kind that the file gives, such as "R200", in the unit of `centers`.
    units : Units, optional
        With none, lengths and masses are in those of the snapshot.
    parents : ndarray of shape (n,), optional
        The id of each subhalo's host, and -1 for a host; None if the file does not say. Among unsigned ids, -1
        is 2**64 - 1.
    box, periodic : optional
        As the file declares them, for a job that takes the halos as its particles.

    Examples
    --------
    >>> import hpcparticles as hp, numpy as np
    >>> halos = hp.Catalog(np.eye(3), np.array([7, 8, 9]), np.ones(3), parents=np.array([-1, 7, -1]))
    >>> halos.hosts().ids.tolist(), halos.subhalos().ids.tolist()
    ([7, 9], [8])
    >>> halos.select(halos.centers[:, 0] < 0.5).ids.tolist()
    [8, 9]
    """

    centers: np.ndarray
    ids: np.ndarray
    masses: np.ndarray
    radii: dict[str, np.ndarray] = field(default_factory=dict)
    units: Units | None = None
    parents: np.ndarray | None = None
    box: tuple[np.ndarray, np.ndarray] | None = None
    periodic: tuple[bool, ...] | None = None

    def __repr__(self) -> str:
        return f"<Catalog: {len(self.ids)} halos>"

    def hosts(self) -> Catalog:
        """The halos that lie in no other."""
        return self.select(self._are_hosts())

    def subhalos(self) -> Catalog:
        """The halos that lie in another."""
        return self.select(~self._are_hosts())

    def _are_hosts(self) -> np.ndarray:
        if self.parents is None:
            raise InputError("the catalog does not tell hosts from subhalos; for Rockstar, run its find_parents")
        if self.parents.dtype == np.uint64:
            return self.parents == np.iinfo(np.uint64).max
        return self.parents < 0

    def select(self, rows: ArrayLike | slice) -> Catalog:
        """A catalog of some of the halos, which keep their ids.

        Parameters
        ----------
        rows : slice, array of int, or array of bool of shape (n,)
            As for an array, such as `catalog.radii["R200"] > 0.5`.
        """
        try:
            rows = np.arange(len(self.ids))[rows if isinstance(rows, slice) else np.ravel(rows)]
        except IndexError as error:
            raise InputError(f"`rows` must choose among {len(self.ids)} halos: {error}") from None
        radii = {name: values[rows] for name, values in self.radii.items()}
        parents = None if self.parents is None else self.parents[rows]
        return Catalog(
            self.centers[rows], self.ids[rows], self.masses[rows], radii, self.units, parents, self.box, self.periodic
        )
