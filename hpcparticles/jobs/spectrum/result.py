"""The result of the spectrum job."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from hpcparticles.data.result import Result, Table
from hpcparticles.data.storage import CORNERS, Attribute, Whole
from hpcparticles.data.types import Corners
from hpcparticles.parallel.communicator import Communicator


@dataclass(frozen=True, repr=False)
class Spectrum(Result):
    """The power in each of S shells of wave number. Every rank has all of it.

    Attributes
    ----------
    k, power : ndarray of shape (S,)
        The means over each shell's modes. They are NaN in an empty shell.
    modes : ndarray of int, of shape (S,)
        How many each shell has.
    shot_noise : float
        The power that independent points would have. It is not subtracted.
    poles : dict of int to ndarray of shape (S,)
        Each multipole that was asked for, by its order.
    edges : ndarray of shape (S + 1,), or None
        The shells' bounds, if they were given.
    box : pair of ndarray
        The lower and the upper corner of the box.
    length_unit : str or None
        That of the box, if it is known.

    Examples
    --------
    >>> import numpy as np
    >>> import hpcparticles as hp
    >>> clump = np.random.default_rng(0).normal(0.5, 0.05, (200, 3))
    >>> spectrum = hp.power_spectrum(clump, 8, box=1, method="cic")
    >>> spectrum.power.shape, round(spectrum.shot_noise, 9)
    ((4,), 0.005)
    """

    kind = "spectrum"
    _replicated = True
    k: Annotated[np.ndarray, Whole("k")]
    power: Annotated[np.ndarray, Whole("power")]
    modes: Annotated[np.ndarray, Whole("modes")]
    shot_noise: Annotated[float, Attribute()]
    box: Annotated[Corners, CORNERS]
    length_unit: Annotated[str | None, Attribute()] = None
    poles: Annotated[dict[int, np.ndarray], Whole("poles/*", key=int)] = field(default_factory=dict)
    edges: Annotated[np.ndarray | None, Whole("edges")] = None

    @property
    def structure_factor(self) -> np.ndarray | None:
        """S(k), the power over the shot noise. A grid and a cross spectrum have none."""
        return self.power / self.shot_noise if self.shot_noise else None

    def _summary(self) -> str:
        return f"{len(self.k)} shells up to k = {self.k[-1]:.4g} by {self.parameters.get('method')}"

    def _table(self, comm: Communicator) -> Table:
        columns = {
            name: np.broadcast_to(getattr(self, name), self.k.shape) for name in ("k", "power", "modes", "shot_noise")
        }
        columns |= {f"pole_{order}": values for order, values in sorted(self.poles.items())}
        if self.parameters.get("structure_factor"):
            columns["structure_factor"] = self.power / self.shot_noise
        return columns if comm.rank == 0 else {name: column[:0] for name, column in columns.items()}
